"""Find an upright cylinder from its shadows, and give its chords and its voxels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct.errors import InputError
from jdcbct.geometry import Geometry, Grid

_EDGE_LEVEL = 0.3  # of the deepest line integral
_VOXELS = 160
_OVERHANG_MM = 100.0


class Cylinder(NamedTuple):
    centre_mm: Float[np.ndarray, " 2"]
    """x, y."""
    diameter_mm: float
    ends_mm: Float[np.ndarray, " 2"]


def _rays(geometry: Geometry, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In-plane rays to panel positions `u` [views, n], as unit normal n [views, n, 2] and d in n · x = d."""
    source, across, normal = (np.asarray(a, float).T[:, None, :2] for a in geometry.frame())
    sdd = np.asarray(geometry.source_to_detector, float)[:, None, None]
    side = (sdd * across - u[..., None] * normal) / np.hypot(sdd, u[..., None])
    return side, (side * source).sum(-1)


def middle_rows(lines: Float[np.ndarray, "views rows columns"]) -> tuple[slice, tuple[int, int]]:
    """Up to 8 rows at the middle of the shadow, and the shadow's first and last row."""
    depth = np.nan_to_num(lines).mean((0, 2))
    if depth.max() < 0.02:
        raise InputError("the scan shows no cylinder; check that the projections are not flat fields")
    first, last = np.flatnonzero(depth > depth.max() / 2)[[0, -1]].tolist()
    count = int(np.clip((last - first + 1) // 3, 1, 8))
    start = (first + last + 2 - count) // 2
    return slice(start, start + count), (first, last)


def locate(
    sinogram: Float[np.ndarray, "views columns"],
    geometry: Geometry,
    diameter_mm: float,
    rows: tuple[int, int],
) -> Cylinder:
    """Rays of one line integral all pass the centre at one distance, which fixes it by least squares."""
    level, u = _EDGE_LEVEL * np.percentile(sinogram, 99), np.asarray(geometry.pixel_offsets(1), float)
    view, column = np.nonzero(np.diff(sinogram > level, axis=1))
    if len(view) < 4:
        raise InputError("the cylinder's edges are not on the panel; scan a narrower one")
    before, after = sinogram[view, column], sinogram[view, column + 1]
    # Near the edge it is the square of the chord that is linear.
    fraction = (level**2 - np.maximum(before, 0) ** 2) / (
        np.maximum(after, 0) ** 2 - np.maximum(before, 0) ** 2
    )
    side, offset = _rays(geometry[view], (u[view, column] + fraction * geometry.pixel_size[1])[:, None])
    design = np.column_stack([side[:, 0], -np.sign(after - before)])
    solution = np.linalg.lstsq(design, offset[:, 0], rcond=1e-4)[0]
    scatter_mm = np.median(np.abs(design @ solution - offset[:, 0]))
    if scatter_mm > max(0.01 * diameter_mm, geometry.pixel_size[1]):
        raise InputError(
            "the shadows are not those of an upright cylinder; check the phantom, the angles and the offset"
        )
    if not 0.85 < 2 * solution[2] / diameter_mm < 1.03:
        raise InputError(
            f"the shadows are of a cylinder about {2.06 * solution[2]:.0f} mm wide, not {diameter_mm:g} mm; "
            "check the diameter"
        )
    v = (
        np.asarray(geometry.pixel_offsets(0), float).mean(0)[list(rows)]
        + np.array([-0.5, 0.5]) * geometry.pixel_size[0]
    )
    ends = v * np.mean(geometry.source_to_axis / geometry.source_to_detector) + np.mean(
        geometry.source_offset[:, 0]
    )
    ends += (
        np.array([-1, 1]) * min(_OVERHANG_MM, diameter_mm) * (np.array(rows) == [0, geometry.shape[0] - 1])
    )
    return Cylinder(solution[:2], diameter_mm, ends)


def passing_mm(
    cylinder: Cylinder, geometry: Geometry, rows: slice
) -> tuple[Float[np.ndarray, "views columns"], Float[np.ndarray, "views columns"]]:
    """How far each ray passes from the cylinder's axis, and its length per mm in the plane."""
    u, v = (np.asarray(geometry.pixel_offsets(axis), float) for axis in (1, 0))
    side, offset = _rays(geometry, u)
    slope = v[:, rows].mean(1, keepdims=True) / np.hypot(np.asarray(geometry.source_to_detector)[:, None], u)
    return np.abs(side @ cylinder.centre_mm - offset), np.sqrt(1 + slope**2)


def voxelise(cylinder: Cylinder) -> tuple[Float[np.ndarray, "1 y x"], Grid]:
    """The cylinder's volume fractions, in one slice as tall as it is."""
    size = cylinder.diameter_mm / (_VOXELS - 2)
    x, y = cylinder.centre_mm
    grid = Grid(
        (1, _VOXELS, _VOXELS), (float(np.ptp(cylinder.ends_mm)), size, size), (cylinder.ends_mm.mean(), y, x)
    )
    radius = np.hypot(grid.coordinates(1)[:, None] - y, grid.coordinates(2) - x)
    return np.clip((cylinder.diameter_mm / 2 - radius) / size + 0.5, 0, 1)[None], grid
