"""Other software's projections and geometry, one module for each format."""
