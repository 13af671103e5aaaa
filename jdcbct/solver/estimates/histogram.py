"""The evidence of the image: how an additive level would change the sharpness of its histogram.

A wrong level cups or caps the image. Matter comes in a few kinds, each about as dense in one place as in
another, so the right level gives the sharpest peaks. Only ratios of densities count, and no material's own.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, expand
from jdcbct.geometry.grid import Grid
from jdcbct.projection.fdk import fdk_part
from jdcbct.solver.estimates.consistency import Sample
from jdcbct.solver.outside.rim import distance_from_axis_mm
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State

_RESPONSE_CELLS = 48  # across the domain, for the image's smooth response to the level
_MOST_VOXELS_ACROSS = 128
_MOST_SLICES = 24
_MOST_VOXELS = 2**15
_EVEN = 0.06  # a voxel whose neighbours differ by a larger share lies on an edge
_SOLID_SHARE = 0.3  # of the densest voxel, or of bone if that is less
_BONE_ATTENUATION = 1.5
_BINS = 512
_BIN_WIDTH = 0.004  # in the logarithm of the density
_SMOOTHING = np.array([1, 4, 6, 4, 1], np.float32)


class EvenVoxels(NamedTuple):
    """Voxels from inside the solids that are in view. Each array has its mean removed."""

    log_density: Float[Array, " n"]
    response: Float[Array, " n"]
    """The share by which each grows with the level."""
    weight: Float[Array, " n"]
    """One for such a voxel, and zero for padding."""

    def sharpness(self, shading: Float[Array, " n"]) -> Float[Array, ""]:
        """The sum of the squares of the smoothed histogram, after each log density has grown by `shading`."""
        position = jnp.clip((self.log_density + shading) / _BIN_WIDTH + _BINS / 2, 0, _BINS - 2)
        lower_bin = position.astype(jnp.int32)
        in_upper = position % 1 * self.weight
        counts = jnp.zeros(_BINS, jnp.float32).at[lower_bin].add(self.weight - in_upper)
        counts = counts.at[lower_bin + 1].add(in_upper)
        return (jnp.convolve(counts, _SMOOTHING, precision="highest") ** 2).sum() + 1e-20


def even_voxels(problem: Problem, state: State, sample: Sample) -> EvenVoxels:
    attenuation = state.model(problem).matter.relative_attenuation(state.red)
    image, grid = _block_means(attenuation, problem.domain)
    image = _over_neighbours(image, 0.0, lax.add) / 9
    response = _response(problem, sample, grid)
    in_view = _in_view(problem, grid)
    densest = jnp.minimum(jnp.where(in_view, image, 0).max(), _BONE_ATTENUATION)
    is_solid = in_view & (image > _SOLID_SHARE * densest) & jnp.isfinite(response)
    spread = _over_neighbours(image, -np.inf, lax.max) - _over_neighbours(image, np.inf, lax.min)
    chosen, is_even = _thinned((is_solid & (spread < _EVEN * image)).ravel())

    def centred(volume: Array) -> Array:
        values = jnp.where(is_even, take(volume.ravel(), chosen), 0)
        return jnp.where(is_even, values - values.sum() / jnp.maximum(is_even.sum(dtype=jnp.float32), 1), 0)

    return EvenVoxels(centred(jnp.log(jnp.maximum(image, 1e-20))), centred(response), jnp.float32(is_even))


def _thinned(is_even: Bool[Array, " voxels"]) -> tuple[Array, Array]:
    """As many even voxels as a histogram needs, from all over the image; and which are not padding."""
    voxels = len(is_even)
    kept = min(voxels, _MOST_VOXELS)
    even_so_far = jnp.cumsum(is_even, dtype=jnp.int32)
    stride = -(-even_so_far[-1] // kept)
    rank = jnp.arange(kept, dtype=jnp.int32) * stride + 1
    chosen = jnp.minimum(jnp.searchsorted(even_so_far, rank), voxels - 1)
    return chosen, (rank <= even_so_far[-1]) & take(is_even, chosen)


def _block_means(image: Array, grid: Grid) -> tuple[Array, Grid]:
    """A few slices, in voxels that are not needlessly fine."""
    factor = max(1, min(grid.shape[1:]) // _MOST_VOXELS_ACROSS)
    block = (min(factor, grid.shape[0]), factor, factor)
    strides = (max(block[0], math.ceil(grid.shape[0] / _MOST_SLICES)), factor, factor)
    means = lax.reduce_window(image, 0.0, lax.add, block, strides, "VALID") / math.prod(block)
    size_mm = np.multiply(grid.voxel_size, strides)
    origin_mm = grid.origin + np.multiply(grid.voxel_size, np.subtract(block, 1)) / 2
    centre_mm = origin_mm + size_mm * np.subtract(means.shape, 1) / 2
    return means, Grid(means.shape, size_mm.tolist(), centre_mm.tolist())


def _over_neighbours(image: Array, start: float, combine: Any) -> Array:
    return lax.reduce_window(image, start, combine, (1, 3, 3), (1, 1, 1), "SAME")


def _response(problem: Problem, sample: Sample, grid: Grid) -> Float[Array, "z y x"]:
    """The share by which each voxel grows with the level: the ratio of two coarse reconstructions."""
    primary = sample.floored(sample.signal - sample.scatter)
    lines = jnp.log(sample.open_signal / primary)
    lines_per_level = 1 / primary - 1 / sample.open_signal
    both = jnp.where(sample.lit, jnp.stack([lines, lines_per_level]), 0)

    lattice = problem.geometry[sample.views].resampled(NODES)
    share = take(problem.fdk_weights.share, sample.views)
    cell_mm = (grid.voxel_size[0], grid.extent[1] / _RESPONSE_CELLS, grid.extent[2] / _RESPONSE_CELLS)
    cells = Grid((grid.shape[0], _RESPONSE_CELLS, _RESPONSE_CELLS), cell_mm, grid.center)

    def reconstructed(lines: Array) -> Array:
        return fdk_part(lines, share, problem.fdk_weights, cells, lattice, problem.batches)

    image, image_per_level = expand(lax.map(reconstructed, both), grid.shape[1:])
    return jnp.where(image > 0, image_per_level / image, jnp.nan)


def _in_view(problem: Problem, grid: Grid) -> Bool[Array, "z y x"]:
    """The voxels that stay in the lit rows all the way round, and clear of any truncation."""
    view = problem.geometry[0]
    radius_mm = distance_from_axis_mm(grid)
    above_source_mm = grid.coordinates(0)[:, None, None] - view.source_offset[0]
    on_panel_mm = above_source_mm * view.source_to_detector / (view.source_to_axis - radius_mm)
    on_panel_mm = on_panel_mm - view.detector_offset[0] + view.source_offset[0]
    half_height_mm = view.panel_size[0] / 2
    lowest_mm, highest_mm = jnp.clip(problem.model.source.field_mm[0], -half_height_mm, half_height_mm)
    in_rows = (on_panel_mm > lowest_mm) & (on_panel_mm < highest_mm)
    return in_rows & (radius_mm < problem.region.outside.rim.sound_radius_mm)
