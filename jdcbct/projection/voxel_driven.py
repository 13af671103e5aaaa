"""Voxel-driven back projection: each voxel reads the panel where it casts its shadow."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct.geometry import Geometry, Grid
from jdcbct.projection import slabs
from jdcbct.projection.slabs import PRECISION, hat


def backproject_voxelwise(
    images: Float[Array, "views rows columns"],
    grid: Grid,
    geometry: Geometry,
    distance_power: int = 0,
    extend_rows: Any = False,
    radius: float = math.inf,
) -> Float[Array, "z y x"]:
    """Σ over views of (SOD / depth)^`distance_power` × the image, interpolated linearly.

    With `extend_rows`, voxels above and below the cone read the outer rows. Voxels farther than `radius`
    from the axis are left inexact, which saves work.
    """
    (nz, ny, nx), (rows, columns) = grid.shape, geometry.shape
    span = min(math.hypot(*grid.extent[1:]), 2 * radius)
    count = math.ceil(span / (slabs.planes_per_slab(grid, geometry) * min(grid.voxel_size[1:])))
    x, y = slabs.pencil_positions(grid)

    def one_view(image: Array, view: Geometry, offset: Array) -> tuple[Array, Array, Array]:
        source, across, normal = view.frame()
        near, far = slabs.depth_range(grid, view, radius)
        slab_mm = (far - near) / count
        magnification = view.source_to_detector / (
            near + (jnp.arange(count, dtype=near.dtype) + 0.5) * slab_mm
        )
        v = magnification[:, None] * (grid.coordinates(0) - source[2])
        row = (v.ravel() - view.pixel_offsets(0)[0]) / geometry.pixel_size[0]
        row = lax.optimization_barrier(jnp.where(extend_rows, jnp.clip(row, 0, rows - 1), row))
        table = jnp.matmul(
            image.T, hat(row - jnp.arange(rows, dtype=row.dtype)[:, None]), precision=PRECISION
        )

        depth = (x - source[0]) * normal[0] + (y - source[1]) * normal[1]
        ahead, depth = depth > 1e-3, jnp.maximum(depth, 1e-3)
        u = ((x - source[0]) * across[0] + (y - source[1]) * across[1]) * view.source_to_detector / depth
        column = jnp.clip((u - view.pixel_offsets(1)[0]) / geometry.pixel_size[1], -2, columns + 1)
        tap = jnp.floor(column) + jnp.arange(2, dtype=column.dtype)[:, None]
        weight = hat(column - tap) * (view.source_to_axis / depth) ** distance_power
        weight = jnp.where(ahead & (tap >= 0) & (tap < columns), weight, 0)
        slab = jnp.clip((depth - near) / slab_mm, 0, count - 1).astype(jnp.int32)
        return table, offset + jnp.clip(tap, 0, columns - 1).astype(jnp.int32) * count + slab, weight

    def add(total: Array, batch: Array, views: Geometry) -> Array:
        tables, index, weight = jax.vmap(one_view)(
            batch[:, 0], views, jnp.arange(views.views, dtype=jnp.int32) * columns * count
        )
        index, weight = index.reshape(-1, ny * nx), weight.reshape(-1, ny * nx)
        return total + slabs.weighted_rows(tables.reshape(1, -1, nz), index, weight)[0]

    start = jnp.zeros((ny * nx, nz), images.dtype)
    total = slabs.accumulate_views(add, start, images[:, None], geometry, 4 * columns * count * nz)
    return slabs.from_pencils(total, grid)
