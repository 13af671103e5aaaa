"""The default prior: edge-preserving smoothing, and the voxel means that are reported."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise
from jdcbct.forward.primary import open_beam_slopes
from jdcbct.projection.slabs import voxelwise
from jdcbct.solver.parts import Prior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State

_FLATTENING_NOISE = 0.025  # of water's attenuation


class HuberPrior(Prior):
    """At each subset every voxel is pulled toward its six neighbours, by their difference up to an edge's.

    An edge is a step above the image's expected noise. Steps are in attenuation relative to water.

    Args:
        strength: Scales the pull.
        finest_edge: Voxels and partial volumes leave about this error, so less noise counts for nothing.
        coarsest_edge: Larger steps are kept whatever the noise.
        metal_edge: The least edge if there is metal, whose steps and streaks are several times as large.
        pull_per_data: The pull, over the data's weight on one voxel.
        most_pull: Its upper bound; twice this is unstable.
        window_gain: The `pull_gain` that a plan gives its fine level, where two passes do the work of five.
        pull_gain: A further factor on the pull, from 1 up.
        pull_limit: A bound on the pull after all its factors.
    """

    any_grid: ClassVar[bool] = True
    strength: Any = 1.0
    finest_edge: Any = 0.01
    coarsest_edge: Any = 0.05
    metal_edge: Any = 0.04
    pull_per_data: Any = 0.35
    most_pull: Any = 0.04
    window_gain: Any = 1.8
    pull_gain: Any = eqx.field(default=1.0, kw_only=True)
    pull_limit: Any = eqx.field(default=1.0, kw_only=True)

    def after_subset(self, image: Array, problem: Problem, state: State, step: Schedule) -> Array:
        edge = jnp.minimum(jnp.hypot(_image_noise(problem), self.finest_edge), self.coarsest_edge)
        edge = jnp.where(state.has_metal, jnp.maximum(self.metal_edge, edge), edge)
        # In step with the data's weight on one voxel, so that sharpness does not depend on the object's size.
        data_weight = problem.projections.subset_size * problem.domain.voxel_size[2] / problem.region.width_mm
        pull = step.relaxation * self.strength * jnp.minimum(self.pull_per_data * data_weight, self.most_pull)
        pull = jnp.minimum(jnp.maximum(self.pull_gain, 1) * pull, self.pull_limit)
        edge, pull = materialise((edge, pull))
        return voxelwise(lambda moved, before: moved + pull * huber_descent(before, edge), image, state.red)

    def report(self, red: Array, problem: Problem) -> Array:
        # In a noisy scan the prior has already flattened the overshoot that the means are there to undo.
        overshoot = jnp.clip(2 - _image_noise(problem) / _FLATTENING_NOISE, 0, 1)
        return red + overshoot * (voxel_means(red, problem) - red)


def _image_noise(problem: Problem) -> Float[Array, ""]:
    """The noise of attenuation relative to water, about as FDK would show it."""
    water_per_voxel = open_beam_slopes(problem.model)[0] * problem.domain.voxel_size[2]
    return problem.noise.of_lines / (water_per_voxel * problem.geometry.views**0.5)


def _neighbours(padded: Array, axes: tuple[int, ...]) -> Iterator[Array]:
    """The two shifted copies along each of `axes`, of a volume padded by one along them."""
    inner_start = np.array([int(axis in axes) for axis in range(3)])
    inner_shape = padded.shape - 2 * inner_start
    for axis in axes:
        for shift in (-1, 1):
            start = inner_start + shift * (np.arange(3) == axis)
            yield lax.slice(padded, start.tolist(), (start + inner_shape).tolist())


def huber_descent(image: Float[Array, "a b c"], edge: Float[Array, ""]) -> Float[Array, "a b c"]:
    """Minus the gradient of a Huber potential, for an image that is not negative."""
    # A negative value marks the outside, which pulls on nothing.
    neighbours = _neighbours(materialise(jnp.pad(image, 1, constant_values=-1)), (0, 1, 2))
    pulls = [jnp.where(other < 0, 0, jnp.clip(other - image, -edge, edge)) for other in neighbours]
    return sum(pulls[1:], pulls[0])


def voxel_means(image: Float[Array, "z y x"], problem: Problem) -> Float[Array, "z y x"]:
    """Each voxel's mean of the function that the projector sees, which is linear between voxel centres.

    The values at the centres overshoot at every edge, to make up for that interpolation. The mean takes
    1/8 from each neighbour, less the blur that a pixel's own width has already made.
    """
    pixel_mm = problem.pixel_at_axis()
    for axis, voxel_mm in enumerate(problem.domain.voxel_size):
        padding = [(1, 1) if other == axis else (0, 0) for other in range(3)]
        below, above = _neighbours(jnp.pad(image, padding, "edge"), (axis,))
        share = jnp.maximum(1 / 8 - (pixel_mm[min(axis, 1)] / voxel_mm) ** 2 / 24, 0)
        image = materialise(image + share * (below + above - 2 * image))
    return image
