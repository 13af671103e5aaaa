"""FDK as an image update, and the scale on which the methods that yield attenuation are turned into RED."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.nodes import expand
from jdcbct.forward.primary import water_equivalent_mm
from jdcbct.solver.correction import corrected_lines
from jdcbct.solver.inputs.exposure import open_nodes
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.start import filtered_back_projection
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset

# The largest share of the measured signal that is taken for scatter, so that some primary always remains.
MOST_SCATTER = 0.95
# So many repeats of the multiplicative correction amount to subtracting the scatter.
_REPEATS_THAT_SUBTRACT = 400.0


def _effective_water_per_mm(problem: Problem, state: State) -> Float[Array, ""]:
    """The one attenuation coefficient of water that best fits the scan's mean view, by least squares."""
    primary = jnp.maximum(state.signal - state.scatter, (1 - MOST_SCATTER) * state.signal)
    open_signal = jnp.maximum(open_nodes(problem.model), 1e-20)
    lines_at_nodes = jnp.log(open_signal / jnp.maximum(primary, 1e-20)).mean(0)
    lines = jnp.maximum(expand(lines_at_nodes, problem.geometry.shape), 0)
    thickness_mm = water_equivalent_mm(lines, problem.model)
    return (lines * thickness_mm).sum() / (thickness_mm**2).sum()


def water_paths_mm(
    problem: Problem, state: State, subset: Subset, linearise: bool
) -> Float[Array, "n rows columns"]:
    """A subset's line integrals after scatter is subtracted, in mm of water.

    With `linearise` they are converted through the spectrum, which removes water's beam hardening.
    Without it they are divided by one attenuation coefficient.
    """
    scatter = jnp.minimum(subset.scatter, MOST_SCATTER * subset.signal)
    lines = corrected_lines(subset.signal, scatter, subset.open_signal, _REPEATS_THAT_SUBTRACT)
    if linearise:
        return water_equivalent_mm(lines, problem.model)
    return lines / _effective_water_per_mm(problem, state)


def filtered_state(problem: Problem, state: State, paths_of: Callable[[Subset], Array]) -> State:
    """The state with the FDK of `paths_of` as its image. FDK predicts no data, so it has no residual."""
    attenuation, _ = filtered_back_projection(problem, state.scatter, paths_of)
    red = state.model(problem).matter.red_from(attenuation)
    fit = dataclasses.replace(state.fit, residual=jnp.float32(jnp.nan))
    return state.replace(red=red, fit=fit)


class Fdk(ImageUpdate):
    """Subtract the scatter estimate and reconstruct anew."""

    linearise: bool = eqx.field(static=True, default=True)

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        def paths_mm(subset: Subset) -> Array:
            return water_paths_mm(problem, state, subset, self.linearise)

        return filtered_state(problem, state, paths_mm)
