"""Fit a real scanner to a few simple measurements."""

from jdcbct.jobs.commission.job import commission

__all__ = ["commission"]
