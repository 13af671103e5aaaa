"""What the final model leaves unexplained, set against the pattern that each fault would leave.

The image takes up most of a fault, as a wrong density. But it cannot touch the open beam beside the object,
and it cannot make views agree that were taken of different things.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct._util.nodes import NODES, shrink
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.geometry.views import Geometry

_GLARE_WIDTHS = (0.03, 0.06, 0.12, 0.24)  # as shares of the panel's width
_DEEP = 0.25  # of the longest line integrals; rays through less say little of the density
_EDGE_NODES = 2.0
_WORST_VIEWS = 0.1
_STEADY_DEG = 9.0  # a pose is averaged over this much of the orbit


class Leftovers(NamedTuple):
    """At the nodes. Signals are over the open beam, with the tube's output and the level removed."""

    geometry: Geometry
    open_signal: Float[np.ndarray, "r c"]
    signal: Float[np.ndarray, "views r c"]
    scatter: Float[np.ndarray, "views r c"]
    level: Float[np.ndarray, "r c"]
    misfit: Float[np.ndarray, "views r c"]
    lit: Bool[np.ndarray, "r c"]

    @property
    def primary(self) -> Float[np.ndarray, "views r c"]:
        return np.maximum(self.signal - self.scatter, 0.03 * np.abs(self.signal) + 1e-6)

    @property
    def node_mm(self) -> Float[np.ndarray, " 2"]:
        return np.divide(self.geometry.panel_size, NODES)

    @property
    def level_cost(self) -> float:
        """About the share of the density that would be lost if the level were taken for primary."""
        lines = -np.log(primary := self.primary)
        deep = lines > _DEEP * np.percentile(lines, 99)
        return float((self.level / primary)[deep].sum() / max(lines[deep].sum(), 1e-9))


class Match(NamedTuple):
    """How much of a pattern fits best, and the share of the leftover's variance that it explains."""

    amount: float
    explained: float


def leftovers_of(done: Reconstructed, lit: Bool[np.ndarray, "r c"]) -> Leftovers:
    open_signal = np.maximum(shrink(done.open_signal, NODES), 1e-20)
    level = done.additive_level / done.open_signal.max() * open_signal.max() / open_signal
    signal = np.where(lit, done.corrected / open_signal, 1)
    scatter = np.where(lit, done.scatter / open_signal, 0)
    return Leftovers(done.cleaned.scan.geometry, open_signal, signal, scatter, level, done.misfit * lit, lit)


def open_beam(left: Leftovers, noise: float) -> Bool[np.ndarray, "views r c"]:
    """The nodes that lie clear of the object. Glare darkens them a little, and so does `noise`."""
    clear = -np.log(left.primary) < 0.02 + 3 * noise
    return left.lit & ndimage.binary_erosion(clear, np.ones((1, 3, 3)), border_value=1)


def match_beside(
    left: Leftovers, beside: Bool[np.ndarray, "views r c"], pattern: Float[np.ndarray, "views r c"]
) -> Match:
    """By its shape alone, so that the tube's output does not matter."""
    weight = beside * left.open_signal / left.open_signal.max()

    def centred(values: np.ndarray) -> np.ndarray:
        mean = (weight * values).sum((1, 2)) / np.maximum(weight.sum((1, 2)), 1e-9)
        return np.sqrt(weight) * (values - mean[:, None, None])

    # A level that is in the flat field too, as a missing dark field is, does not show in the open beam.
    found = (centred(left.signal - left.scatter + level) for level in (0, left.level))
    return _match(min(found, key=np.linalg.norm), centred(pattern))


def _match(found: np.ndarray, pattern: np.ndarray) -> Match:
    shared, own, whole = (
        float((a * b).sum(dtype=float)) for a, b in ((found, pattern), (pattern,) * 2, (found,) * 2)
    )
    return Match(shared / (own + 1e-30), shared**2 / (own * whole + 1e-30))


