"""What one iteration hands to the next."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jdcbct.physics.model import Model
from jdcbct.solver.backdrop import Backdrop
from jdcbct.solver.exposure import Exposure
from jdcbct.solver.problem import Problem


class State(eqx.Module):
    """What one iteration hands to the next. Signals are in the flat field's units, at 32 × 32 nodes.

    Attributes:
        red: Relative electron density, [z, y, x] on the problem's domain.
        scatter: The current estimate, [view, r, c].
        signal: The measured signal with the panel's effects removed, [view, r, c].
        misfit: Measured minus predicted line integrals, [view, r, c], when each view was last used.
        residual: The same as an RMS over the shadow's pixels.
        has_metal: Whether any image so far has held metal.
        subsets_done: How many subsets have been visited.
        scatter_change: The mean change of the last estimate, over the signal.
        memory: Whatever arrays the image update keeps between iterations.
        level: The additive level that has been found in every pixel.
        tube_moved: Whether a tube that seemed steady has been found not to be.
        backdrop: The coarse image of all the matter, once the domain is only a window on it.
    """

    red: Float[Any, "z y x"]
    scatter: Float[Any, "views r c"]
    signal: Float[Any, "views r c"]
    misfit: Float[Any, "views r c"]
    residual: Float[Any, ""]
    has_metal: Bool[Any, ""]
    subsets_done: Int[Any, ""]
    scatter_change: Float[Any, ""]
    memory: Any = None
    level: Any = 0.0
    tube_moved: Any = False
    backdrop: Backdrop | None = None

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
        moved = problem.exposure.moved | self.tube_moved
        return dataclasses.replace(problem.exposure, moved=moved, level=self.level)

    def model(self, problem: Problem) -> Model:
        """The problem's model, on the metal's curve if the image holds metal.

        Args:
            problem: The problem that this state is of.
        """
        matter = jax.tree.map(
            lambda a, b: jnp.where(self.has_metal, a, b), problem.metal, problem.model.matter
        )
        return dataclasses.replace(problem.model, matter=matter)
