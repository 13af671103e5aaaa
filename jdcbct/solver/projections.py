"""The measured counts in ordered subsets, and how devices that each hold some of them work together."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct.fusion import materialise, take
from jdcbct.projection.slabs import voxelwise


def fill_masked(
    counts: Float[Array, "n rows columns"],
    valid: Bool[Array, "n rows columns"],
    flat: Float[Any, "#n rows columns"],
) -> Float[Array, "n rows columns"]:
    """Masked pixels take their neighbours' transmission, for the steps that cannot skip a pixel."""

    def patch() -> Array:
        near, near_flat = (
            lax.reduce_window(jnp.where(valid, a, 0), 0.0, lax.add, (1, 3, 3), (1, 1, 1), "SAME")
            for a in (counts, flat)
        )
        known = near_flat > 0
        return jnp.where(valid, counts, flat * jnp.where(known, near, 1) / jnp.where(known, near_flat, 1))

    return lax.cond(valid.all(), lambda: counts, patch)


class Projections(eqx.Module):
    """Under `shard_map`, `counts`, `slots` and `views` are the device's share."""

    counts: Float[Any, "stored rows columns"]
    slots: Int[Any, "subsets n"]
    """Where in `counts` each subset's views are."""
    views: Int[Any, "subsets n"]
    """Their numbers in the scan; -1 for padding."""
    usable: Bool[Any, "rows columns"]
    saturation: Float[Any, ""]
    nearest_lit: tuple[Int[Any, " _"], ...] | None
    """For each row and each column, the nearest that the collimator does not hide."""
    subset_size: int = eqx.field(static=True)
    """Over all devices."""
    axis_name: str | None = eqx.field(static=True, default=None)

    @property
    def subsets(self) -> int:
        return self.slots.shape[0]

    def read(
        self, number: Any
    ) -> tuple[Int[Array, " n"], Float[Array, "n rows columns"], Bool[Array, "n rows columns"]]:
        """This device's part of one subset: view numbers, counts, and which of them are valid."""
        counts = take(self.counts, take(self.slots, number))
        return (
            take(self.views, number),
            counts,
            materialise((counts > 0) & (counts < self.saturation) & self.usable),
        )

    def continue_past_field(self, images: Float[Array, "n rows columns"]) -> Float[Array, "n rows columns"]:
        """Pixels that the collimator hides take the value of the nearest lit one."""
        if self.nearest_lit is None:
            return images
        return take(take(images, self.nearest_lit[0], 1), self.nearest_lit[1], 2)

    def sum_over_devices(self, parts: Any) -> Any:
        return parts if self.axis_name is None else voxelwise(lambda a: lax.psum(a, self.axis_name), parts)

    def max_over_devices(self, parts: Any) -> Any:
        return parts if self.axis_name is None else lax.pmax(parts, self.axis_name)

    def map_over_devices(self, function: Callable[[Array], Any], count: int) -> Any:
        """`function` of 0 to `count` - 1, the calls shared among the devices and the results given to all."""
        if self.axis_name is None:
            return lax.map(function, jnp.arange(count, dtype=jnp.int32))
        each = -(-count // lax.axis_size(self.axis_name))
        mine = jnp.minimum(
            lax.axis_index(self.axis_name) * each + jnp.arange(each, dtype=jnp.int32), count - 1
        )
        return jax.tree.map(
            lambda a: lax.all_gather(a, self.axis_name, tiled=True)[:count], lax.map(function, mine)
        )
