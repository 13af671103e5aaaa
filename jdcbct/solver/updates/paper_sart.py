"""The paper's image update: SART on the linearised polychromatic equations, segment by segment."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import dot
from jdcbct.forward.primary import attenuate
from jdcbct.physics.matter import Matter
from jdcbct.projection.projector import backproject, project
from jdcbct.projection.slabs import voxelwise
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset
from jdcbct.solver.sweep import Comparison, Constrain, sweep


def linearise(
    matter: Matter, channel_slopes: Float[Array, "channels *rays"]
) -> Float[Array, "segments *rays"]:
    """aᵢ = dP/dRED: the change of a line integral P for each mm of ray in segment i (equation 20)."""
    return jnp.tensordot(matter.segment_slopes().T, channel_slopes, 1, precision="highest")


def ray_steps(
    misfit: Float[Array, "*rays"],
    slopes: Float[Array, "segments *rays"],
    lengths_mm: Float[Array, "segments *rays"],
    voxel_mm: float,
) -> Float[Array, "*rays"]:
    """A ray's misfit over the squared norm of its slope, ΔP / Σₖ aₖ² Afₖ (equation 22a)."""
    # A ray that only grazes the support counts as one voxel long.
    return misfit / ((slopes**2 * lengths_mm).sum(0) + slopes[0] ** 2 * voxel_mm)


def mean_over_rays(
    total: Float[Array, "*voxels"], coverage: Float[Array, "*voxels"], least: Any
) -> Float[Array, "*voxels"]:
    """Aᵀx / Aᵀ1, so that a voxel's weights sum to one, unless the rays barely touch it (equation 22b)."""
    return total / jnp.maximum(coverage, least * coverage.max())


class PaperSart(ImageUpdate):
    """The paper's update: a voxel of segment i moves by Aᵀ[aᵢ · ΔP / Σₖ aₖ² Afₖ] / Aᵀ1, with aᵢ = dP/dRED.

    Args:
        starved_weight: The weight of a ray whose estimated scatter exceeds its signal.
        least_coverage: Aᵀ1 counts as at least this share of its greatest value.
    """

    starved_weight: Any = 0.1
    least_coverage: Any = 0.1

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        model = state.model(problem)
        matter = model.matter
        domain = problem.domain

        def channels_and_segments(red: Array, support: Array) -> Array:
            segments = range(len(matter.red) - 1)
            members = [support & (matter.segment_of(red) == segment) for segment in segments]
            return jnp.concatenate([matter.channels(red), jnp.stack(members).astype(jnp.float32)])

        def compare(now: State, subset: Subset) -> Comparison:
            volumes = voxelwise(channels_and_segments, now.red, problem.region.support())
            projected = project(volumes, domain, subset.geometry, problem.region.radius_mm, problem.batches)
            paths_mm, segment_lengths_mm = jnp.split(projected, [len(matter.channel_values)])
            predicted, channel_slopes = attenuate(paths_mm, model)
            measured = subset.lines(step.corrections)
            slopes = linearise(matter, channel_slopes)
            steps = ray_steps(measured - predicted, slopes, segment_lengths_mm, domain.voxel_size[2])
            steps = jnp.where(subset.scatter < subset.signal, steps, self.starved_weight * steps)
            steps = jnp.where(subset.valid, subset.weight * steps, 0)
            ones = jnp.broadcast_to(subset.real[:, None, None], steps.shape).astype(jnp.float32)
            rays = jnp.concatenate([channel_slopes * steps, ones[None]])
            sums = backproject(rays, domain, subset.geometry, problem.batches)
            return Comparison(sums, measured, predicted)

        def advance(red: Array, sums: Array) -> Array:
            total = dot(sums[:-1], matter.slopes_at(red))
            return red + step.relaxation * mean_over_rays(total, sums[-1], self.least_coverage)

        def move(now: State, sums: Array, constrain: Constrain) -> State:
            return now.replace(red=constrain(voxelwise(advance, now.red, sums)))

        return sweep(problem, state, step, prior, compare, move)
