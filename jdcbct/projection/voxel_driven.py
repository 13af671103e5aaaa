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
from jdcbct.projection.slabs import MIN_DEPTH_MM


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
    """Return the sum over views of (SOD / depth)^`distance_power` × the image, interpolated linearly.

    With `extend_rows`, voxels above and below the cone read the outer rows. Voxels farther than `radius` mm
    from the axis are left inexact, which saves work. The sum is added to `onto`.
    """
    nz, ny, nx = grid.shape
    rows, columns = geometry.shape
    deepest_mm = min(math.hypot(*grid.extent[1:]), 2 * radius)
    thickest_slab_mm = slabs.planes_per_slab(grid, geometry) * min(grid.voxel_size[1:])
    slab_count = math.ceil(deepest_mm / thickest_slab_mm)
    x_mm, y_mm = slabs.pencil_positions(grid)

    def taps(view: Geometry, number: Array) -> tuple[Array, ...]:
        """Return the rows that each slab's slices read and the columns that each pencil reads, weighted."""
        source, across, normal = view.frame()
        near_mm, far_mm = slabs.depth_range(grid, view, radius)
        slab_mm = (far_mm - near_mm) / slab_count
        slab_depth_mm = near_mm + (jnp.arange(slab_count, dtype=near_mm.dtype) + 0.5) * slab_mm
        magnification = view.source_to_detector / slab_depth_mm
        v_mm = magnification[:, None] * (grid.coordinates(0) - source[2])
        row = (v_mm - view.pixel_offsets(0)[0]) / geometry.pixel_size[0]
        row = jnp.where(extend_rows, jnp.clip(row, 0, rows - 1), row)
        row_index, row_weight = slabs.linear_taps(row, rows)

        depth_mm = (x_mm - source[0]) * normal[0] + (y_mm - source[1]) * normal[1]
        in_front = depth_mm > MIN_DEPTH_MM
        depth_mm = jnp.maximum(depth_mm, MIN_DEPTH_MM)
        sideways_mm = (x_mm - source[0]) * across[0] + (y_mm - source[1]) * across[1]
        u_mm = sideways_mm * view.source_to_detector / depth_mm
        column = (u_mm - view.pixel_offsets(1)[0]) / geometry.pixel_size[1]
        column_index, column_weight = slabs.linear_taps(column, columns)
        column_weight = column_weight * (view.source_to_axis / depth_mm) ** distance_power
        column_weight = jnp.where(in_front, column_weight, 0)
        slab = jnp.clip((depth_mm - near_mm) / slab_mm, 0, slab_count - 1).astype(jnp.int32)

        # The tables of a batch's views lie end to end, and this view is the one of this number.
        row_index = number * rows + row_index
        column_index = (number * slab_count + slab) * columns + column_index
        return row_index, row_weight, column_index, column_weight

    def add_views(total: Array, batch: Array, views: Geometry) -> Array:
        numbers = jnp.arange(views.views, dtype=jnp.int32)
        all_taps = jax.vmap(taps, out_axes=(1, 1, 0, 0))(views, numbers)
        row_index, row_weight, column_index, column_weight = all_taps
        all_rows = materialise(batch).reshape(1, -1, columns)
        tables = slabs.transposed(slabs.weighted_rows(all_rows, row_index, row_weight))
        column_index = column_index.reshape(-1, ny * nx)
        column_weight = column_weight.reshape(-1, ny * nx)
        return total + slabs.weighted_rows(tables.reshape(1, -1, nz), column_index, column_weight)[0]

    start = jnp.zeros((ny * nx, nz), images.dtype) if onto is None else slabs.to_pencils(onto)
    table_bytes = 4 * columns * slab_count * nz
    views_per_step = batches.views_per_step(geometry.views, batches.backprojected_views, table_bytes)
    pencils = slabs.accumulate_views(add_views, start, images, geometry, views_per_step)
    return slabs.from_pencils(pencils, grid)
