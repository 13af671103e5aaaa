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
        passes: How many passes over the views the image update makes; it need not be a whole number.
        relaxation: The length of the image update's steps.
        effort: The share of the scatter estimate's photons and rays to spend. With 0, the last is kept.
        settled_below: The estimate is also kept if it last changed by less than this share of the signal.
        corrections: Repeats of the multiplicative correction of the primary.
        most_subsets: A pass is cut short at this many subsets, however many views there are.
        rough: The image is still far off, so scatter is scaled locally and gets no extra photons.
        extrude: Matter beyond the cone follows the outermost lit rows and columns, as it does in FDK.
        may_stop: The run ends here if the image changed by less than the method's tolerance.
        fit_drift: The image has settled enough to fit what drifts between scans, and the lit length.
        coarse: One number: so many first iterations may run on a coarse grid. It counts only if other
            iterations follow, and none of those has any `effort`. On the fine grid they fit no drift, and
            their relaxations are scaled to start again from the first.
        fill_outside: The matter outside the field of view is fitted anew, and a planning CT may be its start.
            By default this is done in the iterations that `extrude`.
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
    fill_outside: Bool[Any, "*steps"] | None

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
        fill_outside: Any = None,
    ):
        numbers = {
            "passes": passes,
            "relaxation": relaxation,
            "effort": effort,
            "settled_below": settled_below,
            "corrections": corrections,
            "most_subsets": most_subsets,
        }
        flags = {"rough": rough, "extrude": extrude, "may_stop": may_stop, "fit_drift": fit_drift}
        self.fill_outside = None
        if fill_outside is not None:
            flags["fill_outside"] = fill_outside
        for name, column in _columns(numbers, flags).items():
            setattr(self, name, column)
        if not isinstance(coarse, Integral) or coarse < 0:
            raise InputError(f"a schedule's `coarse` is one count of iterations, not {coarse!r}")
        fine_effort = self.effort[coarse:]
        scatter_is_final = is_traced(fine_effort) or not np.any(fine_effort)
        self.coarse = int(coarse) if coarse < len(self.passes) and scatter_is_final else 0

    def __getitem__(self, index: Any) -> Schedule:
        chosen = jax.tree.map(lambda column: column[index], self)
        if not isinstance(index, slice):
            return chosen
        rows = range(len(self.passes))[index]
        if not rows:
            return chosen
        return dataclasses.replace(chosen, coarse=sum(row < self.coarse for row in rows))

    @property
    def fills_outside(self) -> Any:
        """`fill_outside`, or its default."""
        return self.extrude if self.fill_outside is None else self.fill_outside

    def split(self) -> list[Schedule]:
        """The rows, one by one."""
        return [self[number] for number in range(len(self.passes))]

    def visits(self, subsets: int) -> Int[Array, "*steps"]:
        """How many subsets each iteration visits.

        Args:
            subsets: How many the scan has.
        """
        in_one_pass = jnp.minimum(subsets, self.most_subsets)
        return jnp.ceil(self.passes * in_one_pass - 1e-3).astype(jnp.int32)


def _columns(numbers: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Each of them as an array with one entry for each iteration."""
    xp: Any = jnp if is_traced((numbers, flags)) else np
    columns = {name: xp.asarray(value, np.float32) for name, value in numbers.items()}
    columns |= {name: xp.asarray(value, bool) for name, value in flags.items()}
    shapes = {column.shape for column in columns.values()} - {(), (1,)}
    shape = min(shapes, default=(1,))
    if len(shapes) > 1 or len(shape) > 1 or shape == (0,):
        raise InputError(f"a schedule's lists need one entry for each iteration, not shapes {sorted(shapes)}")
    if xp is np and not all((np.isfinite(column) & (column >= 0)).all() for column in columns.values()):
        raise InputError("a schedule's numbers must be finite and not negative")
    return {name: xp.array(xp.broadcast_to(column, shape)) for name, column in columns.items()}
