"""Phantom QA: find a phantom in a result, and judge it against what physics says it must read."""

from jdcbct.data.phantom_check import PhantomCheck, Reading
from jdcbct.jobs.qa.job import check_phantom

__all__ = ["PhantomCheck", "Reading", "check_phantom"]
