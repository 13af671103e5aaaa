"""Priors: what is known of images besides the data."""
