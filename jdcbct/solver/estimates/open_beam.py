"""The evidence of the open beam: how much brighter it is than the flat field and the scatter together.

A level or a longer body brightens it. So does the tube, so it counts only as far as the tube seems steady.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct.solver.estimates.consistency import Sample
from jdcbct.solver.estimates.length import LitLength
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.problem import Problem

STEADY_TUBE = 0.002  # the share by which the open beam may miss the model's, even with no scatter
_BEST_TUBE = 0.0005  # the least standard deviation of its output
_OPEN_SCATTER_ERROR = 0.04  # the same for the model's scatter there, as a share of it


def excess_in_open_beam(problem: Problem, exposure: Exposure, scatter: Array) -> Float[Array, " views"]:
    """The share by which the open beam is brighter than the flat field and the scatter together."""
    excess = exposure.open_ratio - 1 - exposure.in_open_beam(scatter, problem.model)
    return jnp.where(exposure.shows_open_beam.any(), excess, 0)


def _per_level(problem: Problem, exposure: Exposure) -> Float[Array, " views"]:
    """The share by which a unit level brightens the open beam."""
    return exposure.in_open_beam(jnp.ones_like(exposure.open_weight), problem.model)


def with_level(problem: Problem, exposure: Exposure, scatter: Array, level: Array) -> Exposure:
    """The exposure with this level. What the open beam does not show of it is in the flat field too."""
    if_not_in_flat = level * _per_level(problem, exposure)
    hidden = if_not_in_flat - excess_in_open_beam(problem, exposure, scatter)
    share = (hidden * if_not_in_flat).mean() / ((if_not_in_flat**2).mean() + STEADY_TUBE**2)
    return dataclasses.replace(exposure, additive_level=level, level_in_flat=level * jnp.clip(share, 0, 1))


class OpenBeam(NamedTuple):
    """Means beside the object, as shares of the flat field.

    Attributes:
        scatter: As the model has it.
        per_level: What a unit level adds.
        level: What the level that has been found so far adds.
        excess: The measured signal over the flat field and the scatter together.
        variance: Of that excess, in a sound scan whose tube is as steady as this one seems.
    """

    scatter: Float[Array, ""]
    per_level: Float[Array, ""]
    level: Float[Array, ""]
    excess: Float[Array, ""]
    variance: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, sample: Sample) -> OpenBeam:
        exposure = sample.exposure
        scatter = exposure.in_open_beam(sample.scatter, problem.model).mean()
        per_level = _per_level(problem, exposure).mean()
        excess = excess_in_open_beam(problem, exposure, sample.scatter)
        has_open_beam = jnp.float32(exposure.shows_open_beam) + 1e-9
        mean_excess = jnp.average(excess, weights=has_open_beam)
        over_views = jnp.average((excess - mean_excess) ** 2, weights=has_open_beam)
        variance = _BEST_TUBE**2 + over_views + (_OPEN_SCATTER_ERROR * scatter) ** 2
        return cls(scatter, per_level, exposure.additive_level * per_level, mean_excess, variance)

    def scatter_scale(self, length: LitLength) -> tuple[Array, Array]:
        """The factor on the scatter that the excess asks for, and its standard deviation."""
        least, most = length.scatter_range()
        # What no length can explain shows how far the tube is off.
        explained = jnp.clip(self.excess, (least - 1) * self.scatter, (most - 1) * self.scatter)
        error_variance = self.variance + self.level**2 + (self.excess - explained) ** 2
        spread = length.scatter_spread
        variance = spread**2 / (1 + (spread * self.scatter) ** 2 / error_variance)
        return 1 + variance * self.scatter * self.excess / error_variance, jnp.sqrt(variance)

    def agreement(self, level: Array, scatter_scale: Array, scatter_spread: Array) -> Array:
        """One where a level and a factor on the scatter explain the excess, falling to zero where not."""
        unexplained = self.excess - (scatter_scale - 1) * self.scatter - level * self.per_level
        variance = self.variance + (scatter_spread * self.scatter) ** 2
        return jnp.exp(-(unexplained**2) / (2 * variance))
