"""The measured counts, in ordered subsets of views."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.solver.inputs.pixels import LitField

_GOLDEN = (5**0.5 - 1) / 2
PADDING = -1  # in place of a view's number


def golden_order(count: int) -> Int[np.ndarray, " count"]:
    """The numbers up to `count`, each as far as it can be from those just before it."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))


def ordered_subsets(position_deg: np.ndarray, size: int) -> Int[np.ndarray, "subsets n"]:
    """The views of each subset. Each subset spans the orbit, and falls between those before it."""
    views = len(position_deg)
    count = math.ceil(views / size)
    size = math.ceil(views / count)
    in_order = np.argsort(position_deg, kind="stable")
    padded = np.pad(in_order, (0, count * size - views), constant_values=PADDING)
    return padded.reshape(size, count).T[golden_order(count)].astype(np.int32)


class Projections(eqx.Module):
    """All the views, on one device. `sharing.SharedProjections` deals them among several.

    Attributes:
        counts: The views that this device holds.
        slots: Where in `counts` each subset's views are.
        views: Their numbers in the scan, or `PADDING`.
        usable: The pixels that measure.
        saturation: Counts from here up are saturated.
        lit_field: The pixels that the collimator leaves lit.
        subset_size: The views in a subset, over all devices.
        joined: So many of the stored subsets, evenly interleaved, are read as one.
    """

    counts: Float[Any, "stored rows columns"]
    slots: Int[Any, "subsets n"]
    views: Int[Any, "subsets n"]
    usable: Bool[Any, "rows columns"]
    saturation: Float[Any, ""]
    lit_field: LitField
    subset_size: int = eqx.field(static=True)
    joined: int = eqx.field(static=True, default=1)

    @property
    def subsets(self) -> int:
        """How many subsets there are."""
        return math.ceil(self.slots.shape[0] / self.joined)

    def in_pairs(self) -> "Projections":
        """The same views in half as many subsets."""
        return dataclasses.replace(self, subset_size=2 * self.subset_size, joined=2)

    def read(
        self, number: Any
    ) -> tuple[Int[Array, " n"], Float[Array, "n rows columns"], Bool[Array, "n rows columns"]]:
        """This device's part of one subset: view numbers, counts, and which of the counts are valid."""
        stored_subsets = take(self._stored_subsets(), number)
        slots = take(self.slots, jnp.maximum(stored_subsets, 0))
        views = take(self.views, jnp.maximum(stored_subsets, 0))
        views = jnp.where(stored_subsets[:, None] < 0, PADDING, views)
        counts = take(self.counts, slots.ravel())
        valid = (counts > 0) & (counts < self.saturation) & self.usable
        return views.ravel(), counts, materialise(valid)

    def _stored_subsets(self) -> Int[np.ndarray, "subsets joined"]:
        """The stored subsets that make up each one that is read."""
        stored = self.slots.shape[0]
        by_angle = np.argsort(golden_order(stored))
        places = golden_order(self.subsets)[:, None] + self.subsets * np.arange(self.joined)
        return np.where(places < stored, by_angle[places % stored], PADDING).astype(np.int32)

    def on_devices(self, function: Callable, *arguments: Any) -> Any:
        """Call a function in which each device sees its own share of the projections among the arguments."""
        return function(*arguments)

    def guard_gradient(self, solver: Callable) -> Callable:
        """The solver, made to refuse a gradient if it has none with these projections."""
        return solver

    def backproject_all(
        self,
        backproject: Callable[[Array, Grid, Geometry], Array],
        images: Array,
        grid: Grid,
        geometry: Geometry,
    ) -> Float[Array, "z y x"]:
        """The back projection of every device's images."""
        return backproject(images, grid, geometry)

    def sum_over_devices(self, parts: Any) -> Any:
        """The sum of each device's arrays."""
        return parts

    def max_over_devices(self, parts: Any) -> Any:
        """The largest of each device's values."""
        return parts

    def map_over_devices(self, function: Callable[[Array], Any], count: int) -> Any:
        """`function` of 0 to `count` - 1. The devices share the calls, and each gets all the results."""
        return lax.map(function, jnp.arange(count, dtype=jnp.int32))
