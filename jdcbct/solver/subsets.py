"""The one way in which the views, subset by subset, reach whatever needs them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.fusion import materialise, take
from jdcbct._util.nodes import expand
from jdcbct.forward.counts import restore
from jdcbct.forward.masks import fill_masked
from jdcbct.geometry.views import Geometry
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.solver.correction import corrected_lines, non_negative
from jdcbct.solver.problem import Problem

_CHECKPOINTS = 8  # images that reverse mode keeps, however many subsets there are; it recomputes the rest


class Subset(eqx.Module):
    """This device's views of one ordered subset. Signals are in the flat field's units.

    Attributes:
        views: Their numbers in the scan.
        real: False for a view that only pads the subset.
        geometry: Source and panel at these views.
        signal: The measured signal with the panel's effects removed, [view, row, column].
        scatter: The current estimate at the same pixels.
        open_signal: The open beam, [row, column].
        valid: False for pixels that are masked, outside the field or in padding.
        weight: How much each ray counts, from 0 to 1. It is 0 where a ray is not valid, and else 1.
    """

    views: Int[Array, " n"]
    real: Bool[Array, " n"]
    geometry: Geometry
    signal: Float[Array, "n rows columns"]
    scatter: Float[Array, "n rows columns"]
    open_signal: Float[Array, "rows columns"]
    valid: Bool[Array, "n rows columns"]
    weight: Float[Array, "n rows columns"]

    def lines(self, corrections: Any) -> Float[Array, "n rows columns"]:
        """The measured line integrals, corrected for scatter.

        Args:
            corrections: Repeats of the multiplicative correction, usually `step.corrections`.
        """
        return corrected_lines(self.signal, self.scatter, self.open_signal, corrections)


def subset_reader(problem: Problem, scatter: Float[Array, "views r c"]) -> Callable[[Any], Subset]:
    """A function from a subset's number to its views, given the scatter at the nodes."""
    open_signal = jnp.asarray(problem.model.source.open_signal)
    stored_model = problem.stored_model
    tube_output = problem.exposure.tube_output(scatter, problem.model)

    def read(number: Any) -> Subset:
        views, counts, valid = problem.projections.read(number)
        real = views >= 0
        views = jnp.maximum(views, 0)
        output = take(tube_output, views)
        flat = stored_model.source.open_signal * output[:, None, None]
        counts = fill_masked(counts, valid, flat, problem.batches.fixed_trips)
        signal = restore(counts, stored_model, output)
        signal, valid = problem.readout.binned(signal, valid, open_signal.shape)
        valid = valid & real[:, None, None]
        return Subset(
            views=views,
            real=real,
            geometry=problem.geometry[views],
            signal=materialise(signal - problem.exposure.additive_level),
            scatter=non_negative(expand(take(scatter, views), problem.geometry.shape)),
            open_signal=problem.exposure.without_level(open_signal),
            valid=valid,
            weight=valid.astype(jnp.float32),
        )

    return read


def over_subsets(
    problem: Problem,
    scatter: Float[Array, "views r c"],
    visit: Callable[[Any, Subset], tuple[Any, Any]],
    carry: Any,
    by_view: Any,
    first: Any = 0,
    count: Any = None,
) -> tuple[Any, Any]:
    """Fold `visit(carry, subset)` over `count` subsets from `first`, by default each once.

    `visit` also returns arrays with an entry for each of its views. These replace the entries of `by_view`,
    from all devices. The carry stays each device's own.
    """
    projections = problem.projections
    views = problem.geometry.views
    read = subset_reader(problem, scatter)
    if count is None:
        count = projections.subsets

    def advance(loop: tuple) -> tuple:
        done, carry, tables = loop
        subset = read((first + done) % projections.subsets)
        carry, entries = visit(z_first(carry), subset)
        # Padding is sent past the tables' end, and dropped.
        rows = jnp.where(subset.real, subset.views, views)
        tables = jax.tree.map(lambda table, new: table.at[rows].set(new, mode="drop"), tables, (entries, 1))
        return done + 1, z_last(carry), tables

    empty_tables = jax.tree.map(jnp.zeros_like, by_view), jnp.zeros(views, jnp.int32)
    _, carry, tables = eqxi.while_loop(
        lambda loop: loop[0] < count,
        advance,
        (jnp.int32(0), z_last(carry), empty_tables),
        kind="checkpointed",
        checkpoints=_CHECKPOINTS,
    )
    entries, visits = projections.sum_over_devices(tables)

    def where_visited(new: Array, old: Array) -> Array:
        visited = jnp.expand_dims(visits > 0, tuple(range(1, new.ndim)))
        return jnp.where(visited, new, old)

    return z_first(carry), jax.tree.map(where_visited, entries, by_view)
