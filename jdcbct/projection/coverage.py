"""What an orbit sees: the default grid, and the voxels that a scan determines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_voxel_size
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection.orbit import Orbit, survey

_FINEST_PANEL = 320  # pixels a side that the default grid follows one for one


class Coverage(NamedTuple):
    """What the orbit sees: a radius about the axis, and the slopes of the lowest and highest rays."""

    orbit: Orbit
    share: np.ndarray
    radius: float
    source_to_axis: float
    source_z: float
    slopes: np.ndarray

    def heights(self, distance: float | np.ndarray) -> np.ndarray:
        """The beam's lower and upper edge at a distance from the source."""
        return self.source_z + np.multiply.outer(self.slopes, distance)


def coverage(geometry: Geometry, field_mm: np.ndarray | None = None) -> Coverage:
    orbit, share = jax.tree.map(
        np.asarray, survey(geometry, None if field_mm is None else np.float32(field_mm[2:]))
    )
    if orbit.fan[0] >= 0 or orbit.fan[1] <= 0:
        raise InputError("the rotation axis casts its shadow off the panel; check the column offset, in mm")
    rows = np.array([-0.5, 0.5]) * geometry.panel_size[0]
    rows = rows if field_mm is None else np.clip(field_mm[:2], *rows)
    shift, sdd = (
        np.asarray(a)
        for a in ((geometry.detector_offset - geometry.source_offset)[:, :1], geometry.source_to_detector)
    )
    sod = float(np.mean(geometry.source_to_axis))
    reach = np.abs(orbit.fan).max() if orbit.closed else min(-orbit.fan[0], orbit.fan[1])
    return Coverage(
        orbit,
        share,
        sod * math.sin(reach),
        sod,
        float(np.mean(geometry.source_offset[:, 0])),
        np.mean((rows + shift) / sdd[:, None], 0),
    )


@validated
def default_grid(
    geometry: Geometry, voxel_size: float | None = None, shape: Sequence[int] | None = None
) -> Grid:
    """The field of view, in voxels the size of a pixel at the axis, or of a few on a large panel.

    Args:
        geometry: Source and panel at each view.
        voxel_size: In mm. With only `shape` given, the smallest with which it covers the field of view.
        shape: Voxels along z, y and x, about the isocentre.
    """
    if voxel_size is not None:
        check_voxel_size(voxel_size)
    seen = coverage(geometry := geometry.upright())
    low, high = seen.heights(seen.source_to_axis)
    extent = np.array([high - low, 2 * seen.radius, 2 * seen.radius])
    if voxel_size is not None and voxel_size > extent.max():
        raise InputError(
            f"the voxel size, {voxel_size:g} mm, is over the field of view, {extent.max():.3g} mm; "
            "check its unit"
        )
    if voxel_size is None and shape is not None:
        voxel_size = float((extent[1:] / Grid(shape, 1.0).shape[1:]).max())
    if voxel_size is None:
        widest = max(geometry.shape)
        voxel_size = float(geometry.pixel_at_axis.min()) * (
            1 if widest <= _FINEST_PANEL else math.ceil(widest / 256)
        )
    size = float(f"{voxel_size:.5g}")
    if shape is not None:
        return Grid(shape, size)
    counts = np.maximum(np.ceil(extent / size - 0.01), 1)
    # In steps of 8 voxels, so that small offsets do not change the grid.
    centre = 8 * size * round((low + high) / 2 / (8 * size)) if counts[0] > 32 else (low + high) / 2
    return Grid([int(n if n <= 32 else 8 * math.ceil(n / 8)) for n in counts], size, (centre, 0, 0))


def automatic_binning(geometry: Geometry, grid: Grid) -> int:
    """The most pixels a side that can be averaged without growing larger than a voxel."""
    ratio = np.array([grid.voxel_size[0], min(grid.voxel_size[1:])]) / geometry.pixel_at_axis
    most = min(*geometry.shape, max(geometry.shape[1] // 8, 1))  # fewer columns show no outline
    return int(np.clip(ratio.min() + 0.05, 1, most))


def determined(grid: Grid, seen: Coverage) -> Bool[np.ndarray, "z y x"]:
    """The voxels inside the field of view that stay in the cone on the source's side of the orbit."""
    radius = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    edges = np.stack([seen.heights(seen.source_to_axis + side * radius) for side in (-1, 1)])
    z = grid.coordinates(0)[:, None, None]
    return (radius <= seen.radius) & (z >= edges[:, 0].max(0)) & (z <= edges[:, 1].min(0))


def whole_slices(seen: Bool[np.ndarray, "z y x"]) -> Bool[np.ndarray, "z 1 1"]:
    """Those where the cone leaves nearly all of the field of view determined."""
    area = seen.sum((1, 2), keepdims=True)
    return area > 0.9 * area.max()
