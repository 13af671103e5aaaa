"""Joseph's ray-driven projector in separable form, and its exact adjoint written as a gather."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct.fusion import take
from jdcbct.geometry import Geometry, Grid
from jdcbct.projection import slabs
from jdcbct.projection.rays import TICKS, Fan, fan_of, heights_over_slices, index_across, samples_in
from jdcbct.projection.slabs import PRECISION, hat

_COLUMNS_PER_STEP = 3


def project_pencils(
    pencils: Float[Array, "c yx z"], grid: Grid, geometry: Geometry, radius: Any = jnp.inf
) -> Float[Array, "views c rows columns"]:
    """Line integrals of each channel. Depths farther than `radius` from the axis are taken as empty."""
    planes, (rows, columns) = slabs.planes_per_slab(grid, geometry), geometry.shape

    def one_view(view: Geometry) -> Array:
        fan = fan_of(grid, view, planes, radius)

        # One slab at a time: its planes stay in the cache.
        def add_slab(slab: Array, total: Array) -> Array:
            at = samples_in(grid, fan, slab, planes)
            sums = slabs.weighted_rows(pencils, at.pencil, jnp.where(at.inside, hat(at.distance), 0))
            resample = hat(heights_over_slices(grid, fan, slab[None])).reshape(-1, rows)
            return total + jnp.matmul(sums.reshape(len(total), -1), resample, precision=PRECISION)

        start = jnp.zeros((len(pencils) * columns, rows), pencils.dtype)
        total = lax.fori_loop(jnp.int32(0), fan.slab_count, add_slab, start)
        return jnp.swapaxes(total.reshape(-1, columns, rows) * fan.step_mm, 1, 2)

    return lax.map(one_view, geometry)


def backproject_pencils(
    images: Float[Array, "views c rows columns"], grid: Grid, geometry: Geometry, radius: Any
) -> Float[Array, "c yx z"]:
    """The transpose of `project_pencils`. XLA scatters on one core, so each voxel gathers its rays."""
    planes = slabs.planes_per_slab(grid, geometry)
    (nz, ny, nx), (_, hy, hx) = grid.shape, grid.voxel_size
    channels, rows, columns = images.shape[1:]
    # Enough slabs for one round in all but very wide fans.
    window = math.ceil(1.33 * (max(ny * hy, nx * hx) / min(hx, hy) + 1) / planes)
    x, y = (a.astype(images.dtype) for a in slabs.pencil_positions(grid))
    j, i = jnp.repeat(jnp.arange(ny, dtype=jnp.int32), nx), jnp.tile(jnp.arange(nx, dtype=jnp.int32), ny)

    def reach(view: Geometry) -> tuple[Array, Array]:
        """The first column whose ray can touch each pencil, and the most that touch any."""
        source, across, normal = view.frame()
        ends = []
        dx, dy = 1.02 * hx, 1.02 * hy  # the margin covers the rounding of the rays
        for px, py in ((x - dx, y), (x + dx, y), (x, y - dy), (x, y + dy)):
            px, py = px - source[0], py - source[1]
            depth = jnp.maximum(px * normal[0] + py * normal[1], 1e-3)
            u = (px * across[0] + py * across[1]) / depth * view.source_to_detector
            ends.append((u - view.pixel_offsets(1)[0]) / geometry.pixel_size[1])
        low = jnp.ceil(jnp.clip(jnp.stack(ends).min(0), 0, columns))
        high = jnp.floor(jnp.clip(jnp.stack(ends).max(0), -1, columns - 1))
        return low.astype(jnp.int32), (high - low + 1).max().astype(jnp.int32)

    def table(image: Array, fan: Fan, first_slab: Array) -> Array:
        slab = first_slab + jnp.arange(window, dtype=jnp.int32)
        resample = jnp.where(
            (slab < fan.slab_count)[:, None, None], hat(heights_over_slices(grid, fan, slab)), 0
        )
        resample = resample.reshape(-1, rows)
        rays = (jnp.swapaxes(image, 1, 2) * fan.step_mm).reshape(-1, rows)
        return jnp.matmul(rays, resample.T, precision=PRECISION).reshape(channels, -1, nz)

    def taps(fan: Fan, column: Array, first_slab: Array, offset: Array) -> tuple[Array, Array]:
        on_panel, column = column < columns, jnp.minimum(column, columns - 1)
        ray = jax.tree.map(lambda a: take(a, column) if a.ndim == 1 else a, fan)
        plane, voxel = jnp.where(ray.along_y, j, i), jnp.where(ray.along_y, i, j)
        slab = ((ray.first_tick + plane * ray.ticks_per_plane) >> int(math.log2(planes * TICKS))) - first_slab
        weight = hat(index_across(ray, grid, plane) - voxel.astype(ray.slope.dtype))
        weight = jnp.where(on_panel & (slab >= 0) & (slab < window), weight, 0)
        return offset + column * window + jnp.clip(slab, 0, window - 1), weight

    def add(total: Array, batch: Array, views: Geometry) -> Array:
        fans = lax.map(lambda view: fan_of(grid, view, planes, radius), views)
        low, widest = jax.vmap(reach)(views)
        offset = jnp.arange(views.views, dtype=jnp.int32) * columns * window

        def add_window(number: Array, total: Array) -> Array:
            tables = jax.vmap(table, (0, 0, None), 1)(batch, fans, number * window)

            def add_columns(step: Array, total: Array) -> Array:
                ahead = step * _COLUMNS_PER_STEP + jnp.arange(_COLUMNS_PER_STEP, dtype=jnp.int32)
                column = low[:, None] + ahead[:, None]
                index, weight = jax.vmap(taps, (0, 0, None, 0))(fans, column, number * window, offset)
                index, weight = index.reshape(-1, ny * nx), weight.reshape(-1, ny * nx)
                return total + slabs.weighted_rows(tables.reshape(channels, -1, nz), index, weight)

            return lax.fori_loop(jnp.int32(0), -(-widest.max() // _COLUMNS_PER_STEP), add_columns, total)

        return lax.fori_loop(jnp.int32(0), -(-fans.slab_count.max() // window), add_window, total)

    start = jnp.zeros((channels, ny * nx, nz), images.dtype)
    return slabs.accumulate_views(add, start, images, geometry, 4 * channels * columns * window * nz)