def glare_patterns(left: Leftovers) -> dict[float, Float[np.ndarray, "views r c"]]:
    """By its width in mm, what a glare of all the signal would add to each node."""
    patterns, signal = {}, left.signal * left.open_signal
    for sigma_mm in np.multiply(_GLARE_WIDTHS, left.geometry.panel_size[1]):
        nodes = np.minimum(sigma_mm / left.node_mm, NODES[0])
        spread, flat = (
            ndimage.gaussian_filter(a * left.lit, nodes, mode="nearest", axes=(-2, -1))
            for a in (signal, left.open_signal)
        )
        patterns[float(sigma_mm)] = left.lit * (spread - flat * left.signal) / left.open_signal
    return patterns


class Pose(NamedTuple):
    """A change to each view that would bring it nearer the image."""

    explained: float
    """The share of the misfit at edges that it explains, over the whole scan."""
    worst: Match
    """Its RMS size, and that share, in the views where it explains most. A half fan hides it in the rest."""
    steady: float
    """The share of it that is the same in every view, along the rows."""


class Poses(NamedTuple):
    shift_mm: Pose
    overlap_shift_mm: Pose
    """The same, judged by the rays that are measured from both sides."""
    turn_deg: Pose
    stretch: float
    """The share by which the stated angles advance too fast."""
    mm_per_deg: float
    """How far a turn moves the edges in the shadow. It is small for a round object."""


def poses_of(left: Leftovers) -> Poses:
    geometry, order = left.geometry, np.argsort(left.geometry.angles_deg, kind="stable")
    misfit, angles = left.misfit[order], np.asarray(geometry.angles_deg, float)[order]
    # A wrong pose shows at edges. Stray signal leaves a smooth misfit, which could pass for one.
    misfit, predicted = (
        (a - ndimage.gaussian_filter(a, _EDGE_NODES, mode="nearest", axes=(1, 2)))
        * ndimage.binary_erosion(left.lit, border_value=1)
        for a in (misfit, -np.log(left.primary[order]) - misfit)
    )
    window = max(1, round(_STEADY_DEG / max(np.ptp(angles) / len(angles), 1e-3)))

    def pooled(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter1d(values.sum((1, 2), dtype=float), window)

    def pose(*slopes: np.ndarray, columns: np.ndarray | float = 1.0) -> Pose:
        holds = np.array([pooled(columns * slope**2) for slope in slopes])
        changes = [pooled(columns * slope * misfit) for slope in slopes] / (
            holds + 1e-3 * holds.mean() + 1e-30
        )
        explained, whole = (holds * changes**2).sum(0), pooled(columns * misfit**2) + 1e-30
        worst = np.argsort(explained / whole)[-max(1, round(_WORST_VIEWS * len(whole))) :]
        size = float(np.sqrt((changes[:, worst] ** 2).sum(0).mean()))
        in_worst = Match(size, float(explained[worst].sum() / whole[worst].sum()))
        steady = changes[-1].mean() ** 2 / ((changes**2).sum(0).mean() + 1e-30)
        return Pose(float(explained.sum() / whole.sum()), in_worst, float(steady))

    node_mm = left.node_mm * np.mean(geometry.source_to_axis / geometry.source_to_detector)
    smooth = ndimage.gaussian_filter1d(predicted, window / 9, axis=0, mode="nearest")
    # A frame that stands in for a bad one repeats an angle.
    step_deg = np.maximum(np.gradient(angles), np.ptp(angles) / len(angles) / 2 + 1e-6)
    turning = np.gradient(smooth, axis=0) / step_deg[:, None, None]
    stretch = _match(misfit, (angles.mean() - angles)[:, None, None] * turning).amount
    slopes = np.gradient(predicted, *node_mm, axis=(1, 2))
    # A half fan measures most rays once, and the image can then explain any smooth motion.
    across = np.mean(geometry.resampled(NODES).pixel_offsets(1), 0)
    twice = np.asarray(np.abs(across) <= np.abs(across[[0, -1]]).min()) * 1.0
    lever = float(np.linalg.norm(turning) / (np.linalg.norm(slopes[1]) + 1e-30))
    return Poses(pose(*slopes), pose(*slopes, columns=twice), pose(turning), stretch, lever)
