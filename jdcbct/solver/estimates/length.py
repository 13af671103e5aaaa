"""How far a body goes on past the stored rows, in a beam that is taller than they are."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct.solver.problem import Problem

_OUTWARD = np.array([-1, 1], np.float32)
_SCATTER_POWER = 0.7  # scatter grows about as this power of the lit length
_UNLIT_MM = 20.0  # matter past the beam scatters about as much as this length within it would
_SCATTER_SPREAD = 0.2  # the share by which the scatter is in doubt if the rows show none of the lit body


def lit_past_rows_mm(problem: Problem) -> Float[Array, " 2"]:
    """How far the beam goes on below and above the stored rows, at the axis."""
    geometry = problem.geometry
    past_panel_mm = _OUTWARD * problem.model.source.field_mm[0] - geometry.panel_size[0] / 2
    return jnp.maximum(past_panel_mm, 0) * geometry.scale_at_axis


def overhang_past_domain_mm(problem: Problem, unseen_mm: Any, past_beam_mm: Any) -> Float[Array, " 2"]:
    """How far the image's two end slices go on: for the fitted length, but at most so far past the beam."""
    # Both lengths count from the ends of the rows' cone, which the domain's may lie beyond.
    spare_mm = _OUTWARD * (np.float32(problem.domain.ends[0]) - problem.region.box_mm[0])
    return jnp.minimum(lit_past_rows_mm(problem) + past_beam_mm, unseen_mm) - spare_mm


class LitLength(NamedTuple):
    """Half the length of the body that scatters, in mm.

    Attributes:
        shown_mm: The part that the rows show.
        current_mm: As the scatter was last estimated.
        longest_mm: If the body fills the beam.
    """

    shown_mm: Float[Array, ""]
    current_mm: Float[Array, ""]
    longest_mm: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, unseen_mm: Any) -> LitLength:
        shown_mm = jnp.diff(problem.region.box_mm[0])[0] / 2
        lit_mm = jnp.where(jnp.isinf(problem.region.heights_mm), lit_past_rows_mm(problem), 0).mean()
        most_mm = lit_mm + jnp.minimum(lit_mm, _UNLIT_MM)
        return cls(shown_mm, shown_mm + jnp.minimum(unseen_mm, most_mm), shown_mm + most_mm)

    @property
    def scatter_spread(self) -> Float[Array, ""]:
        """The share by which the scatter is in doubt. It is zero if the rows show all that is lit."""
        return _SCATTER_SPREAD * (1 - self.shown_mm / self.longest_mm)

    def scatter_range(self) -> tuple[Array, Array]:
        """The factors on the current scatter that the shortest and the longest body would give."""
        least = (self.shown_mm / self.current_mm) ** _SCATTER_POWER
        most = (self.longest_mm / self.current_mm) ** _SCATTER_POWER
        return least, most

    def for_scatter_times(self, factor: Array) -> Float[Array, ""]:
        """The unseen length that multiplies the scatter by a factor; infinite if the body fills the beam."""
        length_mm = self.current_mm * factor ** (1 / _SCATTER_POWER)
        return jnp.where(length_mm < 0.98 * self.longest_mm, length_mm - self.shown_mm, jnp.inf)
