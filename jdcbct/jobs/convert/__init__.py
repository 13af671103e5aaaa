"""From other software's files and the user's settings to a scan file. `pipeline.py` has the steps."""

from jdcbct.jobs.convert.pipeline import convert

__all__ = ["convert"]
