"""The additive level that dark drift and ghosting leave in one scan, found from the scan alone.

A wrong level bends the image into a bowl or a dome. Matter comes in a few kinds, each about as dense in one
place as in another, so the right level gives the histogram its sharpest peaks. Only ratios of densities
count: no material's own is used. Anatomy can mimic a faint bowl, so the level moves only on clear evidence.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jdcbct.forward.primary import open_beam_slopes
from jdcbct.geometry import Grid
from jdcbct.nodes import NODES, expand, shrink, spline_matrix
from jdcbct.projection.fdk import fdk_part
from jdcbct.solver.exposure import open_nodes
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State

_CELLS = 48  # across the field of view, for the image's smooth response to the level
_MOST_VOXELS = 128  # across it, for the histogram
_MOST_SLICES = 24
_MOST_VIEWS = 90
_BINS, _BIN = 512, 0.004  # in the logarithm of the density
_BOWLS = np.float32(np.sinh(np.linspace(-1, 1, 61) * 3) / np.sinh(3) * 0.08)  # RMS depths that are tried


def _block_means(image: Array, grid: Grid) -> tuple[Array, Grid]:
    factor = max(1, min(grid.shape[1:]) // _MOST_VOXELS)
    window = (min(factor, grid.shape[0]), factor, factor)
    means = lax.reduce_window(image, 0.0, lax.add, window, window, "VALID") / np.prod(window).item()
    size = np.multiply(grid.voxel_size, window)
    centre = np.subtract(grid.origin, np.divide(grid.voxel_size, 2)) + size * means.shape / 2
    return means, Grid(means.shape, size.tolist(), centre.tolist())


def _near(image: Array, start: float, combine: Any) -> Array:
    return lax.reduce_window(image, start, combine, (1, 3, 3), (1, 1, 1), "SAME")


def sharpness_by_level(problem: Problem, state: State) -> tuple[Float[Array, " k"], Float[Array, " k"], Array]:
    """Changes of the level, the sharpness of the histogram with each, and the number of voxels in it."""
    model, region = state.model(problem), problem.region
    image, grid = _block_means(model.matter.relative_attenuation(state.red), region.domain)
    views = np.arange(0, problem.geometry.views, -(-problem.geometry.views // _MOST_VIEWS))
    open_signal = jnp.maximum(open_nodes(model), 1e-20)
    signal = jnp.maximum(problem.exposure.corrected(state.signal, state.scatter, model), 1e-7 * open_signal)
    primary = jnp.maximum(signal - state.scatter, 0.1 * signal)
    lines = jnp.where(open_signal > 1e-20, -jnp.log(primary / open_signal), 0)
    per_level = jnp.where(lines > 0, 1 / primary - 1 / open_signal, 0)

    # Coarse images of the object, of its response to the level, and of what the image has yet to absorb.
    stride = -(-grid.shape[0] // _MOST_SLICES)
    slices = slice(stride // 2, None, stride)
    z = grid.coordinates(0)[slices]
    size = (stride * grid.voxel_size[0], *(extent / _CELLS for extent in grid.extent[1:]))
    coarse = Grid((len(z), _CELLS, _CELLS), size, (float(z.mean()), *grid.center[1:]))
    lattice, weights = problem.geometry[views].resampled(NODES), problem.fdk_weights
    share = weights.share[views] * (weights.share.sum() / weights.share[views].sum())
    blurred, response, missed = expand(
        lax.map(
            lambda each: fdk_part(each, share, weights, coarse, lattice),
            jnp.stack([lines, per_level, state.misfit])[:, views],
        ),
        grid.shape[1:],
    )
    image = _near(image[slices], 0.0, lax.add) / 9
    return image, blurred, response, missed, grid, z
