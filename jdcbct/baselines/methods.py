"""Each baseline's parts and schedule. Those that model scatter are calibrated for the scan's scanner."""

import functools
import math
from collections.abc import Callable

from jdcbct._util.validation import validated
from jdcbct.baselines.filtered import Fdk
from jdcbct.baselines.monochromatic import MonochromaticScatter
from jdcbct.baselines.polychromatic_kernels import calibrate_polysks
from jdcbct.baselines.proximal import ProxPolyquant
from jdcbct.baselines.referenceless import ReferencelessHardening
from jdcbct.baselines.superposition import calibrate_fasks
from jdcbct.baselines.water_bench import water_bench
from jdcbct.data.scan import Scan
from jdcbct.solver.method import Method
from jdcbct.solver.schedule import Schedule

_SUBSETS, _SMALLEST_SUBSET, _PROXIMAL_STEPS = 30, 4, 240
# They all misfit or keep moving on sound data, so they cannot speak for the scan.
_baseline = functools.partial(Method, fits_data=False)


@validated
def uncorrected(scan: Scan, linearise: bool = True) -> Method:
    """FDK, after the water precorrection that every scanner applies unless `linearise` is off.

    Args:
        scan: The scan; this method needs nothing from it.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    return _baseline("uncorrected", None, Fdk(linearise), Schedule(1))


@validated
def ibhc(scan: Scan, linearise: bool = True) -> Method:
    """Iterative beam-hardening correction from a segmentation (Krumm 2008).

    Args:
        scan: The scan; this method needs nothing from it.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    return _baseline("ibhc", None, ReferencelessHardening(linearise), Schedule([1, 1, 1]))


@validated
def pmsc(scan: Scan, linearise: bool = True) -> Method:
    """Single scatter in water at one energy, then FDK, in rounds (Gong 2017).

    Args:
        scan: The scan, whose distances and beam the method is calibrated for.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    steps = Schedule([1, 1, 1, 1], effort=[0.25, 0.25, 0.5, 1])
    return _baseline("pmsc", MonochromaticScatter.for_scan(scan), Fdk(linearise), steps)


@validated
def fasks(scan: Scan, linearise: bool = True) -> Method:
    """Fast adaptive scatter kernel superposition, then FDK (Sun and Star-Lack 2010).

    Args:
        scan: The scan, whose distances and beam the method is calibrated for.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    return _baseline("fasks", calibrate_fasks(water_bench(scan)), Fdk(linearise), Schedule(1))


def _proximal(name: str, update: ProxPolyquant, scan: Scan) -> Method:
    """Momentum builds up by the step, not by the pass, so the number of steps is what is held fixed."""
    size = max(scan.geometry.views // _SUBSETS, _SMALLEST_SUBSET)
    passes = math.ceil(_PROXIMAL_STEPS / math.ceil(scan.geometry.views / size))
    return _baseline(name, None, update, Schedule([1] * passes, relaxation=2.0), views_per_subset=size)


@validated
def prox_polyquant(scan: Scan) -> Method:
    """Polychromatic maximum likelihood with total variation, and no scatter model (Mason 2017).

    Args:
        scan: The scan, whose views decide the subsets.
    """
    return _proximal("prox_polyquant", ProxPolyquant(), scan)


@validated
def polysks(scan: Scan) -> Method:
    """Prox-Polyquant with polychromatic scatter kernels, renewed for every subset (Mason 2018).

    Args:
        scan: The scan, whose distances and beam the method is calibrated for.
    """
    return _proximal("polysks", ProxPolyquant(kernels=calibrate_polysks(water_bench(scan))), scan)


BASELINES: dict[str, Callable[[Scan], Method]] = {
    "uncorrected": uncorrected,
    "ibhc": ibhc,
    "pmsc": pmsc,
    "fasks": fasks,
    "polysks": polysks,
}
