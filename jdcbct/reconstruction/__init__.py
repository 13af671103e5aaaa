"""The host's side of a reconstruction: choosing a method, preparing the scan, running and recording."""

from jdcbct.reconstruction.catalogue import METHODS, make_method
from jdcbct.reconstruction.job import reconstruct
from jdcbct.reconstruction.preparation import prepare

__all__ = ["METHODS", "make_method", "prepare", "reconstruct"]
