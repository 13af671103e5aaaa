"""What drifts between scans, found from the scan alone: an additive level, and the tube's output.

Dark drift and ghosting leave the level. A wrong one bends the image into a bowl or a dome. Matter comes in a
few kinds, each about as dense in one place as in another, so the right one gives the histogram its sharpest
peaks. Only ratios of densities count: no material's own is used.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, expand
from jdcbct.geometry.grid import Grid
from jdcbct.projection.fdk import fdk_part
from jdcbct.solver.exposure import open_nodes
from jdcbct.solver.outside import is_truncated
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State

_CELLS = 48  # across the domain, for the image's smooth response to the level
_MOST_VOXELS = 128  # across it, for the histogram
_MOST_SLICES = 24
_MOST_VIEWS = 90
_FEWEST_VOXELS, _MOST_SAMPLES = 500, 2**15
_EVEN = 0.06  # a voxel whose neighbours differ by a larger share lies on an edge
_COARSE_EVIDENCE = 1.8  # a power; on the coarse level anatomy alone reaches 1.055
_BY_CHANCE = 4.2  # over the root of their number: how much sharper a few voxels can seem by chance
_STALE = 0.005  # a level that bends the image less hardly changes its scatter
_BINS, _BIN = 512, 0.004  # in the logarithm of the density
_KERNEL = np.array([1, 4, 6, 4, 1], np.float32)
_BOWLS = np.float32(np.sinh(np.linspace(-3, 3, 81)) / np.sinh(3) * 0.08)  # the RMS depths that are tried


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
        """The state with a new `level` and `tube_moved`.

        Args:
            problem: The scan.
            state: With an image that has settled on the current scatter and level.
        """
        exposure = state.exposure(problem)
        lift = exposure.lift(state.scatter + state.level, problem.model)
        unexplained = jnp.where(exposure.open_weight.any((1, 2)), jnp.abs(exposure.beside - 1 - lift), 0)
        moved = unexplained.mean() > 0.002 + self.tube_tolerance * jnp.abs(lift).mean()
        # A lost outline bends the image too.
        lost = problem.saturated | is_truncated(state.red, problem.region)
        level, depth = self._level(problem, state)
        level = jnp.where(lost, 0, level)
        # The scatter was simulated in an image that is about to change.
        step = jnp.abs(level - state.level)
        stale = jnp.where(
            (step > 0.05 * jnp.abs(level)) & (step * depth > _STALE), jnp.inf, state.scatter_change
        )
        return state.replace(level=level, tube_moved=state.tube_moved | moved, scatter_change=stale)

    def _level(self, problem: Problem, state: State) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The level, and the RMS share by which one unit of it bends the image."""
        shade, response, even = _sampled(*_shading(problem, state))
        weight = even.astype(jnp.float32)

        def centred(values: Array) -> Array:
            values = jnp.where(even, values, 0)
            return weight * (values - values.sum() / jnp.maximum(weight.sum(), 1))

        shade, response = centred(shade), centred(response)
        depth = jnp.sqrt((response**2).sum() / jnp.maximum(weight.sum(), 1)) + 1e-20

        def sharpness(level: Array) -> Array:
            position = jnp.clip((shade + (level - state.level) * response) / _BIN + _BINS / 2, 0, _BINS - 2)
            below, above = position.astype(jnp.int32), position % 1 * weight
            counts = jnp.zeros(_BINS, jnp.float32).at[below].add(weight - above).at[below + 1].add(above)
            return (jnp.convolve(counts, _KERNEL, precision="highest") ** 2).sum()

        widest = self.widest_level * problem.model.source.open_signal.max()
        levels = jnp.append(jnp.clip(state.level + _BOWLS / depth, -widest, widest), jnp.float32(0))
        sharp = lax.map(sharpness, levels)
        evidence = self.evidence ** (1 if problem.stored_open_signal is None else _COARSE_EVIDENCE)
        evidence = jnp.maximum(evidence, 1 + _BY_CHANCE / jnp.sqrt(weight.sum() + 1))
        clear = (sharp.max() > evidence * sharp[-1]) & (weight.sum() >= _FEWEST_VOXELS)
        # A weighted mean, not the best, keeps the level continuous in the data.
        share = (sharp / jnp.maximum(sharp.max(), 1e-20)) ** 400
        level = (share * levels).sum() / jnp.maximum(share.sum(), 1) + _unabsorbed(problem, state)
        return jnp.where(clear, jnp.clip(level, -widest, widest), 0), depth


