"""The shift or the turn of each view that would bring it nearer the image.

A small change δ of a view's pose changes its line integrals p by δ ∂p/∂pose. So δ is fitted to the misfit by
least squares, over a few neighbouring views at a time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct._util.nodes import NODES
from jdcbct.checks.after_image.residuals import TINY, Residuals, fit_pattern
from jdcbct.data.tolerances import PoseTolerances
from jdcbct.geometry.views import Geometry

_EDGE_NODES = 2.0  # finer detail than a Gaussian of this width counts as an edge
_WINDOW_DEG = 9.0  # a pose is averaged over this much of the orbit
_SMOOTHING_PER_WINDOW = 9  # the views are smoothed by the window over this before they are differenced
_DAMPING = 1e-3  # of the mean sensitivity; it keeps the change small in views that have no edges


class PoseChange(NamedTuple):
    """One kind of change, fitted to every view. Its unit is mm at the axis for a shift, or degrees.

    Attributes:
        explained: The share of the misfit at edges that it explains, over the whole scan.
        explained_in_worst: That share in the views where it is largest. A half fan hides it in the rest.
        size_in_worst: The RMS size of the change in those views.
        constant_share: The share of its square that is the same in every view, and sideways for a shift.
    """

    explained: float
    explained_in_worst: float
    size_in_worst: float
    constant_share: float


class PoseChanges(NamedTuple):
    """The kinds of change that are tried.

    Attributes:
        shift: A shift of each view along the panel's rows and columns.
        shift_in_overlap: The same, judged only by the rays that are measured from both sides.
        turn: A change of each view's angle.
        angle_stretch: The share by which the stated angles advance too fast.
        edge_mm_per_deg: How far a turn moves the edges in the shadow. It is small for a round object.
    """

    shift: PoseChange
    shift_in_overlap: PoseChange
    turn: PoseChange
    angle_stretch: float
    edge_mm_per_deg: float


def fit_pose_changes(residuals: Residuals) -> PoseChanges:
    """Fit each kind of change to the misfit at the edges of the shadow."""
    geometry = residuals.geometry
    order = np.argsort(geometry.angles_deg, kind="stable")
    angles_deg = np.asarray(geometry.angles_deg, float)[order]
    # A wrong pose shows at edges. Stray signal leaves a smooth misfit, which could pass for one.
    misfit = _edges(residuals.misfit[order], residuals)
    predicted = _edges(residuals.line_integrals[order] - residuals.misfit[order], residuals)

    mean_step_deg = np.ptp(angles_deg) / len(angles_deg)
    window = max(1, round(_WINDOW_DEG / max(mean_step_deg, 1e-3)))
    smooth = ndimage.gaussian_filter1d(predicted, window / _SMOOTHING_PER_WINDOW, axis=0, mode="nearest")
    # A frame that stands in for a bad one repeats an angle, so the step needs a floor.
    step_deg = np.maximum(np.gradient(angles_deg), mean_step_deg / 2 + 1e-6)
    per_deg = np.gradient(smooth, axis=0) / step_deg[:, None, None]
    node_at_axis_mm = residuals.node_mm * geometry.scale_at_axis
    per_mm_up, per_mm_sideways = np.gradient(predicted, *node_at_axis_mm, axis=(1, 2))

    all_columns = np.ones(NODES[1], np.float32)
    per_mm = [per_mm_up, per_mm_sideways]
    per_stretch = (angles_deg.mean() - angles_deg)[:, None, None] * per_deg
    return PoseChanges(
        shift=_fit_change(misfit, per_mm, all_columns, window),
        # A half fan measures most rays once, and the image can then explain any smooth motion.
        shift_in_overlap=_fit_change(misfit, per_mm, _columns_measured_twice(geometry), window),
        turn=_fit_change(misfit, [per_deg], all_columns, window),
        angle_stretch=fit_pattern(misfit, per_stretch).amount,
        edge_mm_per_deg=float(np.linalg.norm(per_deg) / (np.linalg.norm(per_mm_sideways) + TINY)),
    )


def _edges(views: Float[np.ndarray, "views r c"], residuals: Residuals) -> Float[np.ndarray, "views r c"]:
    """The fine detail of each view, away from the nodes that are not lit."""
    smooth = ndimage.gaussian_filter(views, _EDGE_NODES, mode="nearest", axes=(1, 2))
    return (views - smooth) * ndimage.binary_erosion(residuals.lit, border_value=1)


def _columns_measured_twice(geometry: Geometry) -> Float[np.ndarray, " c"]:
    """One for each column of nodes whose mirror image about the axis is on the panel too; else zero."""
    from_axis_mm = np.abs(np.mean(geometry.resampled(NODES).pixel_offsets(1), 0))
    short_side_mm = min(from_axis_mm[0], from_axis_mm[-1])
    return np.asarray(from_axis_mm <= short_side_mm, float)


def _fit_change(
    misfit: Float[np.ndarray, "views r c"],
    derivatives: list[np.ndarray],
    column_weight: Float[np.ndarray, " c"],
    window: int,
) -> PoseChange:
    """Fit δ = Σ g·misfit / Σ g² for each of the `derivatives` g, with the sums over `window` views."""

    def pooled(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(values.sum((1, 2), dtype=float), window)

    sensitivity = np.array([pooled(column_weight * derivative**2) for derivative in derivatives])
    correlation = np.array([pooled(column_weight * derivative * misfit) for derivative in derivatives])
    change = correlation / (sensitivity + _DAMPING * sensitivity.mean() + TINY)
    squared_change = (change**2).sum(0)
    explained = (sensitivity * change**2).sum(0)
    squared_misfit = pooled(column_weight * misfit**2) + TINY

    worst_count = max(1, round(PoseTolerances.worst_share_of_views * len(misfit)))
    worst = np.argsort(explained / squared_misfit)[-worst_count:]
    return PoseChange(
        explained=float(explained.sum() / squared_misfit.sum()),
        explained_in_worst=float(explained[worst].sum() / squared_misfit[worst].sum()),
        size_in_worst=float(np.sqrt(squared_change[worst].mean())),
        constant_share=float(change[-1].mean() ** 2 / (squared_change.mean() + TINY)),
    )
