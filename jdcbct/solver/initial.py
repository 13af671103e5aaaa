"""The starting image: FDK of line integrals linearised for water."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, shrink
from jdcbct.forward.primary import water_equivalent_mm
from jdcbct.projection.fdk import fdk_part
from jdcbct.solver.correction import corrected_lines
from jdcbct.solver.metal import holds_metal
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset, over_subsets


def filtered_back_projection(
    problem: Problem, scatter: Float[Array, "views r c"], lines_of: Callable[[Subset], Array]
) -> tuple[Float[Array, "z y x"], Float[Array, "views r c"]]:
    """FDK of `lines_of` each subset, confined to the support; also the measured signal at the nodes."""
    weights, region = problem.fdk_weights, problem.region

    def add(image: Array, subset: Subset) -> tuple[Array, Array]:
        share = jnp.where(subset.real, take(weights.share, subset.views), 0)
        lines = problem.projections.continue_past_field(lines_of(subset))
        image = fdk_part(
            lines, share, weights, region.domain, subset.geometry, problem.batches, region.reach_mm, image
        )
        return image, shrink(subset.signal, NODES)

    image, signal = over_subsets(problem, scatter, add, jnp.zeros(region.domain.shape, jnp.float32), scatter)
    return region.confine(problem.projections.sum_over_devices(image)), signal


def initial_state(problem: Problem, metal_over_bone: float) -> State:
    zeros = jnp.zeros((problem.geometry.views, *NODES), jnp.float32)

    def thickness(subset: Subset) -> Array:
        lines = corrected_lines(subset.signal, jnp.float32(0), subset.open_signal, 0.0)
        return water_equivalent_mm(lines, problem.model)

    image, signal = filtered_back_projection(problem, zeros, thickness)
    image = problem.region.in_view(image)  # FDK leaves only haze outside
    has_metal = holds_metal(image, problem, metal_over_bone)
    infinite = jnp.full((), jnp.inf, jnp.float32)
    state = State(image, zeros, signal, zeros, infinite, has_metal, jnp.zeros((), jnp.int32), infinite)
    state = state.replace(level=jnp.float32(0), tube_moved=jnp.zeros((), bool))
    return state.replace(red=state.model(problem).matter.red_from(image))
