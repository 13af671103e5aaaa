"""What drifts between scans, found from the scan alone: an additive level, and the tube's output.

Dark drift and ghosting add a level to every pixel. A wrong level cups or caps the image. Matter comes in a
few kinds, each about as dense in one place as in another, so the right level gives the image's histogram its
sharpest peaks. Only ratios of densities count: no material's own density is used.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, expand
from jdcbct.geometry.grid import Grid
from jdcbct.projection.fdk import fdk_part
from jdcbct.solver.inputs.exposure import open_nodes
from jdcbct.solver.outside.rim import distance_from_axis_mm
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import Drift, State, with_stale_scatter

_RESPONSE_CELLS = 48  # across the domain, for the image's smooth response to the level
_RESPONSE_VIEWS = 90
_MOST_VOXELS_ACROSS = 128
_MOST_SLICES = 24
_FEWEST_SAMPLES = 500
_MOST_SAMPLES = 2**15
_LIT_SHARE = 0.01  # of the brightest open signal
_EVEN = 0.06  # a voxel whose neighbours differ by a larger share lies on an edge
_SOLID_SHARE = 0.3  # of the densest voxel, or of bone if that is less
_BONE_ATTENUATION = 1.5
_BY_CHANCE = 4.2  # over the root of their number: how much sharper a few voxels can seem by chance
_STEADY_TUBE = 0.002  # the share by which the open beam may miss the model's, even with no scatter
_NEW_LEVEL = 0.05  # a level that changes by a smaller share is the same one
_STALE_CUPPING = 0.005  # a level that cups the image less hardly changes its scatter
_BINS = 512
_BIN_WIDTH = 0.004  # in the logarithm of the density
_SMOOTHING = np.array([1, 4, 6, 4, 1], np.float32)
_TRIAL_CUPPING = np.float32(np.sinh(np.linspace(-3, 3, 81)) / np.sinh(3) * 0.08)  # RMS, closest near zero
_SOFT_MAXIMUM = 400  # a power of the sharpness


class _Samples(NamedTuple):
    """Voxels for the histogram."""

    log_density: Float[Array, " n"]
    response: Float[Array, " n"]
    """The share by which each grows with the level."""
    is_even: Bool[Array, " n"]
    """Whether it is inside a solid, in view. The others do not count."""


class DriftFit(eqx.Module):
    """Fits the additive level, and the output of a tube that seemed steady, where the evidence is clear.

    Args:
        evidence: The factor by which a level must sharpen the image's histogram. Anatomy alone reaches 1.03.
        widest_level: The largest level, as a share of the brightest open signal.
        tube_tolerance: The share of the scatter beside the object that the model may miss.
    """

    evidence: Any = 1.05
    widest_level: Any = 0.06
    tube_tolerance: Any = 0.25

    def __call__(self, problem: Problem, state: State) -> State:
        """The state with a new `drift`.

        Args:
            problem: The scan.
            state: With an image that has settled on the current scatter and level.
        """
        level, cupping_per_level = self._additive_level(problem, state)
        # A lost outline cups the image too.
        outline_is_lost = problem.saturated | problem.region.truncates(state.red)
        level = jnp.where(outline_is_lost, 0, level)
        tube_moved = state.drift.tube_moved | self._tube_moved(problem, state)
        # The scatter was simulated in an image that is about to change.
        change = jnp.abs(level - state.drift.additive_level)
        is_stale = (change > _NEW_LEVEL * jnp.abs(level)) & (change * cupping_per_level > _STALE_CUPPING)
        return with_stale_scatter(state.replace(drift=Drift(level, tube_moved)), is_stale)

    def _tube_moved(self, problem: Problem, state: State) -> Bool[Array, ""]:
        """Whether the open beam differs from the flat field by more than the scatter there explains."""
        exposure = state.exposure(problem)
        stray = exposure.in_open_beam(state.scatter + state.drift.additive_level, problem.model)
        has_open_beam = exposure.open_weight.any((1, 2))
        unexplained = jnp.where(has_open_beam, jnp.abs(exposure.open_ratio - 1 - stray), 0)
        return unexplained.mean() > _STEADY_TUBE + self.tube_tolerance * jnp.abs(stray).mean()

    def _additive_level(self, problem: Problem, state: State) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The level, and the RMS share by which one unit of it cups the image."""
        samples = _thinned(_all_samples(problem, state))
        weight = samples.is_even.astype(jnp.float32)
        count = weight.sum()
        current = state.drift.additive_level

        def centred(values: Array) -> Array:
            values = jnp.where(samples.is_even, values, 0)
            return weight * (values - values.sum() / jnp.maximum(count, 1))

        log_density = centred(samples.log_density)
        response = centred(samples.response)
        cupping_per_level = jnp.sqrt((response**2).sum() / jnp.maximum(count, 1)) + 1e-20

        widest = self.widest_level * problem.model.source.open_signal.max()
        trials = jnp.clip(current + _TRIAL_CUPPING / cupping_per_level, -widest, widest)
        trials = jnp.append(trials, jnp.float32(0))
        sharpness = lax.map(
            lambda trial: _sharpness(log_density + (trial - current) * response, weight), trials
        )

        needed = jnp.maximum(self.evidence, 1 + _BY_CHANCE / jnp.sqrt(count + 1))
        is_clear = (sharpness.max() > needed * sharpness[-1]) & (count >= _FEWEST_SAMPLES)
        # A weighted mean, not the best, keeps the level continuous in the data.
        share = (sharpness / jnp.maximum(sharpness.max(), 1e-20)) ** _SOFT_MAXIMUM
        level = (share * trials).sum() / jnp.maximum(share.sum(), 1) + _unabsorbed(problem, state)
        return jnp.where(is_clear, jnp.clip(level, -widest, widest), 0), cupping_per_level


