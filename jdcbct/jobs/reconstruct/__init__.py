"""The host's side of a reconstruction: choosing a method, preparing the scan, running and recording."""

from jdcbct.jobs.reconstruct.catalogue import METHODS, make_method
from jdcbct.jobs.reconstruct.job import reconstruct
from jdcbct.jobs.reconstruct.preparation import prepare

__all__ = ["METHODS", "make_method", "prepare", "reconstruct"]
