"""The exact adjoint of Joseph's projector: a gather on a CPU, and a scatter on an accelerator."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jdcbct._util.batches import Batches, steps_to_cover
from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs
from jdcbct.projection.joseph import pencil_taps, slice_taps, views_side_by_side
from jdcbct.projection.rays import TICKS, Fan, fan_of, heights, index_across, over_slabs
from jdcbct.projection.slabs import MIN_DEPTH_MM, hat

# The rows or columns that a voxel gathers in one step. One step is enough unless pixels are far the smaller.
_TAPS_PER_STEP = 3
# A ray touches the voxels within one voxel of it. The rest is a margin for the rounding of the rays.
_REACH_VOXELS = 1.02
# Tables hold this many slabs for each across the grid, which is a whole view in all but very wide fans.
_WINDOW_OVER_WIDTH = 1.33


def backproject_pencils(
    images: Float[Array, "views c rows columns"],
    grid: Grid,
    geometry: Geometry,
    radius_mm: Any,
    batches: Batches,
) -> Float[Array, "c yx z"]:
    """Apply the transpose of `project_pencils`."""
    start = jnp.zeros((images.shape[1], math.prod(grid.shape[1:]), grid.shape[0]), images.dtype)
    add_rays = _scatter_rays if batches.fixed_trips else _gather_rays
    return add_rays(start, images, grid, geometry, radius_mm, batches)


def _scatter_rays(
    start: Array, images: Array, grid: Grid, geometry: Geometry, radius_mm: Any, batches: Batches
) -> Float[Array, "c yx z"]:
    """Each ray adds itself to its voxels. Unlike a gather, this needs no loop whose length is data."""
    nz = grid.shape[0]
    channels, rows, columns = images.shape[1:]
    planes = slabs.planes_per_slab(grid, geometry)

    def undo_heights(image: Array, fan: Fan, slab: Array) -> Array:
        """Return what each column's rays give to each slice in these slabs."""
        index, weight = slice_taps(fan, slab, nz)
        weight = jnp.where(slab[:, None] < fan.slab_count, weight, 0)
        empty = jnp.zeros((channels, len(slab) * nz, columns), image.dtype)
        rays = image * fan.step_mm.T
        by_slice = slabs.spread_rows(empty, index.reshape(-1, rows), weight.reshape(-1, rows), rays)
        return slabs.transposed(by_slice.reshape(channels, len(slab), nz, columns))

    def add_views(total: Array, batch: Array, views: Geometry) -> Array:
        fans = jax.vmap(lambda view: fan_of(grid, view, planes, radius_mm))(views)

        def add_slabs(slab: Array, total: Array) -> Array:
            by_column = jax.vmap(undo_heights, (0, 0, None), 1)(batch, fans, slab)
            taps_by_view = jax.vmap(lambda fan: pencil_taps(grid, fan, slab, planes, radius_mm), out_axes=1)
            pencil, in_plane_weight = taps_by_view(fans)
            return slabs.spread_rows(total, pencil, in_plane_weight, by_column)

        return over_slabs(add_slabs, total, grid, fans.slab_count.max(), planes, batches)

    views_per_step = views_side_by_side(channels, grid, geometry, batches)
    return slabs.accumulate_views(add_views, start, images, geometry, views_per_step)


class _Pencils(NamedTuple):
    """Where each pencil is, in mm and as indices."""

    x_mm: Float[Array, " yx"]
    y_mm: Float[Array, " yx"]
    j: Int[Array, " yx"]
    i: Int[Array, " yx"]


def _gather_rays(
    start: Array, images: Array, grid: Grid, geometry: Geometry, radius_mm: Any, batches: Batches
) -> Float[Array, "c yx z"]:
    """Each voxel gathers the rays that touch it, since on a CPU XLA scatters on only one core.

    It undoes the projector's two steps. Rows are first gathered into slices, for a window of slabs at a time.
    Each pencil then gathers its columns from those tables.
    """
    nz, ny, nx = grid.shape
    channels, _, columns = images.shape[1:]
    planes = slabs.planes_per_slab(grid, geometry)
    planes_across = max(grid.extent[1:]) / min(grid.voxel_size[1:]) + 1
    window = math.ceil(_WINDOW_OVER_WIDTH * planes_across / planes)
    x_mm, y_mm = slabs.pencil_positions(grid)
    pencils = _Pencils(
        x_mm=x_mm.astype(images.dtype),
        y_mm=y_mm.astype(images.dtype),
        j=jnp.repeat(jnp.arange(ny, dtype=jnp.int32), nx),
        i=jnp.tile(jnp.arange(nx, dtype=jnp.int32), ny),
    )

    def taps(fan: Fan, column: Array, first_slab: Array, table_start: Array) -> tuple[Array, Array]:
        """Return where in the tables each pencil finds these columns' rays, and their weights."""
        on_panel = column < columns
        column = materialise(jnp.minimum(column, columns - 1))
        ray = jax.tree.map(lambda field: take(field, column) if field.ndim == 1 else field, fan)
        plane = jnp.where(ray.along_y, pencils.j, pencils.i)
        voxel = jnp.where(ray.along_y, pencils.i, pencils.j)
        tick = ray.first_tick + plane * ray.ticks_per_plane
        slab = (tick >> int(math.log2(planes * TICKS))) - first_slab
        weight = hat(index_across(ray, grid, plane) - voxel.astype(ray.slope.dtype))
        in_tables = on_panel & (slab >= 0) & (slab < window)
        weight = jnp.where(in_tables & slabs.within(grid, pencils.j, pencils.i, radius_mm), weight, 0)
        return table_start + jnp.clip(slab, 0, window - 1) * columns + column, weight

    def add_views(total: Array, batch: Array, views: Geometry) -> Array:
        fans = lax.map(lambda view: fan_of(grid, view, planes, radius_mm), views)
        first_column, most_columns = jax.vmap(lambda view: _columns_touching(pencils, grid, view))(views)
        table_starts = jnp.arange(views.views, dtype=jnp.int32) * columns * window

        def add_window(number: Array, total: Array) -> Array:
            tables = _slice_tables(batch, fans, number * window, window, nz)

            def add_columns(step: Array, total: Array) -> Array:
                ahead = _taps_of_step(step)
                column = first_column[:, None] + ahead[:, None]
                index, weight = jax.vmap(taps, (0, 0, None, 0))(fans, column, number * window, table_starts)
                index = index.reshape(-1, ny * nx)
                weight = weight.reshape(-1, ny * nx)
                return total + slabs.weighted_rows(tables, index, weight)

            steps = steps_to_cover(most_columns.max(), _TAPS_PER_STEP)
            return lax.fori_loop(jnp.int32(0), steps, add_columns, total)

        return lax.fori_loop(jnp.int32(0), steps_to_cover(fans.slab_count.max(), window), add_window, total)

    table_bytes = 4 * channels * columns * window * nz
    views_per_step = batches.views_per_step(geometry.views, batches.backprojected_views, table_bytes)
    return slabs.accumulate_views(add_views, start, images, geometry, views_per_step)


