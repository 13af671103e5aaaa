"""A planning CT in any format, and its table from HU to RED."""
