"""Joseph's rays: each steps through the voxel planes of the axis that it runs most along."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs

TICKS = 256  # depth is counted in whole ticks, so both directions put a sample in the same slab


class Rays(NamedTuple):
    """One view's rays, as smooth functions of its geometry. Depth runs along the panel's normal."""

    along_y: Bool[Array, " columns"]
    intercept: Float[Array, " columns"]  # voxel index across the ray, at the middle plane
    slope: Float[Array, " columns"]
    middle_depth_mm: Float[Array, " columns"]
    planes_per_mm: Float[Array, " columns"]  # of depth
    step_mm: Float[Array, "columns rows"]
    source_height: Float[Array, ""]  # z index
    rise_per_mm: Float[Array, " rows"]


class Fan(eqx.Module):
    """The same rays on a lattice that both directions of the projector share exactly."""

    along_y: Bool[Array, " columns"]
    intercept: Float[Array, " columns"]
    slope: Float[Array, " columns"]
    first_tick: Int[Array, " columns"]  # depth at plane 0
    ticks_per_plane: Int[Array, " columns"]
    step_mm: Float[Array, "columns rows"]
    first_height: Float[Array, "1 rows"]  # z index in the first slab
    rise: Float[Array, "1 rows"]
    slab_count: Int[Array, ""]


def middle_plane(grid: Grid, along_y: Bool[Array, "*n"]) -> Int[Array, "*n"]:
    return jnp.where(along_y, jnp.int32(grid.shape[1] // 2), jnp.int32(grid.shape[2] // 2))


def trace_rays(grid: Grid, view: Geometry) -> Rays:
    source, across, normal = view.frame()
    hz, hy, hx = grid.voxel_size
    u, v = (view.pixel_offsets(axis) / view.source_to_detector for axis in (1, 0))
    # In voxel indices, and voxels per mm of depth.
    x0, y0 = (source[0] - grid.origin[2]) / hx, (source[1] - grid.origin[1]) / hy
    dx, dy = (normal[0] + u * across[0]) / hx, (normal[1] + u * across[1]) / hy
    along_y = jnp.abs(dy) >= jnp.abs(dx)
    major, minor = jnp.where(along_y, dy, dx), jnp.where(along_y, dx, dy)
    start, side = jnp.where(along_y, y0, x0), jnp.where(along_y, x0, y0)
    to_middle = middle_plane(grid, along_y).astype(start.dtype) - start
    return Rays(
        along_y,
        side + to_middle * minor / major,
        minor / major,
        to_middle / major,
        major,
        jnp.sqrt(1 + u[:, None] ** 2 + v**2) / jnp.abs(major)[:, None],
        (source[2] - grid.origin[0]) / hz,
        v / hz,
    )


def _exact(index: Array) -> Array:
    """Rounded so that positions along a ray need no further rounding, and both directions agree."""
    return jnp.round(index * 2**14) / 2**14


def fan_of(grid: Grid, view: Geometry, planes: int, radius: Any) -> Fan:
    view = lax.optimization_barrier(view)
    rays, (near, far) = trace_rays(grid, view), slabs.depth_range(grid, view, radius)
    tick_mm = 1 / (jnp.abs(rays.planes_per_mm).max() * TICKS)
    ticks_per_plane = jnp.round(1 / (rays.planes_per_mm * tick_mm)).astype(jnp.int32)
    middle_tick = jnp.round((rays.middle_depth_mm - near) / tick_mm).astype(jnp.int32)
    slab_mm = planes * TICKS * tick_mm
    fan = Fan(
        rays.along_y,
        _exact(rays.intercept),
        _exact(rays.slope),
        middle_tick - middle_plane(grid, rays.along_y) * ticks_per_plane,
        ticks_per_plane,
        rays.step_mm,
        _exact(rays.source_height + (near + slab_mm / 2) * rays.rise_per_mm[None]),
        _exact(slab_mm * rays.rise_per_mm[None]),
        jnp.ceil((far - near) / slab_mm).astype(jnp.int32),
    )
    return materialise(lax.optimization_barrier(fan))


def heights(fan: Fan, slab: Int[Array, " slabs"]) -> Float[Array, "slabs rows"]:
    """The z index of each row's ray in these slabs."""
    return fan.first_height + slab[:, None].astype(fan.rise.dtype) * fan.rise


def index_across(fan: Fan, grid: Grid, plane: Array) -> Array:
    return fan.intercept + fan.slope * (plane - middle_plane(grid, fan.along_y)).astype(fan.slope.dtype)


class Samples(NamedTuple):
    """The pencils beside each ray in the planes of some slabs."""

    pencil: Int[Array, "k slabs columns"]
    inside: Bool[Array, "k slabs columns"]
    distance: Float[Array, "k slabs columns"]  # of the ray from the pencil, in voxels
    plane: Int[Array, "k slabs columns"]


def samples_in(
    grid: Grid, fan: Fan, some: Int[Array, " slabs"], planes: int, radius: Any, taps: int = 2
) -> Samples:
    """The `taps` nearest pencils in each plane."""
    (_, ny, nx), slab = grid.shape, some[:, None]
    count, width = jnp.where(fan.along_y, ny, nx), jnp.where(fan.along_y, nx, ny)
    pace, heading = jnp.abs(fan.ticks_per_plane), jnp.sign(fan.ticks_per_plane)
    first = materialise(-((fan.first_tick - slab * planes * TICKS) // pace))
    plane = heading * (first + jnp.arange(planes, dtype=jnp.int32)[:, None, None])
    inside = (fan.first_tick + plane * fan.ticks_per_plane < (slab + 1) * planes * TICKS) & (
        slab < fan.slab_count
    )
    across = index_across(fan, grid, plane)
    voxel = jnp.floor(across - (taps - 2) / 2).astype(jnp.int32)
    voxel = voxel + jnp.arange(taps, dtype=jnp.int32)[:, None, None, None]
    inside = inside & (plane >= 0) & (plane < count) & (voxel >= 0) & (voxel < width)
    j, i = jnp.where(fan.along_y, plane, voxel), jnp.where(fan.along_y, voxel, plane)
    inside = inside & slabs.within(grid, j, i, radius)  # memory sets the pace, so empty pencils are not read
    pencil = jnp.where(inside, j * nx + i, 0)
    parts = pencil, inside, across - voxel.astype(across.dtype), jnp.broadcast_to(plane, voxel.shape)
    return Samples(*(a.reshape(-1, *a.shape[2:]) for a in parts))


def over_slabs(
    add: Callable[[Array, Array], Array], total: Array, grid: Grid, fan: Fan, planes: int, batches: Batches
) -> Array:
    """Fold `add(slabs, total)` over a view's slabs, some at a time."""
    most = slabs.most_slabs(grid, planes)
    each = min(batches.slabs, most)

    def step(number: Array, total: Array) -> Array:
        return add(number.astype(jnp.int32) * each + jnp.arange(each, dtype=jnp.int32), total)

    if not batches.fixed_trips:
        return lax.fori_loop(jnp.int32(0), -(-fan.slab_count // each), step, total)
    # A fan too wide for the bound must not pass for a short ray.
    return lax.fori_loop(0, -(-most // each), step, total) * jnp.where(fan.slab_count <= most, 1, jnp.nan)
