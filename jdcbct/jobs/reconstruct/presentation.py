"""What a user may ask of the image's look: thicker slices, and less noise.

Both are applied to the finished image, after its checks.
"""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct.data.result import Result
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry

_WIDEST_SMOOTHING_VOXELS = 10
_GUIDE_VOXELS = 1.0  # edges are looked for in the image smoothed by this, so that noise is not taken for one
_FAINTEST_EDGE_RED = 0.01  # a step between two voxels of that guide
_EDGE_OVER_NOISE = 3.0
_MATTER_RED = 0.2
_STABLE_FLOW = 0.25  # the sum over the axes of the share of a difference that moves in one step


def thin_slices(grid: Grid, geometry: Geometry) -> Grid:
    """The grid to solve on: each slice is divided until it is about as thin as a voxel or a row is wide.

    A thicker voxel would be fitted to only some of the rows that cross it, and to matter that varies in it.
    """
    thinnest_mm = max(*grid.voxel_size[1:], float(geometry.pixel_at_axis[0]))
    parts = max(round(grid.voxel_size[0] / thinnest_mm), 1)
    shape = (parts * grid.shape[0], *grid.shape[1:])
    return Grid(shape, (grid.voxel_size[0] / parts, *grid.voxel_size[1:]), grid.center)


def require_smoothing(smoothing_mm: float, grid: Grid) -> None:
    if not (isinstance(smoothing_mm, Real) and smoothing_mm >= 0):
        raise InputError(f"the smoothing must be a width in mm, or 0 for none, not {smoothing_mm!r}")
    voxel_mm = max(grid.voxel_size[1:])
    if smoothing_mm > _WIDEST_SMOOTHING_VOXELS * voxel_mm:
        raise InputError(
            f"the smoothing must be at most {_WIDEST_SMOOTHING_VOXELS} voxels of {voxel_mm:g} mm, not "
            f"{smoothing_mm:g} mm; for more, use larger voxels"
        )


def presented(result: Result, grid: Grid, smoothing_mm: float) -> Result:
    """A result on the `thin_slices` of a grid, smoothed, and averaged into that grid's slices."""

    def in_slices(image: np.ndarray, combine: Callable) -> np.ndarray:
        if image.shape == grid.shape:
            return image
        return combine(image.reshape(grid.shape[0], -1, *grid.shape[1:]), axis=1)

    assert result.uncorrected is not None and result.determined is not None
    return dataclasses.replace(
        result,
        red=in_slices(smoothed(result.red, result.grid, smoothing_mm), np.mean),
        grid=grid,
        uncorrected=in_slices(result.uncorrected, np.mean),
        determined=in_slices(result.determined, np.min),
        settings=result.settings | {"smoothing_mm": float(smoothing_mm)},
    )


def smoothed(red: Float[np.ndarray, "z y x"], grid: Grid, sigma_mm: float) -> Float[np.ndarray, "z y x"]:
    """A Gaussian blur of `sigma_mm` that does not cross edges. It is a diffusion, so it loses no matter."""
    if not sigma_mm:
        return red
    flows = sigma_mm**2 / (2 * np.square(grid.voxel_size))
    steps = math.ceil(flows.sum() / _STABLE_FLOW)
    guide = ndimage.gaussian_filter(red, _GUIDE_VOXELS)
    differences = np.abs(np.diff(guide))[guide[..., 1:] > _MATTER_RED]
    noise_red = float(np.median(differences)) if differences.size else 0.0
    edge_red = max(_FAINTEST_EDGE_RED, _EDGE_OVER_NOISE * noise_red)
    return np.array(_diffused(red, guide, np.float32(flows / steps), np.float32(edge_red), steps))


@jax.jit
def _diffused(red: Array, guide: Array, flows: Float[Array, " 3"], edge_red: Array, steps: Array) -> Array:
    conductances = [
        flows[axis] * jnp.exp(-((jnp.diff(guide, axis=axis) / edge_red) ** 2)) for axis in range(3)
    ]

    def advance(_: Array, image: Array) -> Array:
        change = jnp.zeros_like(image)
        for axis, conductance in enumerate(conductances):
            closed_ends = [(int(other == axis),) * 2 for other in range(3)]
            change += jnp.diff(jnp.pad(conductance * jnp.diff(image, axis=axis), closed_ends), axis=axis)
        return image + change

    return lax.fori_loop(0, steps, advance, red)
