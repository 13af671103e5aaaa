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

# The default grid has a voxel for each pixel on panels up to this size, and at most so many on larger ones.
_FINEST_PANEL_PIXELS = 320
_MOST_BINS = 256
# Sizes and centres of large grids go in steps of this many voxels, so that small offsets do not change them.
_GRID_STEP_VOXELS = 8
_SMALL_GRID_VOXELS = 32
# A slice is whole if it has this share of the determined area of the best one.
_WHOLE_SLICE_SHARE = 0.9
_MOST_SLICES_IN_ROW = 10


class Coverage(NamedTuple):
    """What the orbit sees: a radius about the axis, and the slopes of the lowest and the highest rays."""

    orbit: Orbit
    share: np.ndarray
    """Each view's part of the orbit, in radians."""
    radius: float
    """The radius of the field of view, in mm."""
    source_to_axis: float
    """The mean over the views, in mm."""
    source_z: float
    """The source's mean height, in mm."""
    slopes: np.ndarray
    """The rise of the beam's lower and upper edge, for each mm from the source."""

    def heights(self, distance: float | np.ndarray) -> np.ndarray:
        """Return the z of the beam's lower and upper edge at a distance from the source, all in mm."""
        return self.source_z + np.multiply.outer(self.slopes, distance)


def coverage(geometry: Geometry, field_mm: np.ndarray | None = None) -> Coverage:
    """Return what an upright geometry sees through a collimated field, which is as in `Scan`."""
    field_columns_mm = None if field_mm is None else np.float32(field_mm[2:])
    geometry = jax.tree.map(np.asarray, geometry)
    orbit, share = jax.tree.map(np.asarray, survey(geometry, field_columns_mm))
    if orbit.fan[0] >= 0 or orbit.fan[1] <= 0:
        raise InputError("the rotation axis casts its shadow off the panel; check the column offset, in mm")
    edges_mm = np.array([-0.5, 0.5]) * geometry.panel_size[0]
    if field_mm is not None:
        edges_mm = np.clip(field_mm[:2], *edges_mm)
    centre_mm = (geometry.detector_offset - geometry.source_offset)[:, :1]
    slopes = (edges_mm + centre_mm) / geometry.source_to_detector[:, None]
    sod_mm = float(np.mean(geometry.source_to_axis))
    # Only a full turn sees all that passes the long side of an offset panel.
    reach_rad = np.abs(orbit.fan).max() if orbit.closed else np.abs(orbit.fan).min()
    return Coverage(
        orbit=orbit,
        share=share,
        radius=sod_mm * math.sin(reach_rad),
        source_to_axis=sod_mm,
        source_z=float(np.mean(geometry.source_offset[:, 0])),
        slopes=slopes.mean(0),
    )


@validated
def default_grid(
    geometry: Geometry,
    voxel_size: float | None = None,
    shape: Sequence[int] | None = None,
    slice_thickness: float | None = None,
) -> Grid:
    """Return the field of view, in voxels the size of a pixel at the axis, or of a few on a large panel.

    Args:
        geometry: The source and the panel in each view.
        voxel_size: The voxels' size in mm. With only `shape` given, it is the smallest with which that shape
            covers the field of view.
        shape: The number of voxels along z, y and x. The grid is then centred on the isocentre.
        slice_thickness: The voxels' size along z, in mm; by default the same as across.
    """
    if voxel_size is not None:
        check_voxel_size(voxel_size)
    if slice_thickness is not None:
        check_voxel_size(slice_thickness, "slice thickness")
    geometry = geometry.upright()
    covered = coverage(geometry)
    low_mm, high_mm = covered.heights(covered.source_to_axis)
    extent_mm = np.array([high_mm - low_mm, 2 * covered.radius, 2 * covered.radius])
    if voxel_size is None:
        voxel_size = _default_voxel_mm(geometry, extent_mm, shape)
    elif voxel_size > extent_mm.max():
        raise InputError(
            f"the voxel size, {voxel_size:g} mm, is over the field of view, {extent_mm.max():.3g} mm; "
            "check its unit"
        )
    if slice_thickness is not None:
        _check_slice_thickness(slice_thickness, extent_mm[0], voxel_size, geometry)
    across_mm = float(f"{voxel_size:.5g}")
    voxel_mm = np.array([slice_thickness or across_mm, across_mm, across_mm])
    if shape is not None:
        return Grid(shape, voxel_mm.tolist())

    counts = np.maximum(np.ceil(extent_mm / voxel_mm - 0.01), 1)  # rounding must not add a voxel
    if voxel_mm[0] > across_mm:
        counts[0] = max(round(extent_mm[0] / voxel_mm[0]), 1)  # no thick slice lies mostly outside the beam
    centre_mm = (low_mm + high_mm) / 2
    if counts[0] > _SMALL_GRID_VOXELS:
        step_mm = _GRID_STEP_VOXELS * voxel_mm[0]
        centre_mm = step_mm * round(centre_mm / step_mm)
    in_steps = _GRID_STEP_VOXELS * np.ceil(counts / _GRID_STEP_VOXELS)
    counts = np.where(counts > _SMALL_GRID_VOXELS, in_steps, counts)
    return Grid([int(count) for count in counts], voxel_mm.tolist(), (centre_mm, 0, 0))


def _check_slice_thickness(thickness_mm: float, seen_mm: float, voxel_mm: float, geometry: Geometry) -> None:
    if thickness_mm > 1.01 * max(seen_mm, voxel_mm):
        raise InputError(
            f"slices of {thickness_mm:g} mm are thicker than the {seen_mm:.3g} mm that the rows see; "
            "ask for thinner ones"
        )
    row_mm = float(geometry.pixel_at_axis[0])
    if thickness_mm < min(row_mm, voxel_mm) / _MOST_SLICES_IN_ROW:
        raise InputError(
            f"slices of {thickness_mm:g} mm are far thinner than a row, which is {row_mm:.3g} mm high at the "
            "axis; check the unit of the slice thickness"
        )


def _default_voxel_mm(geometry: Geometry, extent_mm: np.ndarray, shape: Sequence[int] | None) -> float:
    if shape is not None:
        return float((extent_mm[1:] / Grid(shape, 1.0).shape[1:]).max())
    pixels = max(geometry.shape)
    binning = 1 if pixels <= _FINEST_PANEL_PIXELS else math.ceil(pixels / _MOST_BINS)
    return float(geometry.pixel_at_axis.min()) * binning


def determined(grid: Grid, covered: Coverage) -> Bool[np.ndarray, "z y x"]:
    """Return the voxels that lie in the field of view, and stay in the cone wherever the source is."""
    radius_mm = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    near_low, near_high = covered.heights(covered.source_to_axis - radius_mm)
    far_low, far_high = covered.heights(covered.source_to_axis + radius_mm)
    z_mm = grid.coordinates(0)[:, None, None]
    in_cone = (z_mm >= np.maximum(near_low, far_low)) & (z_mm <= np.minimum(near_high, far_high))
    return (radius_mm <= covered.radius) & in_cone


def whole_slices(determined_voxels: Bool[np.ndarray, "z y x"]) -> Bool[np.ndarray, "z 1 1"]:
    """Return the slices in which the cone leaves nearly all of the field of view determined."""
    area = determined_voxels.sum((1, 2), keepdims=True)
    return area > _WHOLE_SLICE_SHARE * area.max()
