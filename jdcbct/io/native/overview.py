"""A scan file of any size, binned until it is small enough to check and to draw."""

import math

from jdcbct.data.scan import Scan
from jdcbct.io.atomic import PathLike
from jdcbct.io.native.scan_file import read_geometry, read_scan

_MOST_SAMPLES = 50e6


def read_overview(path: PathLike) -> Scan:
    geometry = read_geometry(path)
    binning = math.ceil(math.sqrt(geometry.views * math.prod(geometry.shape) / _MOST_SAMPLES))
    binning += binning > 3  # so large a panel's flat fields take memory too, and a step more costs little
    return read_scan(path, min(binning, *geometry.shape))