def _sharpness(log_density: Float[Array, " n"], weight: Float[Array, " n"]) -> Float[Array, ""]:
    """The sum of the squares of the smoothed histogram."""
    position = jnp.clip(log_density / _BIN_WIDTH + _BINS / 2, 0, _BINS - 2)
    lower_bin = position.astype(jnp.int32)
    in_upper = position % 1 * weight
    counts = jnp.zeros(_BINS, jnp.float32).at[lower_bin].add(weight - in_upper)
    counts = counts.at[lower_bin + 1].add(in_upper)
    return (jnp.convolve(counts, _SMOOTHING, precision="highest") ** 2).sum()


def _thinned(samples: _Samples) -> _Samples:
    """No more of the even voxels than a histogram needs, from all over the image."""
    voxels = len(samples.is_even)
    kept = min(voxels, _MOST_SAMPLES)
    even_so_far = jnp.cumsum(samples.is_even, dtype=jnp.int32)
    stride = -(-even_so_far[-1] // kept)
    rank = jnp.arange(kept, dtype=jnp.int32) * stride + 1
    chosen = jnp.minimum(jnp.searchsorted(even_so_far, rank), voxels - 1)
    is_even = (rank <= even_so_far[-1]) & take(samples.is_even, chosen)
    return _Samples(take(samples.log_density, chosen), take(samples.response, chosen), is_even)


def _unabsorbed(problem: Problem, state: State) -> Float[Array, ""]:
    """The part of a wrong level that no image takes up: what the darkest rays have beyond the prediction."""
    signal = state.exposure(problem).corrected(state.signal, state.scatter, problem.model)
    primary = signal - state.scatter
    predicted = jnp.maximum(primary, 0.03 * jnp.abs(signal)) * jnp.exp(state.fit.misfit)
    open_signal = open_nodes(problem.model)
    brightest = open_signal.max()
    darkness = brightest / (predicted + 0.1 * state.scatter + 1e-6 * brightest)
    weight = jnp.where(open_signal > _LIT_SHARE * brightest, darkness**2, 0)
    return (weight * (primary - predicted)).sum() / weight.sum()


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


def _response(problem: Problem, state: State, grid: Grid) -> Float[Array, "z y x"]:
    """The share by which each voxel grows with the level: the ratio of two coarse reconstructions."""
    open_signal = open_nodes(problem.model)
    lit = open_signal > _LIT_SHARE * open_signal.max()
    open_signal = jnp.maximum(open_signal, 1e-12)
    signal = state.exposure(problem).corrected(state.signal, state.scatter, problem.model)
    primary = jnp.maximum(signal - state.scatter, 0.2 * state.scatter + 1e-6 * open_signal)
    lines = jnp.log(open_signal / primary)
    lines_per_level = 1 / primary - 1 / open_signal
    both = jnp.where(lit, jnp.stack([lines, lines_per_level]), 0)

    views = np.arange(0, problem.geometry.views, math.ceil(problem.geometry.views / _RESPONSE_VIEWS))
    lattice = problem.geometry[views].resampled(NODES)
    share = jnp.asarray(problem.fdk_weights.share)[views]
    cell_mm = (grid.voxel_size[0], grid.extent[1] / _RESPONSE_CELLS, grid.extent[2] / _RESPONSE_CELLS)
    cells = Grid((grid.shape[0], _RESPONSE_CELLS, _RESPONSE_CELLS), cell_mm, grid.center)

    def reconstructed(lines: Array) -> Array:
        return fdk_part(lines, share, problem.fdk_weights, cells, lattice, problem.batches)

    image, image_per_level = expand(lax.map(reconstructed, both[:, views]), grid.shape[1:])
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


def _all_samples(problem: Problem, state: State) -> _Samples:
    attenuation = state.model(problem).matter.relative_attenuation(state.red)
    image, grid = _block_means(attenuation, problem.domain)
    image = _over_neighbours(image, 0.0, lax.add) / 9
    response = _response(problem, state, grid)
    in_view = _in_view(problem, grid)
    densest = jnp.minimum(jnp.where(in_view, image, 0).max(), _BONE_ATTENUATION)
    is_solid = in_view & (image > _SOLID_SHARE * densest) & jnp.isfinite(response)
    spread = _over_neighbours(image, -np.inf, lax.max) - _over_neighbours(image, np.inf, lax.min)
    is_even = is_solid & (spread < _EVEN * image)
    return _Samples(jnp.log(jnp.where(is_even, image, 1)).ravel(), response.ravel(), is_even.ravel())
