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

# Prox-Polyquant's ordered subsets. Mason used 24 or 32 subsets, and 300 to 500 steps.
_PROXIMAL_SUBSETS = 30
_FEWEST_VIEWS_PER_SUBSET = 4
_PROXIMAL_STEPS = 240
# The length of its steps, as a multiple of one over the bound on the likelihood's curvature.
_PROXIMAL_RELAXATION = 2.0

# Every baseline misfits sound data or keeps changing on them, so its misfit says nothing about the scan.
_baseline = functools.partial(Method, fits_data=False)


@validated
def uncorrected(scan: Scan, linearise: bool = True) -> Method:
    """FDK, after the water precorrection that every scanner applies unless `linearise` is off.

    Args:
        scan: The scan; this method needs nothing from it.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    return _baseline("uncorrected", scatter=None, update=Fdk(linearise), steps=Schedule(1))


@validated
def ibhc(scan: Scan, linearise: bool = True) -> Method:
    """Iterative beam-hardening correction from a segmentation (Krumm 2008).

    Args:
        scan: The scan; this method needs nothing from it.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    return _baseline(
        "ibhc", scatter=None, update=ReferencelessHardening(linearise), steps=Schedule([1, 1, 1])
    )


@validated
def pmsc(scan: Scan, linearise: bool = True) -> Method:
    """Single scatter in water at one energy, then FDK, in rounds (Gong 2017).

    Args:
        scan: The scan, whose distances and beam the method is calibrated for.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    steps = Schedule([1, 1, 1, 1], effort=[0.25, 0.25, 0.5, 1])
    scatter = MonochromaticScatter.for_scan(scan)
    return _baseline("pmsc", scatter=scatter, update=Fdk(linearise), steps=steps)


@validated
def fasks(scan: Scan, linearise: bool = True) -> Method:
    """Fast adaptive scatter kernel superposition, then FDK (Sun and Star-Lack 2010).

    Args:
        scan: The scan, whose distances and beam the method is calibrated for.
        linearise: Turn line integrals into mm of water through the spectrum, or else by one factor.
    """
    scatter = calibrate_fasks(water_bench(scan))
    return _baseline("fasks", scatter=scatter, update=Fdk(linearise), steps=Schedule(1))


def _proximal(name: str, update: ProxPolyquant, scan: Scan) -> Method:
    """Momentum builds up with each step, so the number of steps is fixed and the passes follow from it."""
    views = scan.geometry.views
    views_per_subset = max(views // _PROXIMAL_SUBSETS, _FEWEST_VIEWS_PER_SUBSET)
    subsets = math.ceil(views / views_per_subset)
    passes = math.ceil(_PROXIMAL_STEPS / subsets)
    steps = Schedule([1] * passes, relaxation=_PROXIMAL_RELAXATION)
    return _baseline(name, scatter=None, update=update, steps=steps, views_per_subset=views_per_subset)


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
    kernels = calibrate_polysks(water_bench(scan))
    return _proximal("polysks", ProxPolyquant(kernels=kernels), scan)


BASELINES: dict[str, Callable[[Scan], Method]] = {
    "uncorrected": uncorrected,
    "ibhc": ibhc,
    "pmsc": pmsc,
    "fasks": fasks,
    "polysks": polysks,
}
