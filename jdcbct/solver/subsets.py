"""The one driver that takes the views, subset by subset, to whatever needs them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.fusion import materialise, take
from jdcbct._util.nodes import expand, shrink
from jdcbct.forward.counts import restore
from jdcbct.forward.masks import fill_masked
from jdcbct.geometry.views import Geometry
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.solver.correction import corrected_lines, non_negative
from jdcbct.solver.problem import Problem

_VALID_SHARE = 0.6  # of its pixels, for a binned one to count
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
        valid: False for pixels that are masked, outside the field or in padding. Give them no weight.
    """

    views: Int[Array, " n"]
    real: Bool[Array, " n"]
    geometry: Geometry
    signal: Float[Array, "n rows columns"]
    scatter: Float[Array, "n rows columns"]
    open_signal: Float[Array, "rows columns"]
    valid: Bool[Array, "n rows columns"]

    def lines(self, corrections: Any) -> Float[Array, "n rows columns"]:
        """The measured line integrals, corrected for scatter.

        Args:
            corrections: Repeats of the multiplicative correction, usually `step.corrections`.
        """
        return corrected_lines(self.signal, self.scatter, self.open_signal, corrections)


def subset_reader(problem: Problem, scatter: Float[Array, "views r c"]) -> Callable[[Any], Subset]:
    """A function from a subset's number to its views, given the scatter at the nodes."""
    open_signal, stored = jnp.asarray(problem.model.source.open_signal), problem.stored_model
    exposure = problem.exposure.given(scatter, problem.model)

    def read(number: Any) -> Subset:
        views, counts, valid = problem.projections.read(number)
        real, views = views >= 0, jnp.maximum(views, 0)
        output = take(exposure, views)
        flat = stored.source.open_signal * output[:, None, None]
        signal = restore(fill_masked(counts, valid, flat, problem.batches.fixed_trips), stored, output)
        if stored is not problem.model:
            signal, valid = (shrink(a.astype(jnp.float32), open_signal.shape) for a in (signal, valid))
            valid = materialise(valid > _VALID_SHARE)
        signal = signal - problem.exposure.level
        at_pixels = non_negative(expand(take(scatter, views), problem.geometry.shape))
        geometry, valid = problem.geometry[views], valid & real[:, None, None]
        return Subset(views, real, geometry, materialise(signal), at_pixels, open_signal, valid)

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
    projections, views, read = problem.projections, problem.geometry.views, subset_reader(problem, scatter)
    count = projections.subsets if count is None else count

    def advance(loop: tuple) -> tuple:
        done, carry, table = loop
        subset = read((first + done) % projections.subsets)
        carry, entries = visit(z_first(carry), subset)
        where = jnp.where(subset.real, subset.views, views)
        table = jax.tree.map(lambda a, new: a.at[where].set(new, mode="drop"), table, (entries, 1))
        return done + 1, z_last(carry), table

    empty = jax.tree.map(jnp.zeros_like, by_view), jnp.zeros(views, jnp.int32)
    _, carry, table = eqxi.while_loop(
        lambda loop: loop[0] < count,
        advance,
        (jnp.int32(0), z_last(carry), empty),
        kind="checkpointed",
        checkpoints=_CHECKPOINTS,
    )
    entries, visited = projections.sum_over_devices(table)
    return z_first(carry), jax.tree.map(
        lambda new, old: jnp.where(visited.reshape(-1, *[1] * (new.ndim - 1)) > 0, new, old), entries, by_view
    )
