"""Find an upright cylinder from its shadows, and give its chords and its scatter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import expand
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.scatter.monte_carlo import monte_carlo
from jdcbct.scatter.single import single_scatter
from jdcbct.scatter.smoothing import match_to_tally
from jdcbct.scatter.views import scatter_views

_EDGE_LEVEL = 0.3  # of the deepest line integral
_VOXELS = 160
_PHOTONS, _RAYS = 4e5, 512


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


def _middle_rows(lines: Float[np.ndarray, "views rows columns"]) -> tuple[slice, tuple[int, int]]:
    """Up to 8 rows at the middle of the shadow, and the shadow's first and last row."""
    depth = np.nan_to_num(lines).mean((0, 2))
    if depth.max() < 0.02:
        raise InputError("the scan shows no cylinder; check that the projections are not flat fields")
    first, last = np.flatnonzero(depth > depth.max() / 2)[[0, -1]].tolist()
    count = int(np.clip((last - first + 1) // 3, 1, 8))
    start = (first + last + 2 - count) // 2
    return slice(start, start + count), (first, last)


def _locate(
    sinogram: Float[np.ndarray, "views columns"], geometry: Geometry, diameter_mm: float
) -> np.ndarray:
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
    return solution[:2]


def find_cylinder(
    transmission: Float[np.ndarray, "views rows columns"],
    geometry: Geometry,
    diameter_mm: float,
    height_mm: float | None,
    overhang_mm: float,
) -> tuple[Cylinder, Bool[np.ndarray, " 2"], slice, Float[np.ndarray, "views columns"]]:
    """The cylinder, which of its ends are on the panel, its middle rows, and their mean transmission.

    NaN marks a pixel with no reading. An end that is off the panel is put `overhang_mm` past the beam.
    """
    rows, extent = _middle_rows(-np.log(transmission))
    known, columns = np.isfinite(transmission[:, rows]), np.arange(geometry.shape[1])
    middle = np.nansum(transmission[:, rows], 1) / np.maximum(known.sum(1), 1)
    both = zip(middle, known.any(1), strict=True)
    middle = np.array([np.interp(columns, columns[ok], row[ok]) if ok.any() else 1 + row for row, ok in both])
    centre_mm, outward = _locate(-np.log(middle), geometry, diameter_mm), np.array([-1, 1])
    v = np.mean(geometry.pixel_offsets(0), 0, float)[list(extent)] + outward * geometry.pixel_size[0] / 2
    ends = v * np.mean(geometry.source_to_axis / geometry.source_to_detector)
    lit = np.flatnonzero(np.isfinite(transmission).any((0, 2)))
    seen = np.array(extent) != lit[[0, -1]]
    ends += np.mean(geometry.source_offset[:, 0]) + outward * min(overhang_mm, diameter_mm) * ~seen
    if height_mm is not None:
        middle_mm = ends.mean() if seen[0] == seen[1] else (ends - outward * height_mm / 2)[seen][0]
        ends = middle_mm + outward * height_mm / 2
    return Cylinder(centre_mm, diameter_mm, ends), seen, rows, middle


def passing_mm(
    cylinder: Cylinder, geometry: Geometry, rows: slice
) -> tuple[Float[np.ndarray, "views columns"], Float[np.ndarray, "views columns"]]:
    """How far each ray passes from the cylinder's axis, and its length per mm in the plane."""
    u, v = (np.asarray(geometry.pixel_offsets(axis), float) for axis in (1, 0))
    side, offset = _rays(geometry, u)
    slope = v[:, rows].mean(1, keepdims=True) / np.hypot(np.asarray(geometry.source_to_detector)[:, None], u)
    return np.abs(side @ cylinder.centre_mm - offset), np.sqrt(1 + slope**2)


def _voxelise(cylinder: Cylinder) -> tuple[Float[np.ndarray, "1 y x"], Grid]:
    """The cylinder's volume fractions, in one slice as tall as it is."""
    size = cylinder.diameter_mm / (_VOXELS - 2)
    x, y = cylinder.centre_mm
    grid = Grid(
        (1, _VOXELS, _VOXELS), (float(np.ptp(cylinder.ends_mm)), size, size), (cylinder.ends_mm.mean(), y, x)
    )
    radius = np.hypot(grid.coordinates(1)[:, None] - y, grid.coordinates(2) - x)
    return np.clip((cylinder.diameter_mm / 2 - radius) / size + 0.5, 0, 1)[None], grid


def cylinder_scatter(
    geometry: Geometry,
    model: Model,
    cylinder: Cylinder,
    red: float,
    views: int,
    key: PRNGKeyArray,
    rows: slice = slice(None),
    effort: float = 1.0,
) -> Float[np.ndarray, "views rows columns"]:
    """All its scatter in some rows of every view, in the model's counts, simulated at a few `views`."""
    (fraction, grid), chosen = _voxelise(cylinder), scatter_views(geometry, views)
    scene = (np.float32(fraction * red), grid, geometry[np.asarray(chosen.views)], model, key)
    tally = monte_carlo(*scene, np.float32(effort * _PHOTONS))
    level = jnp.ones_like(tally.multiple) * tally.multiple.mean()
    multiple = jax.jit(match_to_tally)(level, tally.multiple, tally.multiple_error, chosen.modes)
    parts = (*single_scatter(*scene, int(effort * _RAYS)), multiple)
    total = sum(expand(np.asarray(part), geometry.shape)[:, rows] for part in parts)
    return np.maximum(np.tensordot(chosen.weights, total, 1), 0)
