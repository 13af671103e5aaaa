"""Immutable records: the scan, its beam and scanner, the result, the planning CT, and the doubts."""
