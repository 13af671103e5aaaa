"""The measured counts in ordered subsets, and how devices that each hold some of them work together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection.slabs import voxelwise, z_first, z_last

_GOLDEN = (5**0.5 - 1) / 2


def golden_order(count: int) -> Int[np.ndarray, " count"]:
    """The numbers up to `count`, each as far as it can be from those just before it."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))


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
    joined: int = eqx.field(static=True, default=1)
    """So many of the stored subsets, evenly interleaved, are read as one."""

    @property
    def subsets(self) -> int:
        return -(-self.slots.shape[0] // self.joined)

    def in_pairs(self) -> "Projections":
        return dataclasses.replace(self, subset_size=2 * self.subset_size, joined=2)

    def read(
        self, number: Any
    ) -> tuple[Int[Array, " n"], Float[Array, "n rows columns"], Bool[Array, "n rows columns"]]:
        """This device's part of one subset: view numbers, counts, and which of them are valid."""
        stored = self.slots.shape[0]
        places = golden_order(self.subsets)[:, None] + self.subsets * np.arange(self.joined)
        rows = take(
            np.int32(np.where(places < stored, np.argsort(golden_order(stored))[places % stored], -1)), number
        )
        slots, views = (take(table, jnp.maximum(rows, 0)) for table in (self.slots, self.views))
        counts = take(self.counts, slots.ravel())
        return (
            jnp.where(rows[:, None] < 0, -1, views).ravel(),
            counts,
            materialise((counts > 0) & (counts < self.saturation) & self.usable),
        )

    def continue_past_field(self, images: Float[Array, "n rows columns"]) -> Float[Array, "n rows columns"]:
        """Pixels that the collimator hides take the value of the nearest lit one."""
        if self.nearest_lit is None:
            return images
        return take(take(images, self.nearest_lit[0], 1), self.nearest_lit[1], 2)

    def with_field_at(self, shape: tuple[int, ...]) -> "Projections":
        """For images that are binned to `shape`: only cells that are lit whole count as lit."""
        if self.nearest_lit is None:
            return self
        nearest = []
        for lit, cells in zip(self.nearest_lit, shape, strict=True):
            first, last = -(-lit[0] * cells // len(lit)), (lit[-1] + 1) * cells // len(lit) - 1
            nearest.append(jnp.clip(jnp.arange(cells, dtype=jnp.int32), first, jnp.maximum(last, 0)))
        return dataclasses.replace(self, nearest_lit=tuple(nearest))

    def backproject_all(
        self,
        backproject: Callable[[Array, Grid, Geometry], Array],
        images: Array,
        grid: Grid,
        geometry: Geometry,
    ) -> Float[Array, "z y x"]:
        """The back projection of every device's images, of which each device makes some slices.

        Images are small, so this moves half the data that summing a volume from each device would.
        """
        if self.axis_name is None or (devices := lax.axis_size(self.axis_name)) == 1:
            return backproject(images, grid, geometry)
        images, geometry = lax.all_gather((images, geometry), self.axis_name, tiled=True)
        slices, slice_mm = -(-grid.shape[0] // devices), grid.voxel_size[0]
        centre = (grid.origin[0] + (slices - 1) / 2 * slice_mm, *grid.center[1:])
        # A grid is static, so the scanner moves instead.
        shift = jnp.array([slices * slice_mm, 0], jnp.float32) * lax.axis_index(self.axis_name).astype(
            jnp.float32
        )
        geometry = dataclasses.replace(
            geometry,
            source_offset=geometry.source_offset - shift,
            detector_offset=geometry.detector_offset - shift,
        )
        mine = backproject(images, Grid((slices, *grid.shape[1:]), grid.voxel_size, centre), geometry)
        parts = jnp.moveaxis(lax.all_gather(z_last(mine), self.axis_name), 0, 2)
        return z_first(materialise(parts).reshape(*grid.shape[1:], -1)[..., : grid.shape[0]])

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
