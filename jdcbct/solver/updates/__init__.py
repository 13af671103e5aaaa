"""Image updates: each brings the image nearer to the scatter-corrected data."""
