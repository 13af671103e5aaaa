"""FDK as an image update, and the scale on which the methods that yield attenuation are turned into RED."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.nodes import expand
from jdcbct.forward.primary import water_equivalent_mm
from jdcbct.solver.correction import corrected_lines
from jdcbct.solver.exposure import open_nodes
from jdcbct.solver.initial import filtered_back_projection
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset

MOST_SCATTER = 0.95  # of the measured signal
_SUBTRACTION = 400.0  # repeats of the multiplicative correction that amount to subtracting


def _effective_water_per_mm(problem: Problem, state: State) -> Float[Array, ""]:
    """The one attenuation of water that best explains the scan's mean view."""
    primary = jnp.maximum(state.signal - state.scatter, (1 - MOST_SCATTER) * state.signal)
    lines = jnp.log(jnp.maximum(open_nodes(problem.model), 1e-20) / jnp.maximum(primary, 1e-20)).mean(0)
    lines = jnp.maximum(expand(lines, problem.geometry.shape), 0)
    thickness = water_equivalent_mm(lines, problem.model)
    return (lines * thickness).sum() / (thickness**2).sum()


def water_paths_mm(
    problem: Problem, state: State, subset: Subset, linearise: bool
) -> Float[Array, "n rows columns"]:
    """Line integrals less scatter, in mm of water: through the spectrum, or else by one factor."""
    scatter = jnp.minimum(subset.scatter, MOST_SCATTER * subset.signal)
    lines = corrected_lines(subset.signal, scatter, subset.open_signal, _SUBTRACTION)
    if linearise:
        return water_equivalent_mm(lines, problem.model)
    return lines / _effective_water_per_mm(problem, state)


def filtered_state(problem: Problem, state: State, paths_of: Callable[[Subset], Array]) -> State:
    """The state with the FDK of `paths_of` as its image. FDK predicts no data, so it has no residual."""
    image, _ = filtered_back_projection(problem, state.scatter, paths_of)
    red = state.model(problem).matter.red_from(image)
    return state.replace(red=red, residual=jnp.float32(jnp.nan))


class Fdk(ImageUpdate):
    """Subtract the scatter estimate and reconstruct anew."""

    linearise: bool = eqx.field(static=True, default=True)

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        return filtered_state(
            problem, state, lambda subset: water_paths_mm(problem, state, subset, self.linearise)
        )
