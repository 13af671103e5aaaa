"""The starting image: FDK of line integrals that are linearised for water."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, shrink
from jdcbct.forward.primary import water_equivalent_mm
from jdcbct.projection.fdk import fdk_part
from jdcbct.solver.backdrop import BeyondDomain
from jdcbct.solver.correction import corrected_lines
from jdcbct.solver.estimates.length import LitLength
from jdcbct.solver.metal import holds_metal
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import DataFit, Drift, Renewal, State
from jdcbct.solver.subsets import Subset, over_subsets


def filtered_back_projection(
    problem: Problem, scatter: Float[Array, "views r c"], lines_of: Callable[[Subset], Array]
) -> tuple[Float[Array, "z y x"], Float[Array, "views r c"]]:
    """FDK of `lines_of` each subset, confined to the support; and the measured signal at the nodes."""
    weights = problem.fdk_weights
    region = problem.region

    def add(image: Array, subset: Subset) -> tuple[Array, Array]:
        share = jnp.where(subset.real, take(weights.share, subset.views), 0)
        lines = problem.projections.lit_field.continued(lines_of(subset))
        image = fdk_part(
            lines, share, weights, region.domain, subset.geometry, problem.batches, region.reach_mm, image
        )
        return image, shrink(subset.signal, NODES)

    empty = jnp.zeros(region.domain.shape, jnp.float32)
    image, signal = over_subsets(problem, scatter, add, empty, scatter)
    return region.confine(problem.projections.sum_over_devices(image)), signal


def initial_state(problem: Problem, metal_over_bone: float) -> State:
    """The uncorrected image, with no scatter and no drift."""
    zeros = jnp.zeros((problem.geometry.views, *NODES), jnp.float32)

    def water_mm(subset: Subset) -> Array:
        lines = corrected_lines(subset.signal, jnp.float32(0), subset.open_signal, 0.0)
        return water_equivalent_mm(lines, problem.model)

    attenuation, signal = filtered_back_projection(problem, zeros, water_mm)
    attenuation = problem.region.in_view(attenuation)  # FDK leaves only haze outside
    state = State(
        red=jnp.zeros_like(attenuation),
        scatter=zeros,
        signal=signal,
        has_metal=holds_metal(attenuation, problem, metal_over_bone),
        drift=Drift(
            additive_level=jnp.float32(0),
            level_in_flat=jnp.float32(0),
            tube_moved=jnp.asarray(problem.exposure.is_measured),
            unseen_length_mm=jnp.float32(jnp.inf),
            scatter_spread=LitLength.of(problem, jnp.inf).scatter_spread,
        ),
        renewal=Renewal(change=jnp.float32(0), is_stale=jnp.zeros((), bool)),
        fit=DataFit(misfit=zeros, residual=jnp.float32(jnp.inf), subsets_done=jnp.int32(0)),
        memory=None,
        beyond_domain=BeyondDomain(),
    )
    return state.replace(red=state.model(problem).matter.red_from(attenuation))
