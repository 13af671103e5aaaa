"""Joseph's ray-driven projector in separable form, and its exact adjoint written as a gather."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs
from jdcbct.projection.rays import TICKS, Fan, fan_of, heights, index_across, over_slabs, samples_in
from jdcbct.projection.slabs import hat

_TAPS_PER_STEP = 3


def _side_by_side(channels: int, grid: Grid, geometry: Geometry, batches: Batches) -> int:
    depth = min(batches.slabs, slabs.most_slabs(grid, slabs.planes_per_slab(grid, geometry)))
    table_bytes = 8 * channels * depth * geometry.shape[1] * grid.shape[0]
    return batches.views_per_step(geometry.views, batches.projected_views, table_bytes)


def project_pencils(
    pencils: Float[Array, "c yx z"], grid: Grid, geometry: Geometry, radius: Any, batches: Batches
) -> Float[Array, "views c rows columns"]:
    """Line integrals of each channel. Pencils farther than `radius` from the axis are taken as empty."""
    planes, nz = slabs.planes_per_slab(grid, geometry), grid.shape[0]

    def one_view(view: Geometry) -> Array:
        fan = fan_of(grid, view, planes, radius)

        def add_slabs(some: Array, total: Array) -> Array:
            at = samples_in(grid, fan, some, planes, radius)
            sums = slabs.weighted_rows(pencils, at.pencil, jnp.where(at.inside, hat(at.distance), 0))
            slices = slabs.transposed(sums).reshape(len(pencils), len(some) * nz, -1)
            index, weight = slabs.linear_taps(heights(fan, some), nz)
            index = index + nz * jnp.arange(len(some), dtype=jnp.int32)[:, None]
            return total + slabs.weighted_rows(slices, *(a.reshape(-1, a.shape[-1]) for a in (index, weight)))

        start = jnp.zeros((len(pencils), *geometry.shape), pencils.dtype)
        return over_slabs(add_slabs, start, grid, fan, planes, batches) * fan.step_mm.T

    together = _side_by_side(len(pencils), grid, geometry, batches)
    return lax.map(one_view, geometry, batch_size=together if together > 1 else None)


def backproject_pencils(
    images: Float[Array, "views c rows columns"],
    grid: Grid,
    geometry: Geometry,
    radius: Any,
    batches: Batches,
) -> Float[Array, "c yx z"]:
    """The transpose of `project_pencils`."""
    start = jnp.zeros((images.shape[1], math.prod(grid.shape[1:]), grid.shape[0]), images.dtype)
    if not batches.fixed_trips:
        return _gather_rays(start, images, grid, geometry, radius, batches)

    # How many rays meet a voxel depends on the geometry, so each ray adds itself to its voxels instead.
    def add(total: Array, some: Array, views: Geometry) -> Array:
        return total + jax.vjp(lambda a: project_pencils(a, grid, views, radius, batches), start)[1](some)[0]

    return slabs.accumulate_views(
        add, start, images, geometry, _side_by_side(len(start), grid, geometry, batches)
    )


def _gather_rays(
    start: Array, images: Array, grid: Grid, geometry: Geometry, radius: Any, batches: Batches
) -> Float[Array, "c yx z"]:
    """On a CPU XLA scatters on one core, so each voxel gathers its rays."""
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

    def tables_of(batch: Array, fans: Fan, first_slab: Array) -> Array:
        """What the rays of each column give to each slice in a window of slabs."""
        slab, z = first_slab + jnp.arange(window, dtype=jnp.int32), jnp.arange(nz, dtype=images.dtype)
        height, crossed = jax.vmap(heights, (0, None))(fans, slab), slab < fans.slab_count[:, None]
        pace = jnp.maximum((height[..., -1:] - height[..., :1]) / max(rows - 1, 1), 1e-6)
        low, high = ((z + side * 1.02 - height[..., :1]) / pace for side in (-1, 1))
        low, high = jnp.ceil(jnp.clip(low, 0, rows)), jnp.floor(jnp.clip(high, -1, rows - 1))
        widest = jnp.where(crossed[..., None], high - low + 1, 0).max().astype(jnp.int32)
        rays = materialise(jnp.swapaxes(batch * jnp.swapaxes(fans.step_mm, 1, 2)[:, None], 0, 1))
        offset = rows * jnp.arange(len(batch), dtype=jnp.int32)[:, None, None]

        def some_rows(step: Any) -> Array:
            ahead = step * _TAPS_PER_STEP + jnp.arange(_TAPS_PER_STEP, dtype=jnp.int32)
            row = low.astype(jnp.int32) + ahead[:, None, None, None]
            on_panel, row = (row < rows) & crossed[..., None], jnp.minimum(row, rows - 1)
            weight = jnp.where(on_panel, hat(jnp.take_along_axis(height[None], row, -1) - z), 0)
            return slabs.weighted_rows(rays.reshape(channels, -1, columns), offset + row, weight)

        steps = -(-widest // _TAPS_PER_STEP)
        total = lax.fori_loop(jnp.int32(1), steps, lambda step, total: total + some_rows(step), some_rows(0))
        return slabs.transposed(total).reshape(channels, -1, nz)

    def taps(fan: Fan, column: Array, first_slab: Array, offset: Array) -> tuple[Array, Array]:
        on_panel, column = column < columns, materialise(jnp.minimum(column, columns - 1))
        ray = jax.tree.map(lambda a: take(a, column) if a.ndim == 1 else a, fan)
        plane, voxel = jnp.where(ray.along_y, j, i), jnp.where(ray.along_y, i, j)
        slab = ((ray.first_tick + plane * ray.ticks_per_plane) >> int(math.log2(planes * TICKS))) - first_slab
        weight = hat(index_across(ray, grid, plane) - voxel.astype(ray.slope.dtype))
        weight = jnp.where(
            on_panel & (slab >= 0) & (slab < window) & slabs.within(grid, j, i, radius), weight, 0
        )
        return offset + jnp.clip(slab, 0, window - 1) * columns + column, weight

    def add(total: Array, batch: Array, views: Geometry) -> Array:
        fans = lax.map(lambda view: fan_of(grid, view, planes, radius), views)
        low, widest = jax.vmap(reach)(views)
        offset = jnp.arange(views.views, dtype=jnp.int32) * columns * window

        def add_window(number: Array, total: Array) -> Array:
            tables = tables_of(batch, fans, number * window)

            def add_columns(step: Array, total: Array) -> Array:
                ahead = step * _TAPS_PER_STEP + jnp.arange(_TAPS_PER_STEP, dtype=jnp.int32)
                column = low[:, None] + ahead[:, None]
                index, weight = jax.vmap(taps, (0, 0, None, 0))(fans, column, number * window, offset)
                index, weight = index.reshape(-1, ny * nx), weight.reshape(-1, ny * nx)
                return total + slabs.weighted_rows(tables, index, weight)

            return lax.fori_loop(jnp.int32(0), -(-widest.max() // _TAPS_PER_STEP), add_columns, total)

        return lax.fori_loop(jnp.int32(0), -(-fans.slab_count.max() // window), add_window, total)

    table_bytes = 4 * channels * columns * window * nz
    batch = batches.views_per_step(geometry.views, batches.backprojected_views, table_bytes)
    return slabs.accumulate_views(add, start, images, geometry, batch)
