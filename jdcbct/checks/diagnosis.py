"""Reasons to doubt a result, each with its likely cause."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from jdcbct.alignment import find_alignment
from jdcbct.checks.extent import Extent
from jdcbct.checks.inspection import Inspection
from jdcbct.nodes import NODES, shrink
from jdcbct.physics.tabulate import beyond_panel_mm
from jdcbct.projection.coverage import Coverage
from jdcbct.result import Doubt, History
from jdcbct.scan import Scan
from jdcbct.solver.correction import SHADOW
from jdcbct.solver.outside import is_truncated
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State

SETTLED_RED = 0.01
_AXIS_PIXELS = 1.0
_STARVED_SHARE = 0.02
_POOR_FIT = 0.03
_LARGE_LEVEL = 0.025


class Findings(NamedTuple):
    """What was learnt about a scan while it was prepared."""

    inspection: Inspection
    coverage: Coverage
    extent: Extent


def doubts_about_data(scan: Scan, findings: Findings) -> Iterator[Doubt]:
    """What shows before any reconstruction."""
    inspection, seen, extent = findings
    if bad := inspection.masked_pixels - inspection.saturated_pixels:
        yield Doubt(
            "masked",
            f"{bad} pixels ({100 * bad / scan.data.size:.2g}%) are zero, negative or not finite, in the data "
            "or the flat field, and were masked",
        )
    if count := inspection.saturated_pixels:
        yield Doubt(
            "saturation",
            f"{count} pixels ({100 * count / scan.data.size:.2g}%) are at the panel's saturation and were "
            "masked; if they cover the object's edge, lower the exposure",
        )
    needed = 180 + 2 * np.rad2deg(np.arcsin(min(extent.radius, seen.radius) / seen.source_to_axis))
    if not seen.orbit.closed and (arc := np.rad2deg(seen.orbit.arc)) < needed - 3:
        yield Doubt(
            "arc",
            f"the views cover {arc:.0f} degrees and this object needs {needed:.0f}; expect streaks and "
            "shading",
        )
    elif not seen.orbit.closed and extent.radius > 1.15 * seen.radius and not extent.truncated:
        yield Doubt(
            "arc",
            "an offset panel needs a full turn, and this scan is short; the outer part of the image is not "
            "determined",
        )
    if abs((level := float(np.median(inspection.exposure))) - 1) > 0.1 and scan.tube_output is None:
        yield Doubt(
            "flat",
            f"the open beam is {level:.2f} times the flat field, and each view was scaled to match; if "
            "something covers the whole panel, state beam/tube_output instead",
        )
    stated, found = float(np.mean(scan.geometry.detector_offset[:, 1])), find_alignment(scan, tilt=False)
    if (
        found.offset_mm is not None
        and abs(found.offset_mm - stated) > _AXIS_PIXELS * scan.geometry.pixel_size[1]
    ):
        yield Doubt(
            "axis",
            f"the rotation axis is misplaced: the data call for a column offset of {found.offset_mm:.2f} mm "
            "and the "
            f"scan states {stated:.2f} mm; correct it, or use `jdcbct convert --find-axis`",
        )
    if found.reversed:
        yield Doubt(
            "direction",
            "the data fit the opposite direction of rotation better; negate the angles, or use `jdcbct "
            "convert --find-axis`",
        )


def doubts_about_the_outside(problem: Problem, state: State, findings: Findings) -> Iterator[Doubt]:
    """What the image shows of matter that the panel does not. A couch is ordinary, and raises nothing."""
    if findings.extent.truncated and jax.jit(is_truncated)(state.red, problem.region):
        yield Doubt(
            "truncation",
            f"truncation: the body is wider than the {2 * findings.coverage.radius:.0f} mm field of view. "
            "Its outer part is a guess, so densities may be off by 1%, and by 3% or more if bone or lung is "
            "cut. Offset the panel or centre the object",
        )
    if findings.extent.long and _taller_than_the_panel(problem):
        yield Doubt(
            "length",
            "the beam lights more of the body than the stored rows show, so its scatter is that of a body as "
            "long as it is wide; if it is not, densities may be off by a few percent. Keep all the rows",
        )


def doubts_about_fit(
    problem: Problem, state: State, findings: Findings, converged: bool, history: History
) -> Iterator[Doubt]:
    """What shows when the final model is set against the data."""
    yield from _doubts_about_misfit(problem, state, findings)
    if abs(level := float(state.level / problem.model.source.open_signal.max())) > _LARGE_LEVEL:
        yield Doubt(
            "level",
            f"an additive level of {level:+.1%} of the open beam was removed, which is more than a panel "
            "drifts; check the dark field, or run `jdcbct commission`",
        )
    if not converged:
        yield Doubt(
            "convergence",
            f"the image still changed by {history.update[-1]:.3f} RED in the last iteration; the data may "
            "not fit the stated geometry or beam, or the schedule may be too short",
        )


def _doubts_about_misfit(problem: Problem, state: State, findings: Findings) -> Iterator[Doubt]:
    inspection, flat = findings.inspection, np.asarray(problem.model.source.open_signal)
    lit = shrink(np.float32(inspection.usable), NODES) > 0.9
    shadow = lit & (inspection.lines > SHADOW)
    if not shadow.any():
        return
    if (share := float(np.mean((state.scatter > 0.97 * state.signal)[shadow]))) > _STARVED_SHARE:
        yield Doubt(
            "scatter",
            f"the scatter estimate takes up the whole signal in {share:.0%} of the shadow; the rays starve, "
            "or the "
            "scanner has an anti-scatter grid or a collimator that the scan file does not state",
        )
    if (miss := float(np.median(np.abs(state.misfit)[shadow]))) > _POOR_FIT + inspection.line_noise:
        yield Doubt(
            "misfit",
            f"no image explains these data: line integrals are typically missed by {miss:.3f}. The likely "
            "causes are "
            "a wrong spectrum or background (see `jdcbct commission`), a misplaced axis, or motion",
        )
    # Matter outside the field of view is a guess, and so is its scatter.
    guessed = findings.extent.truncated or (findings.extent.long and _taller_than_the_panel(problem))
    excess = None if guessed else _scatter_excess(problem, state, inspection, flat, lit)
    if excess is not None:
        yield Doubt(
            "spectrum",
            f"the scatter beside the object is {abs(excess):.0%} {'above' if excess > 0 else 'below'} the "
            "model's; "
            f"the spectrum is likely {'harder' if excess > 0 else 'softer'} than stated, and RED off by "
            "about as "
            "much. Check the filtration and any scatter estimate of your own, or run `jdcbct commission`",
        )


def _taller_than_the_panel(problem: Problem) -> bool:
    geometry = problem.geometry
    return (
        max(beyond_panel_mm(geometry, problem.model.source.field_mm.ravel())[:2])
        > 0.1 * geometry.panel_size[0]
    )


def _scatter_excess(
    problem: Problem, state: State, inspection: Inspection, flat: np.ndarray, lit: np.ndarray
) -> float | None:
    """Measured over predicted scatter beside the object, less one, if a wrong spectrum would explain it.

    The image absorbs a wrong spectrum almost wholly, as a wrong density, so the residual stays small. But
    scatter goes with the true density, and beside the object it is measured directly.
    """
    beside = lit & ndimage.binary_erosion(
        inspection.lines < inspection.line_floor, np.ones((1, 3, 3)), border_value=1
    )
    if beside.mean() < 0.05 or state.exposure(problem).moved:
        return None
    open_nodes = np.maximum(shrink(flat, NODES), 1e-20)
    measured, predicted = (
        np.asarray(a / open_nodes)[beside].mean(dtype=float)
        for a in (state.signal - state.level - open_nodes, state.scatter)
    )
    flat_noise = np.sqrt(inspection.noise_gain / (flat.sum() * beside.mean()))
    # Coarse voxels blur the surface, which biases the model's own scatter.
    tolerance = 0.03 * max(1, problem.domain.voxel_size[2] / 3) ** 2
    difference = abs(measured - predicted)
    # More than a spectrum can do is drift of the tube, which harms far less.
    return (
        float(measured / predicted - 1)
        if max(tolerance * predicted, 3 * flat_noise, 1e-4) < difference < 0.25 * predicted
        else None
    )
