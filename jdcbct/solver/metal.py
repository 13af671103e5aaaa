"""Whether the image holds metal, which puts the curve's last segment on titanium."""

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State, with_stale_scatter

_FEWEST_VOXELS = 8  # so that one bad pixel does not make metal


def holds_metal(image: Float[Array, "z y x"], problem: Problem, metal_over_bone: float) -> Bool[Array, ""]:
    """Whether an image of attenuation relative to water has voxels far denser than the curve's last knot."""
    last_knot = problem.model.matter.channel_values[0, -1]
    return (image > metal_over_bone * last_knot).sum() >= _FEWEST_VOXELS


class MetalSearch(eqx.Module):
    """Scatter fills a metal's shadow, so the metal may show only once the scatter has been removed."""

    metal_over_bone: float = eqx.field(static=True)

    def __call__(self, problem: Problem, state: State) -> State:
        """The state on the metal's curve, if its image is the first to hold metal. Attenuation is kept."""
        image = problem.model.matter.relative_attenuation(state.red)
        is_first = ~state.has_metal & holds_metal(
            problem.region.in_view(image), problem, self.metal_over_bone
        )
        red = lax.cond(is_first, lambda: problem.metal.red_from(image), lambda: state.red)
        state = state.replace(red=red, has_metal=state.has_metal | is_first)
        return with_stale_scatter(state, is_first)
