"""Readers of other software's projections and geometry, with one module for each format.

Every reader returns an `InputScan`. The table in `formats.py` chooses the reader for a path.
"""
