"""What all iterative image updates share: compare each subset with the image, and move the image."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, shrink
from jdcbct.projection.slabs import voxelwise
from jdcbct.solver.correction import SHADOW
from jdcbct.solver.parts import Prior, call_part
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset, over_subsets

Constrain = Callable[[Array], Array]


class Comparison(eqx.Module):
    """What one subset says of the image.

    Args:
        change: The change of the image that these views ask for, [z, y, x]. It is summed over devices, so
            it must be a sum over the views, not a mean.
        measured: Their corrected line integrals, [view, row, column].
        predicted: The image's line integrals.
        scatter: Their scatter at the nodes, from an update that estimates its own.
        summed: `change` already holds every device's views.
    """

    change: Any
    measured: Float[Array, "n rows columns"]
    predicted: Float[Array, "n rows columns"]
    scatter: Float[Array, "n r c"] | None = None
    summed: bool = eqx.field(static=True, default=False)


def root_mean(squares: Array, count: Array) -> Float[Array, ""]:
    """With a finite gradient at zero."""
    return jnp.sqrt(squares.sum() / jnp.maximum(count.sum(dtype=squares.dtype), 1) + 1e-30)


def sweep(
    problem: Problem,
    state: State,
    step: Schedule,
    prior: Prior,
    compare: Callable[[State, Subset], Comparison],
    move: Callable[[State, Any, Constrain], State] | None = None,
) -> State:
    """Visit one iteration's subsets, on all devices, and keep the record of the misfit.

    Args:
        problem: The scan.
        state: Only its `red` and `memory` change from subset to subset.
        step: This iteration's row of the schedule.
        prior: Acts after each subset.
        compare: `compare(state, subset)` gives a `Comparison`.
        move: `move(state, change, constrain)` gives the next state, whose image must have gone through
            `constrain`: the prior, positivity and the object's outline. By default the image moves by
            `step.relaxation` times the change.
    """

    def relax(state: State, change: Array, constrain: Constrain) -> State:
        return state.replace(
            red=constrain(voxelwise(lambda a, b: a + step.relaxation * b, state.red, change))
        )

    def visit(carry: tuple, subset: Subset) -> tuple[tuple, tuple]:
        now = state.replace(red=carry[0], memory=carry[1])

        def constrain(image: Array) -> Array:
            return problem.region.confine(
                call_part("prior", image.shape, prior.after_subset, image, problem, now, step)
            )

        found = compare(now, subset)
        change = found.change if found.summed else problem.projections.sum_over_devices(found.change)
        moved = (move or relax)(now, change, constrain)
        miss = jnp.where(subset.valid, found.measured - found.predicted, 0).astype(jnp.float32)
        shadow = (subset.valid & (found.predicted > SHADOW)).astype(jnp.float32)
        scatter = take(state.scatter, subset.views) if found.scatter is None else found.scatter
        by_view = shrink(miss, NODES), scatter, (shadow * miss**2).sum((1, 2)), shadow.sum((1, 2))
        return (moved.red, moved.memory), by_view

    visits, nothing = step.visits(problem.projections.subsets), jnp.zeros(problem.geometry.views, jnp.float32)
    (red, memory), (misfit, scatter, squares, pixels) = over_subsets(
        dataclasses.replace(problem, exposure=state.exposure(problem)),
        state.scatter,
        visit,
        (problem.region.confine(state.red), state.memory),
        (state.misfit, state.scatter, nothing, nothing),
        state.subsets_done,
        visits,
    )
    return state.replace(
        red=red,
        memory=memory,
        scatter=scatter,
        misfit=misfit,
        residual=root_mean(squares, pixels),
        subsets_done=state.subsets_done + visits,
    )
