"""What all iterative image updates share: compare each subset with the image, and move the image."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
from jdcbct.solver.state import DataFit, State, as_estimated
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


class Iterate(NamedTuple):
    """What changes from one subset to the next."""

    image: Any
    memory: Any


class _ViewRecords(NamedTuple):
    """An entry for each view."""

    misfit: Any
    scatter: Any
    squared_misfit: Any
    shadow_pixels: Any


def root_mean(squares: Array, count: Array) -> Float[Array, ""]:
    """The root of the squares' sum over the counts' sum, with a finite gradient at zero."""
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

    def relax(now: State, change: Array, constrain: Constrain) -> State:
        return now.replace(red=constrain(relaxed(now.red, change, step)))

    def visit(iterate: Iterate, subset: Subset, constrain: Constrain) -> tuple[Iterate, Comparison]:
        now = state.replace(red=iterate.image, memory=iterate.memory)
        found = compare(now, subset)
        change = found.change if found.summed else problem.projections.sum_over_devices(found.change)
        moved = (move or relax)(now, change, constrain)
        return Iterate(moved.red, moved.memory), found

    red, state = sweep_image(problem, state, step, prior, state.red, visit)
    return state.replace(red=red)


def relaxed(image: Array, change: Array, step: Schedule) -> Array:
    """The image moved by the step's relaxation times a change."""
    return voxelwise(lambda image, change: image + step.relaxation * change, image, change)


def sweep_image(
    problem: Problem,
    state: State,
    step: Schedule,
    prior: Prior,
    image: Float[Array, "z y x"],
    visit: Callable[[Iterate, Subset, Constrain], tuple[Iterate, Comparison]],
) -> tuple[Float[Array, "z y x"], State]:
    """The work of `sweep`, on an image of any quantity. It returns that image, and the state's new record."""

    def visit_and_record(iterate: Iterate, subset: Subset) -> tuple[Iterate, _ViewRecords]:
        def constrain(moved: Array) -> Array:
            # `Prior.after_subset` is promised the image before the move as `red`, in the same quantity.
            before = state.replace(red=iterate.image, memory=iterate.memory)
            moved = call_part("prior", moved.shape, prior.after_subset, moved, problem, before, step)
            return problem.region.confine(moved)

        moved, found = visit(iterate, subset, constrain)
        return moved, _records_of(found, subset, state)

    visits = step.visits(problem.projections.subsets)
    zeros = jnp.zeros(problem.geometry.views, jnp.float32)
    end, records = over_subsets(
        as_estimated(problem, state),
        state.scatter,
        visit_and_record,
        carry=Iterate(problem.region.confine(image), state.memory),
        by_view=_ViewRecords(state.fit.misfit, state.scatter, zeros, zeros),
        first=state.fit.subsets_done,
        count=visits,
    )
    residual = root_mean(records.squared_misfit, records.shadow_pixels)
    fit = DataFit(records.misfit, residual, state.fit.subsets_done + visits)
    return end.image, state.replace(memory=end.memory, scatter=records.scatter, fit=fit)


def _records_of(found: Comparison, subset: Subset, state: State) -> _ViewRecords:
    misfit = jnp.where(subset.valid, found.measured - found.predicted, 0).astype(jnp.float32)
    shadow = (subset.valid & (found.predicted > SHADOW)).astype(jnp.float32)
    return _ViewRecords(
        misfit=shrink(misfit, NODES),
        scatter=take(state.scatter, subset.views) if found.scatter is None else found.scatter,
        squared_misfit=(shadow * misfit**2).sum((1, 2)),
        shadow_pixels=shadow.sum((1, 2)),
    )
