"""What one iteration hands to the next."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jdcbct._compat.solver import ReleasedState, state_fields
from jdcbct.physics.model import Model
from jdcbct.solver.backdrop import BeyondDomain
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.problem import Problem


class Drift(eqx.Module):
    """What the drift stage has found."""

    additive_level: Any
    """What is added to every pixel, in the flat field's units."""
    level_in_flat: Any
    """How much of that the flat field holds too."""
    tube_moved: Any
    """Whether the tube's output is measured in the open beam, and not taken as stated or steady."""
    unseen_length_mm: Any
    """How far the body goes on past the rows, at each end. It is infinite if the body fills the beam."""
    scatter_spread: Any
    """The share by which the doubt about that length leaves the scatter in doubt."""


class Renewal(eqx.Module):
    """What the scatter stage keeps, to decide whether to estimate again."""

    change: Float[Any, ""]
    """The mean change of the last estimate, over the signal."""
    is_stale: Bool[Any, ""]
    """Whether there is no estimate yet, or the image that it came from has since proved wrong."""


class DataFit(eqx.Module):
    """What `sweep` records."""

    misfit: Float[Any, "views r c"]
    """Measured minus predicted line integrals at the nodes, when each view was last used."""
    residual: Any
    """The same as an RMS over the shadow's pixels."""
    subsets_done: Int[Any, ""]
    """How many subsets have been visited."""


class State(eqx.Module, ReleasedState):
    """What one iteration hands to the next. Signals are in the flat field's units, at 32 × 32 nodes.

    All parts read the first four fields. Each of the others belongs to one part.

    Args:
        red: Relative electron density, [z, y, x] on the problem's domain.
        scatter: The current estimate, [view, r, c].
        signal: The measured signal with the panel's effects removed, [view, r, c].
        has_metal: Whether any image so far has held metal.
        drift: The drift stage's: the `additive_level` in every pixel, whether the `tube_moved`, and more.
        renewal: The scatter stage's: the last estimate's mean `change`, and whether it `is_stale`.
        fit: `sweep`'s: the `misfit` of the line integrals, its RMS `residual`, and the `subsets_done`.
        memory: The image update's: whatever arrays its `start` sets, to keep between iterations.
        beyond_domain: The level's: the matter around the domain, if that is only a window.
        **released: New values for the read-only attributes, such as `level` and `residual`.
    """

    red: Float[Any, "z y x"]
    scatter: Float[Any, "views r c"]
    signal: Float[Any, "views r c"]
    has_metal: Bool[Any, ""]
    drift: Drift
    renewal: Renewal
    fit: DataFit
    memory: Any
    beyond_domain: BeyondDomain

    def __init__(
        self,
        *,
        red: Any,
        scatter: Any,
        signal: Any,
        has_metal: Any,
        drift: Drift,
        renewal: Renewal,
        fit: DataFit,
        memory: Any,
        beyond_domain: BeyondDomain,
        **released: Any,
    ):
        self.red = red
        self.scatter = scatter
        self.signal = signal
        self.has_metal = has_metal
        self.memory = memory
        records = {"drift": drift, "renewal": renewal, "fit": fit, "beyond_domain": beyond_domain}
        for name, record in state_fields(records, released).items():
            setattr(self, name, record)

    def replace(self, **changes: Any) -> State:
        """A copy with some fields changed.

        Args:
            **changes: The new values, by field.
        """
        return dataclasses.replace(self, **changes)

    def exposure(self, problem: Problem) -> Exposure:
        """The problem's exposure, with the drift that has been found.

        Args:
            problem: The problem that this state is of.
        """
        return dataclasses.replace(
            problem.exposure,
            is_measured=self.drift.tube_moved,
            additive_level=self.drift.additive_level,
            level_in_flat=self.drift.level_in_flat,
        )

    def model(self, problem: Problem) -> Model:
        """The problem's model, on the metal's curve if the image holds metal.

        Args:
            problem: The problem that this state is of.
        """

        def choose(with_metal: Any, without: Any) -> Any:
            return jnp.where(self.has_metal, with_metal, without)

        matter = jax.tree.map(choose, problem.metal, problem.model.matter)
        return dataclasses.replace(problem.model, matter=matter)


def as_estimated(problem: Problem, state: State) -> Problem:
    """The problem with all that the stages have found about its views. Parts read the views from it."""
    return dataclasses.replace(problem, exposure=state.exposure(problem))


def with_stale_scatter(state: State, is_stale: Any) -> State:
    """The state that asks the scatter stage for a new estimate, if `is_stale`."""
    renewal = Renewal(state.renewal.change, state.renewal.is_stale | is_stale)
    return state.replace(renewal=renewal)
