"""From any reader's `Source`, with the user's settings, to a scan file."""

from jdcbct.jobs.convert.pipeline import convert

__all__ = ["convert"]
