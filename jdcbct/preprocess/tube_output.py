"""The tube's output in each view, measured in the open beam beside the object."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import TubeOutputTolerances

_BRIGHTEST_NODES_PERCENTILE = 98
_BRIGHT_VIEWS_PERCENTILE = 90


class TubeOutput(NamedTuple):
    """What is known of the tube's output.

    Attributes:
        level: Each view's output over the flat field's, as stated or measured; one if it is neither.
        node_weight: The weights with which the nodes of each view were averaged; zero where none were.
        varies: Whether the measured output changes more than scatter could explain.
    """

    level: Float[np.ndarray, " views"]
    node_weight: Float[np.ndarray, "views r c"]
    varies: bool


def find_tube_output(
    scan: Scan, transmission: Float[np.ndarray, "views r c"], node_noise: float
) -> TubeOutput:
    """The stated output, or else the one that the unshadowed nodes show.

    The open beam is a level plateau, and nearly all views show one. The brightest part of a shadow is not.
    """
    no_weight = np.zeros(transmission.shape, np.float32)
    if scan.tube_output is not None:
        return TubeOutput(np.asarray(scan.tube_output, np.float32), no_weight, varies=False)

    transmission = np.nan_to_num(transmission)
    nodes = transmission.reshape(len(transmission), -1)
    plateau = _brightest_plateau(nodes, node_noise)
    plateau_size = np.maximum(plateau.sum(1), 1)
    level = (nodes * plateau).sum(1) / plateau_size

    is_wide = plateau.mean(1) >= TubeOutputTolerances.min_plateau_share
    is_bright = (level > TubeOutputTolerances.min_plateau_level * np.median(level)) & (level > 0)
    behind_couch = _behind_a_couch(transmission, level)
    is_open = is_wide & is_bright & ~behind_couch
    if (
        (is_open | behind_couch).mean() < TubeOutputTolerances.min_explained_views
        or is_open.mean() < TubeOutputTolerances.min_open_views
        or np.median(level) < TubeOutputTolerances.min_median_level
    ):
        return TubeOutput(np.ones(len(nodes), np.float32), no_weight, varies=False)

    views = np.arange(len(nodes))
    in_every_view = np.interp(views, views[is_open], level[is_open]).astype(np.float32)
    weight = plateau * is_open[:, None] / plateau_size[:, None]
    node_weight = weight.reshape(transmission.shape).astype(np.float32)
    order = np.argsort(scan.geometry.angles_deg[is_open])
    steady = _is_steady(level[is_open][order], node_noise)
    return TubeOutput(in_every_view, node_weight, varies=not steady)


def _brightest_plateau(
    nodes: Float[np.ndarray, "views nodes"], node_noise: float
) -> Bool[np.ndarray, "views nodes"]:
    """The nodes that are about as bright as the brightest of their view."""
    top = np.percentile(nodes, _BRIGHTEST_NODES_PERCENTILE, axis=1, keepdims=True)
    depth = TubeOutputTolerances.plateau_depth + TubeOutputTolerances.plateau_noise * node_noise
    return np.abs(nodes - top) <= depth * top


def _behind_a_couch(
    transmission: Float[np.ndarray, "views r c"], level: Float[np.ndarray, " views"]
) -> Bool[np.ndarray, " views"]:
    """The views whose brightest part is only a couch that fills the panel.

    They are dimmer than the rest, in a scan where something passes over a side of the panel and leaves it.
    """
    sides = transmission[..., [0, -1]].max(1) / np.maximum(level, 1e-9)[:, None]
    share_clear = (sides > TubeOutputTolerances.clear_side_level).mean(0)
    share_covered = (sides < TubeOutputTolerances.covered_side_level).mean(0)
    at_times_clear = share_clear > TubeOutputTolerances.min_clear_views
    at_times_covered = share_covered > TubeOutputTolerances.min_covered_views
    something_passes = (at_times_clear & at_times_covered).any()

    jitter = np.median(np.abs(np.diff(level))) if len(level) > 1 else 0.0
    bright_level = np.percentile(level, _BRIGHT_VIEWS_PERCENTILE)
    couch_level = (1 - TubeOutputTolerances.thinnest_couch) * bright_level
    return something_passes & (level < couch_level - TubeOutputTolerances.couch_jitter * jitter)


def _is_steady(level_by_angle: Float[np.ndarray, " views"], node_noise: float) -> bool:
    """Whether scatter alone explains the open beam. It lifts it by up to a few percent, and smoothly."""
    jitter = np.diff(level_by_angle).std() if len(level_by_angle) > 2 else 0.0
    max_jitter = TubeOutputTolerances.max_steady_jitter + TubeOutputTolerances.jitter_noise * node_noise
    return bool(
        level_by_angle.min() > TubeOutputTolerances.min_steady_level
        and level_by_angle.max() < TubeOutputTolerances.max_steady_level
        and jitter < max_jitter
    )
