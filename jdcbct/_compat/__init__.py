"""All that exists only so that programs written for older releases keep working."""