def _taps_of_step(step: Any) -> Int[Array, " taps"]:
    return step * _TAPS_PER_STEP + jnp.arange(_TAPS_PER_STEP, dtype=jnp.int32)


def _columns_touching(pencils: _Pencils, grid: Grid, view: Geometry) -> tuple[Array, Array]:
    """Return the first column whose ray can touch each pencil, and the most columns that touch any."""
    source, across, normal = view.frame()
    columns = view.shape[1]

    def column_behind(x_mm: Array, y_mm: Array) -> Array:
        x_mm = x_mm - source[0]
        y_mm = y_mm - source[1]
        depth_mm = jnp.maximum(x_mm * normal[0] + y_mm * normal[1], MIN_DEPTH_MM)
        u_mm = (x_mm * across[0] + y_mm * across[1]) / depth_mm * view.source_to_detector
        return (u_mm - view.pixel_offsets(1)[0]) / view.pixel_size[1]

    x, y = pencils[:2]
    dx = _REACH_VOXELS * grid.voxel_size[2]
    dy = _REACH_VOXELS * grid.voxel_size[1]
    neighbours = ((x - dx, y), (x + dx, y), (x, y - dy), (x, y + dy))
    ends = [column_behind(*neighbour) for neighbour in neighbours]
    first = jnp.ceil(jnp.clip(jnp.stack(ends).min(0), 0, columns))
    last = jnp.floor(jnp.clip(jnp.stack(ends).max(0), -1, columns - 1))
    return first.astype(jnp.int32), (last - first + 1).max().astype(jnp.int32)


def _slice_tables(
    images: Float[Array, "views c rows columns"], fans: Fan, first_slab: Array, window: int, nz: int
) -> Float[Array, "c entries z"]:
    """Return what each column's rays give to each slice in a window of slabs, by view, slab and column."""
    views, channels, rows, columns = images.shape
    slab = first_slab + jnp.arange(window, dtype=jnp.int32)
    z = jnp.arange(nz, dtype=images.dtype)
    height = jax.vmap(heights, (0, None))(fans, slab)
    crossed = slab < fans.slab_count[:, None]
    slices_per_row = jnp.maximum((height[..., -1:] - height[..., :1]) / max(rows - 1, 1), 1e-6)
    lowest_row = (z - _REACH_VOXELS - height[..., :1]) / slices_per_row
    highest_row = (z + _REACH_VOXELS - height[..., :1]) / slices_per_row
    first_row = jnp.ceil(jnp.clip(lowest_row, 0, rows))
    last_row = jnp.floor(jnp.clip(highest_row, -1, rows - 1))
    most_rows = jnp.where(crossed[..., None], last_row - first_row + 1, 0).max().astype(jnp.int32)
    step_mm = jnp.swapaxes(fans.step_mm, 1, 2)[:, None]
    rays = materialise(jnp.swapaxes(images * step_mm, 0, 1))
    view_starts = rows * jnp.arange(views, dtype=jnp.int32)[:, None, None]

    def some_rows(step: Any) -> Array:
        ahead = _taps_of_step(step)
        row = first_row.astype(jnp.int32) + ahead[:, None, None, None]
        on_panel = (row < rows) & crossed[..., None]
        row = jnp.minimum(row, rows - 1)
        weight = jnp.where(on_panel, hat(jnp.take_along_axis(height[None], row, -1) - z), 0)
        return slabs.weighted_rows(rays.reshape(channels, -1, columns), view_starts + row, weight)

    steps = steps_to_cover(most_rows, _TAPS_PER_STEP)
    total = lax.fori_loop(jnp.int32(1), steps, lambda step, total: total + some_rows(step), some_rows(0))
    return slabs.transposed(total).reshape(channels, -1, nz)
