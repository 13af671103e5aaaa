"""The one forward model: from RED, through the source, the object and the panel, to recorded counts."""

from jdcbct.forward.counts import expected_counts

__all__ = ["expected_counts"]
