"""Fit a real scanner to a few simple measurements."""

from jdcbct.commissioning.job import commission

__all__ = ["commission"]
