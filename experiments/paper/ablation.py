"""The corrections of beam hardening and of scatter, each alone, on data with and without scatter."""

import dataclasses

import numpy as np
from scipy.interpolate import CubicSpline

from experiments.paper.slices import draw
from experiments.paper.study import Case
from experiments.paper.tables import tabulate
from jdcbct import Scan, make_method, reconstruct, shrink
from jdcbct.baselines import uncorrected
from jdcbct.projection.coverage import coverage
from jdcbct.simulate import Truth


def without_scatter(scan: Scan, truth: Truth) -> Scan:
    """The scan less its true scatter, which is interpolated between the truth's views. The noise stays."""
    orbit = coverage(scan.geometry).orbit
    position_deg = (np.asarray(scan.geometry.angles_deg, float) - np.rad2deg(orbit.start)) % 360
    knots_deg, first = np.unique(position_deg[truth.views], return_index=True)
    known = shrink(truth.scatter[first], scan.geometry.shape)
    if orbit.closed:
        spline = CubicSpline([*knots_deg, knots_deg[0] + 360], [*known, known[0]], bc_type="periodic")
    else:
        spline = CubicSpline(knots_deg, known)
    scatter = spline(position_deg) * (1 - scan.beam.background_fraction)
    if scan.tube_output is not None:
        scatter *= scan.tube_output[:, None, None]
    return dataclasses.replace(scan, data=(scan.data - scatter).astype(np.float32))


def run(case: Case) -> dict[str, dict[str, float]]:
    measured = case.scan
    primary = without_scatter(measured, case.truth)
    plain = uncorrected(measured, linearise=False)
    hardening_only = dataclasses.replace(
        make_method("default", measured), name="hardening", scatter=None, fits_data=False
    )
    results = {
        "primary": case.cached("primary", lambda: reconstruct(primary, method=plain)),
        "primary-H": case.cached("primary-H", lambda: reconstruct(primary, method=hardening_only)),
        "measured-H": case.cached("measured-H", lambda: reconstruct(measured, method=hardening_only)),
    }
    if "default" in case.methods:
        results["joint"] = case.result("default")
    draw(case, "ablation", results)
    return tabulate(case, "ablation", results)
