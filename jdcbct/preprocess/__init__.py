"""A scan in, a cleaned scan and its findings out, in one pass."""
