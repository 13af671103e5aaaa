"""The tube's output in each view, measured in the open beam beside the object."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import FlatTolerances, TubeOutputTolerances

_BRIGHTEST_NODES_PERCENTILE = 98
_EDGE_WEIGHT = 0.02
_MEDIAN_TO_DEVIATION = 1.48  # for the sizes of normal errors


class TubeOutput(NamedTuple):
    """What is known of the tube's output.

    Attributes:
        level: Each view's output over the flat field's, as stated or measured; one if it is neither.
        node_weight: The weights with which the nodes of each view were averaged; zero where none were.
        varies: Whether the measured output is further from one than scatter usually puts it, or jitters.
        jitters: Whether it jumps from view to view, which no scatter can explain.
    """

    level: Float[np.ndarray, " views"]
    node_weight: Float[np.ndarray, "views r c"]
    varies: bool = False
    jitters: bool = False


def find_tube_output(
    scan: Scan, transmission: Float[np.ndarray, "views r c"], node_noise: float
) -> TubeOutput:
    """The stated output, or else the one that the unshadowed nodes show.

    The open beam is a level plateau. The brightest part of a body's shadow is not, but that of a couch is.
    """
    no_weight = np.zeros(transmission.shape, np.float32)
    if scan.tube_output is not None:
        return TubeOutput(np.asarray(scan.tube_output, np.float32), no_weight)

    nodes = np.nan_to_num(transmission).reshape(len(transmission), -1)
    plateau = _brightest_plateau(nodes, node_noise)
    weight = _clear_of_shadow(plateau.reshape(transmission.shape))
    level = (nodes * weight.reshape(nodes.shape)).sum(1)

    is_wide = plateau.mean(1) >= TubeOutputTolerances.min_plateau_share
    is_bright = (level > TubeOutputTolerances.min_plateau_level * np.median(level)) & (level > 0)
    has_plateau = is_wide & is_bright
    angles_deg = np.asarray(scan.geometry.angles_deg)
    is_open = _in_air(has_plateau, nodes, level, angles_deg)
    if not _is_believable(is_open, has_plateau, level):
        return TubeOutput(np.ones(len(nodes), np.float32), no_weight)

    views = np.arange(len(nodes))
    in_every_view = np.interp(views, views[is_open], level[is_open]).astype(np.float32)
    node_weight = (weight * is_open[:, None, None]).astype(np.float32)
    by_angle = level[is_open][np.argsort(angles_deg[is_open])]
    jitters = _jitters(by_angle, node_noise)
    is_dim = by_angle.min() < TubeOutputTolerances.min_steady_level
    is_too_bright = by_angle.max() > TubeOutputTolerances.max_steady_level
    return TubeOutput(in_every_view, node_weight, bool(jitters or is_dim or is_too_bright), jitters)


def _brightest_plateau(
    nodes: Float[np.ndarray, "views nodes"], node_noise: float
) -> Bool[np.ndarray, "views nodes"]:
    """The nodes that are about as bright as the brightest of their view."""
    top = np.percentile(nodes, _BRIGHTEST_NODES_PERCENTILE, axis=1, keepdims=True)
    depth = TubeOutputTolerances.plateau_depth + TubeOutputTolerances.plateau_noise * node_noise
    return np.abs(nodes - top) <= depth * top


def _clear_of_shadow(plateau: Bool[np.ndarray, "views r c"]) -> Float[np.ndarray, "views r c"]:
    """Weights for each view's mean. Nodes at the plateau's edge may be partly shaded, and count little."""
    inner = ndimage.binary_erosion(plateau, np.ones((1, 3, 3)), border_value=1)
    weight = inner + _EDGE_WEIGHT * plateau
    return weight / np.maximum(weight.sum((1, 2), keepdims=True), _EDGE_WEIGHT)


def _in_air(
    has_plateau: Bool[np.ndarray, " views"],
    nodes: Float[np.ndarray, "views nodes"],
    level: Float[np.ndarray, " views"],
    angles_deg: Float[np.ndarray, " views"],
) -> Bool[np.ndarray, " views"]:
    """The views whose plateau is air, and not a couch that fills the rest of the panel.

    The plateau jumps where the last air leaves the panel, and where it returns. Those jumps cut the scan into
    runs, and the dimmer runs lie behind something.
    """
    is_open = np.zeros(len(level), bool)
    order = np.argsort(angles_deg, kind="stable")
    views = order[has_plateau[order]]
    if not len(views):
        return is_open
    follows_gap = np.diff(np.flatnonzero(has_plateau[order])) > 1
    jumps = [
        _plateau_jumps(nodes[pair, :], level[pair,], bool(is_apart))
        for pair, is_apart in zip(itertools.pairwise(views), follows_gap, strict=True)
    ]
    runs = np.split(views, np.flatnonzero(jumps) + 1)
    run_levels = np.array([np.median(level[run]) for run in runs])
    is_air = run_levels > (1 - TubeOutputTolerances.thinnest_couch) * run_levels.max()
    is_open[np.concatenate(list(itertools.compress(runs, is_air)))] = True

    # As the last air leaves, the plateau's rays come to graze the object.
    step_deg = np.ptp(angles_deg) / max(len(level) - 1, 1)
    grazing_views = int(TubeOutputTolerances.grazing_deg / max(step_deg, 1e-3))
    is_open[order] = ndimage.minimum_filter1d(is_open[order], 2 * grazing_views + 1)
    return is_open


def _plateau_jumps(nodes: Float[np.ndarray, "2 nodes"], level: Float[np.ndarray, " 2"], apart: bool) -> bool:
    """Whether the plateau changes between two views and other bright nodes do not. A tube dims them all.

    In views that lie `apart`, those nodes are behind other matter, and say nothing of the tube.
    """
    is_bright = (nodes > TubeOutputTolerances.min_plateau_level * level[:, None]).all(0)
    ratios = nodes[1, is_bright] / nodes[0, is_bright]
    of_bright_nodes = 0.0 if apart or not ratios.size else np.median(np.log(ratios))
    of_plateau = np.log(level[1] / level[0])
    return bool(min(abs(of_plateau), abs(of_plateau - of_bright_nodes)) > TubeOutputTolerances.thinnest_couch)


def _is_believable(
    is_open: Bool[np.ndarray, " views"],
    has_plateau: Bool[np.ndarray, " views"],
    level: Float[np.ndarray, " views"],
) -> bool:
    """A plateau that nearly all views show is the open beam. A rarer one must also match the flat field."""
    if is_open.mean() < TubeOutputTolerances.min_open_views:
        return False
    typical = np.median(level[is_open])
    if has_plateau.mean() < TubeOutputTolerances.min_explained_views:
        return bool(abs(typical - 1) < FlatTolerances.max_exposure_difference)
    return bool(typical > TubeOutputTolerances.min_median_level)


def _jitters(level_by_angle: Float[np.ndarray, " views"], node_noise: float) -> bool:
    """Whether the open beam changes more from one view to the next than scatter and noise make it."""
    if len(level_by_angle) < 3:
        return False
    jitter = _MEDIAN_TO_DEVIATION * np.median(np.abs(np.diff(level_by_angle)))
    return bool(
        jitter > TubeOutputTolerances.max_steady_jitter + TubeOutputTolerances.jitter_noise * node_noise
    )