def _sampled(shade: Array, response: Array, even: Array) -> tuple[Array, ...]:
    """No more of the even voxels than a histogram needs, from all over the image."""
    counted, samples = jnp.cumsum(even, dtype=jnp.int32), min(len(even), _MOST_SAMPLES)
    rank = jnp.arange(samples, dtype=jnp.int32) * -(-counted[-1] // samples) + 1
    chosen = jnp.minimum(jnp.searchsorted(counted, rank), len(even) - 1)
    return take(shade, chosen), take(response, chosen), (rank <= counted[-1]) & take(even, chosen)


def _unabsorbed(problem: Problem, state: State) -> Float[Array, ""]:
    """The part of a wrong level that no image takes up: what the darkest rays have beyond the prediction."""
    signal = state.exposure(problem).corrected(state.signal, state.scatter, problem.model)
    primary, open_signal = signal - state.scatter, open_nodes(problem.model)
    predicted = jnp.maximum(primary, 0.03 * jnp.abs(signal)) * jnp.exp(state.misfit)
    lit = open_signal > 0.01 * open_signal.max()
    weight = jnp.where(
        lit, (open_signal.max() / (predicted + 0.1 * state.scatter + 1e-6 * open_signal.max())) ** 2, 0
    )
    return (weight * (primary - predicted)).sum() / weight.sum()


def _block_means(image: Array, grid: Grid) -> tuple[Array, Grid]:
    """A few slices, in voxels that are not needlessly fine."""
    factor = max(1, min(grid.shape[1:]) // _MOST_VOXELS)
    window = (min(factor, grid.shape[0]), factor, factor)
    strides = (max(window[0], -(-grid.shape[0] // _MOST_SLICES)), factor, factor)
    means = lax.reduce_window(image, 0.0, lax.add, window, strides, "VALID") / np.prod(window).item()
    size = np.multiply(grid.voxel_size, strides)
    centre = (
        grid.origin
        + np.multiply(grid.voxel_size, np.subtract(window, 1)) / 2
        + size * np.subtract(means.shape, 1) / 2
    )
    return means, Grid(means.shape, size.tolist(), centre.tolist())


def _near(image: Array, start: float, combine: Any) -> Array:
    return lax.reduce_window(image, start, combine, (1, 3, 3), (1, 1, 1), "SAME")


def _response(problem: Problem, state: State, grid: Grid) -> Float[Array, "z y x"]:
    """The share by which each voxel grows with the level: the ratio of two coarse reconstructions."""
    views = np.arange(0, problem.geometry.views, -(-problem.geometry.views // _MOST_VIEWS))
    open_signal = open_nodes(problem.model)
    lit, open_signal = open_signal > 0.01 * open_signal.max(), jnp.maximum(open_signal, 1e-12)
    signal = state.exposure(problem).corrected(state.signal, state.scatter, problem.model)
    primary = jnp.maximum(signal - state.scatter, 0.2 * state.scatter + 1e-6 * open_signal)
    both = jnp.where(lit, jnp.stack([jnp.log(open_signal / primary), 1 / primary - 1 / open_signal]), 0)
    size = (grid.voxel_size[0], *(extent / _CELLS for extent in grid.extent[1:]))
    coarse, lattice = (
        Grid((grid.shape[0], _CELLS, _CELLS), size, grid.center),
        problem.geometry[views].resampled(NODES),
    )
    share = jnp.asarray(problem.fdk_weights.share)[views]
    images = lax.map(
        lambda each: fdk_part(each, share, problem.fdk_weights, coarse, lattice, problem.batches),
        both[:, views],
    )
    blurred, response = expand(images, grid.shape[1:])
    return jnp.where(blurred > 0, response / blurred, jnp.nan)


def _shading(
    problem: Problem, state: State
) -> tuple[Float[Array, " n"], Float[Array, " n"], Bool[Array, " n"]]:
    """Each voxel's logarithm, its response to the level, and whether it is inside a solid, in view."""
    region, view = problem.region, problem.geometry[0]
    image, grid = _block_means(state.model(problem).matter.relative_attenuation(state.red), region.domain)
    image, response = _near(image, 0.0, lax.add) / 9, _response(problem, state, grid)
    radius = jnp.hypot(grid.coordinates(2), grid.coordinates(1)[:, None])
    v = (grid.coordinates(0)[:, None, None] - view.source_offset[0]) * view.source_to_detector
    v = v / (view.source_to_axis - radius) - view.detector_offset[0] + view.source_offset[0]
    field = jnp.clip(problem.model.source.field_mm[0], -view.panel_size[0] / 2, view.panel_size[0] / 2)
    seen = (
        (v > field[0])
        & (v < field[1])
        & (radius < (jnp.inf if region.seen_mm is None else 0.9 * region.seen_mm))
    )
    solid = seen & (image > 0.3 * jnp.minimum(jnp.where(seen, image, 0).max(), 1.5)) & jnp.isfinite(response)
    even = solid & (_near(image, -np.inf, lax.max) - _near(image, np.inf, lax.min) < _EVEN * image)
    return jnp.log(jnp.where(even, image, 1)).ravel(), response.ravel(), even.ravel()
