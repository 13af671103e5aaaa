"""The work of each iteration."""

from __future__ import annotations

import dataclasses
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_VIEWS
from jdcbct._util.precision import is_traced


class Schedule(eqx.Module):
    """The work of each iteration. Give lists with one entry for each; a single value holds for all.

    Indexing gives some of the iterations. A part gets its own iteration's row, as `step`.

    Args:
        passes: Over the views; it need not be whole.
        relaxation: The length of the image update's steps.
        effort: The share of the scatter estimate's photons and rays to spend. With none, the last is kept.
        settled_below: The estimate is also kept if it last changed by less than this share of the signal.
        corrections: Repeats of the multiplicative correction of the primary.
        most_subsets: A pass is cut short at this many subsets, however many views there are.
        rough: The image is still far off, so scatter is scaled locally and gets no extra photons.
        extrude: Matter beyond the cone follows the outer rows, as in FDK, and a body that leaves the field of
            view is made solid out there.
        may_stop: The run ends here if the image changed by less than the method's tolerance.
        fit_drift: The image has settled enough for the scatter estimate to fit what drifts between scans.
        coarse: One number: so many first iterations may run on a coarse grid. None do unless others follow
            that have no `effort`. On the fine grid those fit no drift, and their relaxations are scaled to
            start again from the first.
    """

    passes: Float[Any, "*steps"]
    relaxation: Float[Any, "*steps"]
    effort: Float[Any, "*steps"]
    settled_below: Float[Any, "*steps"]
    corrections: Float[Any, "*steps"]
    most_subsets: Float[Any, "*steps"]
    rough: Bool[Any, "*steps"]
    extrude: Bool[Any, "*steps"]
    may_stop: Bool[Any, "*steps"]
    fit_drift: Bool[Any, "*steps"]
    coarse: int = eqx.field(static=True)

    def __init__(
        self,
        passes: Any,
        relaxation: Any = 1.0,
        effort: Any = 1.0,
        settled_below: Any = 0.0,
        corrections: Any = 40.0,
        most_subsets: Any = MAX_VIEWS,
        rough: Any = False,
        extrude: Any = False,
        may_stop: Any = True,
        fit_drift: Any = False,
        coarse: int = 0,
    ):
        numbers = passes, relaxation, effort, settled_below, corrections, most_subsets
        flags = rough, extrude, may_stop, fit_drift
        xp: Any = jnp if is_traced((numbers, flags)) else np
        columns = [xp.asarray(a, np.float32) for a in numbers] + [xp.asarray(a, bool) for a in flags]
        shapes = {column.shape for column in columns} - {(), (1,)} or {(1,)}
        if len(shapes) > 1 or len(shape := min(shapes)) > 1 or shape == (0,):
            raise InputError(
                f"a schedule's lists need one entry for each iteration, not shapes {sorted(shapes)}"
            )
        if xp is np and not all((np.isfinite(column) & (column >= 0)).all() for column in columns):
            raise InputError("a schedule's numbers must be finite and not negative")
        for field, column in zip(dataclasses.fields(self)[:-1], columns, strict=True):
            setattr(self, field.name, xp.array(xp.broadcast_to(column, shape)))
        if not isinstance(coarse, Integral) or coarse < 0:
            raise InputError(f"a schedule's `coarse` is one count of iterations, not {coarse!r}")
        late = self.effort[coarse:]
        self.coarse = int(coarse) if coarse < shape[0] and (is_traced(late) or not np.any(late)) else 0

    def __getitem__(self, index: Any) -> Schedule:
        if isinstance(index, slice) and len(rows := range(len(self.passes))[index]):
            columns = {
                field.name: getattr(self, field.name)[index] for field in dataclasses.fields(self)[:-1]
            }
            return Schedule(**columns, coarse=sum(row < self.coarse for row in rows))
        return jax.tree.map(lambda column: column[index], self)

    def split(self) -> list[Schedule]:
        """The rows, one by one."""
        return [self[number] for number in range(len(self.passes))]

    def visits(self, subsets: int) -> Int[Array, "*steps"]:
        """How many subsets each iteration visits.

        Args:
            subsets: How many the scan has.
        """
        return jnp.ceil(self.passes * jnp.minimum(subsets, self.most_subsets) - 1e-3).astype(jnp.int32)
