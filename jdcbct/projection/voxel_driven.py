"""Voxel-driven back projection: each voxel reads the panel where it casts its shadow."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs


def backproject_voxelwise(
    images: Float[Array, "views rows columns"],
    grid: Grid,
    geometry: Geometry,
    batches: Batches,
    distance_power: int = 0,
    extend_rows: Any = False,
    radius: float = math.inf,
    onto: Float[Array, "z y x"] | None = None,
) -> Float[Array, "z y x"]:
    """Σ over views of (SOD / depth)^`distance_power` × the image, interpolated linearly.

    With `extend_rows`, voxels above and below the cone read the outer rows. Voxels farther than `radius`
    from the axis are left inexact, which saves work. The sum is added to `onto`.
    """
    (nz, ny, nx), (rows, columns) = grid.shape, geometry.shape
    span = min(math.hypot(*grid.extent[1:]), 2 * radius)
    count = math.ceil(span / (slabs.planes_per_slab(grid, geometry) * min(grid.voxel_size[1:])))
    x, y = slabs.pencil_positions(grid)

    def one_view(view: Geometry, number: Array) -> tuple[Array, ...]:
        """The rows that each slab's slices read, and the columns that each pencil reads, with weights."""
        source, across, normal = view.frame()
        near, far = slabs.depth_range(grid, view, radius)
        slab_mm = (far - near) / count
        magnification = view.source_to_detector / (
            near + (jnp.arange(count, dtype=near.dtype) + 0.5) * slab_mm
        )
        v = magnification[:, None] * (grid.coordinates(0) - source[2])
        row = (v - view.pixel_offsets(0)[0]) / geometry.pixel_size[0]
        by_row = slabs.linear_taps(jnp.where(extend_rows, jnp.clip(row, 0, rows - 1), row), rows)

        depth = (x - source[0]) * normal[0] + (y - source[1]) * normal[1]
        ahead, depth = depth > 1e-3, jnp.maximum(depth, 1e-3)
        u = ((x - source[0]) * across[0] + (y - source[1]) * across[1]) * view.source_to_detector / depth
        column, weight = slabs.linear_taps((u - view.pixel_offsets(1)[0]) / geometry.pixel_size[1], columns)
        weight = jnp.where(ahead, weight * (view.source_to_axis / depth) ** distance_power, 0)
        slab = jnp.clip((depth - near) / slab_mm, 0, count - 1).astype(jnp.int32)
        return number * rows + by_row[0], by_row[1], (number * count + slab) * columns + column, weight

    def add(total: Array, batch: Array, views: Geometry) -> Array:
        taps = jax.vmap(one_view, out_axes=(1, 1, 0, 0))(views, jnp.arange(views.views, dtype=jnp.int32))
        tables = slabs.transposed(slabs.weighted_rows(materialise(batch).reshape(1, -1, columns), *taps[:2]))
        index, weight = (a.reshape(-1, ny * nx) for a in taps[2:])
        return total + slabs.weighted_rows(tables.reshape(1, -1, nz), index, weight)[0]

    start = jnp.zeros((ny * nx, nz), images.dtype) if onto is None else slabs.to_pencils(onto)
    batch = batches.views_per_step(geometry.views, batches.backprojected_views, 4 * columns * count * nz)
    return slabs.from_pencils(slabs.accumulate_views(add, start, images, geometry, batch), grid)
