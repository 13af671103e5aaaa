"""Where the shadows put the object, and the larger grid that holds all of it.

Shapes depend on the object only through a few coarse choices, so that scans share compiled code.
"""

import math
from typing import NamedTuple

import numpy as np

from jdcbct.checks.inspection import Inspection
from jdcbct.errors import InputError
from jdcbct.geometry import Geometry, Grid
from jdcbct.nodes import NODES
from jdcbct.projection.coverage import Coverage

_WATER_PER_MM = 0.02
_TRUNCATED = 0.15  # line integral at the panel's side


class Extent(NamedTuple):
    """A cylinder that holds all the matter in the beam."""

    radius: float
    z: np.ndarray
    truncated: bool
    long: bool


def _beyond_the_side_mm(
    lines: np.ndarray, sides: np.ndarray, deepest: float, radius: float, node_mm: float
) -> float:
    """How far a truncated body reaches past the field of view.

    Toward the tip of an ellipse the square of the chord falls about linearly, so it is continued to zero.
    That is held between the reach of a round body of water and that of a flat one.
    """
    edge, inward = (lines[..., columns][..., sides] ** 2 for columns in ([0, -1], [3, -4]))
    cut = edge > deepest**2 / 4
    chord_mm = deepest / _WATER_PER_MM
    round_body, flat_body = np.hypot(radius, 0.4 * chord_mm) - radius, 0.1 * radius + 0.3 * chord_mm
    fall = (inward - edge)[cut].sum() / (3 * node_mm)
    return float(np.clip(edge[cut].sum() / fall, round_body, flat_body) if fall > 0 else flat_body)


def find_extent(geometry: Geometry, seen: Coverage, inspection: Inspection) -> Extent:
    lattice, shadow = geometry.resampled(NODES), inspection.lines > inspection.line_floor
    if not shadow.any():
        raise InputError("the projections show no object; check that they are not the flat fields")
    sdd = np.asarray(geometry.source_to_detector)[:, None]
    # One node more on each side, for edges too thin to darken theirs.
    v, u = (np.asarray(lattice.pixel_offsets(axis)) for axis in (0, 1))
    gamma = np.abs(
        np.arctan(u / sdd) + np.arctan(geometry.source_offset[:, 1] / geometry.source_to_axis)[:, None]
    )
    radius = seen.source_to_axis * math.sin(
        gamma[shadow.any(1)].max() + 1.5 * lattice.pixel_size[1] / sdd.mean()
    )
    # A half fan always cuts its short side.
    outer = np.abs(seen.orbit.fan) > 0.8 * np.abs(seen.orbit.fan).max()
    side = float(np.percentile(inspection.side_lines[..., outer].max((1, 2)), 95))
    truncated = side > max(_TRUNCATED, 2 * inspection.line_floor)
    widest = seen.source_to_axis * math.sin(np.abs(seen.orbit.fan).max())
    if truncated:
        node_mm = float(lattice.pixel_size[1] * seen.source_to_axis / sdd.mean())
        beyond = _beyond_the_side_mm(inspection.lines, outer, side, widest, node_mm)
        radius = min(widest + beyond, 2 * widest, 0.8 * seen.source_to_axis)
    else:
        radius = min(radius, widest)

    slopes, node, outward = (v / sdd)[shadow.any(2)], lattice.pixel_size[0] / sdd.mean(), np.array([-1, 1])
    slopes = np.array([slopes.min(), slopes.max()]) + 1.5 * node * outward
    cut = outward * (slopes - seen.slopes) > 0.6 * node
    # A shadow that ends on the panel has been seen from the near side too.
    near = seen.source_to_axis * (1 if seen.orbit.closed else 1.1)
    ends = np.stack([slopes * near, slopes * (seen.source_to_axis - radius)])
    z = np.where(cut, [-np.inf, np.inf], seen.source_z + np.array([ends[:, 0].min(), ends[:, 1].max()]))
    return Extent(float(radius), z, bool(truncated), bool(cut.any()))


def working_domain(grid: Grid, seen: Coverage, extent: Extent) -> Grid:
    """The grid, grown on its own lattice until it holds everything that attenuates."""
    reach = seen.radius * math.ceil(4 * extent.radius / seen.radius - 0.01) / 4
    reach = max(reach, seen.radius)
    beam = np.concatenate([seen.heights(seen.source_to_axis + side * reach) for side in (-1, 1)])
    field = seen.heights(seen.source_to_axis)
    spans = [
        (np.clip(extent.z, beam.min(), beam.max()), (beam.min(), beam.max()) if extent.long else field),
        *[((-extent.radius, extent.radius), (-reach, reach))] * 2,
    ]
    shape, centre = [], []
    for (needed, generous), count, size, middle in zip(
        spans, grid.shape, grid.voxel_size, grid.center, strict=True
    ):
        low, high = middle - count * size / 2, middle + count * size / 2
        added = np.zeros(2, int)
        if needed[0] < low - size or needed[1] > high + size:
            added = np.maximum(
                np.ceil(np.array([low - generous[0], generous[1] - high]) / size - 0.01), 0
            ).astype(int)
        shape.append(count + added.sum())
        centre.append(middle + (added[1] - added[0]) * size / 2)
    return Grid(shape, grid.voxel_size, centre)
