"""Joseph's rays: each steps through the voxel planes of the axis that it runs most along, x or y."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.batches import Batches, steps_to_cover
from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs

# Depth is counted in whole ticks, at least this many from one plane to the next, so that the projector and
# its adjoint put each sample in the same slab.
TICKS = 256
# Positions are rounded to this fraction of a voxel. Their sums along a ray are then exact in float32.
_PARTS_OF_A_VOXEL = 2**14


class Rays(NamedTuple):
    """One view's rays, as smooth functions of its geometry. Depth runs along the panel's normal."""

    along_y: Bool[Array, " columns"]
    intercept: Float[Array, " columns"]  # the voxel index across the ray, in the middle plane
    slope: Float[Array, " columns"]  # that index's change from one plane to the next
    middle_depth_mm: Float[Array, " columns"]
    planes_per_mm: Float[Array, " columns"]  # of depth
    step_mm: Float[Array, "columns rows"]  # the ray's length from one plane to the next
    source_height: Float[Array, ""]  # as a z index
    rise_per_mm: Float[Array, " rows"]  # in slices for each mm of depth


class Fan(eqx.Module):
    """The same rays on a lattice that the projector and its adjoint share exactly."""

    along_y: Bool[Array, " columns"]
    intercept: Float[Array, " columns"]
    slope: Float[Array, " columns"]
    first_tick: Int[Array, " columns"]  # the depth of plane 0
    ticks_per_plane: Int[Array, " columns"]
    step_mm: Float[Array, "columns rows"]
    first_height: Float[Array, "1 rows"]  # the z index in the first slab
    rise: Float[Array, "1 rows"]  # that index's change from one slab to the next
    slab_count: Int[Array, ""]


def middle_plane(grid: Grid, along_y: Bool[Array, "*n"]) -> Int[Array, "*n"]:
    """Return the index of the plane from which each ray's position is counted."""
    return jnp.where(along_y, jnp.int32(grid.shape[1] // 2), jnp.int32(grid.shape[2] // 2))


def trace_rays(grid: Grid, view: Geometry) -> Rays:
    """Return the rays from one view's source to its pixels, in the grid's indices."""
    source, across, normal = view.frame()
    hz, hy, hx = grid.voxel_size
    # The rays' tangents, along the panel's rows and along its columns.
    u = view.pixel_offsets(1) / view.source_to_detector
    v = view.pixel_offsets(0) / view.source_to_detector
    # The source as voxel indices, and the rays' directions in voxels for each mm of depth.
    x0 = (source[0] - grid.origin[2]) / hx
    y0 = (source[1] - grid.origin[1]) / hy
    dx = (normal[0] + u * across[0]) / hx
    dy = (normal[1] + u * across[1]) / hy
    along_y = jnp.abs(dy) >= jnp.abs(dx)
    forward = jnp.where(along_y, dy, dx)
    sideways = jnp.where(along_y, dx, dy)
    source_plane = jnp.where(along_y, y0, x0)
    source_across = jnp.where(along_y, x0, y0)
    planes_to_middle = middle_plane(grid, along_y).astype(source_plane.dtype) - source_plane
    return Rays(
        along_y=along_y,
        intercept=source_across + planes_to_middle * sideways / forward,
        slope=sideways / forward,
        middle_depth_mm=planes_to_middle / forward,
        planes_per_mm=forward,
        step_mm=jnp.sqrt(1 + u[:, None] ** 2 + v**2) / jnp.abs(forward)[:, None],
        source_height=(source[2] - grid.origin[0]) / hz,
        rise_per_mm=v / hz,
    )


def _on_lattice(index: Array) -> Array:
    return jnp.round(index * _PARTS_OF_A_VOXEL) / _PARTS_OF_A_VOXEL


def fan_of(grid: Grid, view: Geometry, planes: int, radius_mm: Any) -> Fan:
    """Return one view's rays on the lattice, for slabs of `planes` planes."""
    # The barriers have the compiler round these in one way, whichever operator they are part of.
    view = lax.optimization_barrier(view)
    rays = trace_rays(grid, view)
    near_mm, far_mm = slabs.depth_range(grid, view, radius_mm)
    tick_mm = 1 / (jnp.abs(rays.planes_per_mm).max() * TICKS)
    ticks_per_plane = jnp.round(1 / (rays.planes_per_mm * tick_mm)).astype(jnp.int32)
    middle_tick = jnp.round((rays.middle_depth_mm - near_mm) / tick_mm).astype(jnp.int32)
    slab_mm = planes * TICKS * tick_mm
    fan = Fan(
        along_y=rays.along_y,
        intercept=_on_lattice(rays.intercept),
        slope=_on_lattice(rays.slope),
        first_tick=middle_tick - middle_plane(grid, rays.along_y) * ticks_per_plane,
        ticks_per_plane=ticks_per_plane,
        step_mm=rays.step_mm,
        first_height=_on_lattice(rays.source_height + (near_mm + slab_mm / 2) * rays.rise_per_mm[None]),
        rise=_on_lattice(slab_mm * rays.rise_per_mm[None]),
        slab_count=jnp.ceil((far_mm - near_mm) / slab_mm).astype(jnp.int32),
    )
    return materialise(lax.optimization_barrier(fan))


def heights(fan: Fan, slab: Int[Array, " slabs"]) -> Float[Array, "slabs rows"]:
    """Return the z index of each row's ray in these slabs."""
    return fan.first_height + slab[:, None].astype(fan.rise.dtype) * fan.rise


def index_across(fan: Fan, grid: Grid, plane: Array) -> Array:
    """Return where each column's ray crosses these planes, as a voxel index along them."""
    from_middle = plane - middle_plane(grid, fan.along_y)
    return fan.intercept + fan.slope * from_middle.astype(fan.slope.dtype)


class Samples(NamedTuple):
    """The pencils beside each ray in the planes of some slabs. The first axis runs over taps and planes."""

    pencil: Int[Array, "k slabs columns"]
    inside: Bool[Array, "k slabs columns"]  # the slab, the grid and the radius
    distance: Float[Array, "k slabs columns"]  # of the ray from the pencil, in voxels
    plane: Int[Array, "k slabs columns"]


def samples_in(
    grid: Grid, fan: Fan, slab_numbers: Int[Array, " slabs"], planes: int, radius_mm: Any, taps: int = 2
) -> Samples:
    """Return the `taps` pencils nearest to each ray, in each plane of these slabs."""
    _, ny, nx = grid.shape
    slab = slab_numbers[:, None]
    plane_count = jnp.where(fan.along_y, ny, nx)
    voxel_count = jnp.where(fan.along_y, nx, ny)
    ticks_apart = jnp.abs(fan.ticks_per_plane)
    heading = jnp.sign(fan.ticks_per_plane)

    planes_before = materialise(-((fan.first_tick - slab * planes * TICKS) // ticks_apart))
    plane = heading * (planes_before + jnp.arange(planes, dtype=jnp.int32)[:, None, None])
    in_slab = fan.first_tick + plane * fan.ticks_per_plane < (slab + 1) * planes * TICKS
    inside = in_slab & (slab < fan.slab_count)

    across = index_across(fan, grid, plane)
    first_voxel = jnp.floor(across - (taps - 2) / 2).astype(jnp.int32)
    voxel = first_voxel + jnp.arange(taps, dtype=jnp.int32)[:, None, None, None]
    inside = inside & (plane >= 0) & (plane < plane_count) & (voxel >= 0) & (voxel < voxel_count)
    j = jnp.where(fan.along_y, plane, voxel)
    i = jnp.where(fan.along_y, voxel, plane)
    inside = inside & slabs.within(grid, j, i, radius_mm)
    samples = Samples(
        pencil=jnp.where(inside, j * nx + i, 0),  # memory sets the pace, so empty pencils are not read
        inside=inside,
        distance=across - voxel.astype(across.dtype),
        plane=jnp.broadcast_to(plane, voxel.shape),
    )
    return Samples(*(field.reshape(-1, *field.shape[2:]) for field in samples))


def over_slabs(
    add: Callable[[Array, Array], Array],
    total: Array,
    grid: Grid,
    slab_count: Int[Array, ""],
    planes: int,
    batches: Batches,
) -> Array:
    """Fold `add(slab_numbers, total)` over the slabs that the rays cross, some at a time."""
    most = slabs.most_slabs(grid, planes)
    per_step = min(batches.slabs, most)

    def step(number: Array, total: Array) -> Array:
        slab_numbers = number.astype(jnp.int32) * per_step + jnp.arange(per_step, dtype=jnp.int32)
        return add(slab_numbers, total)

    if not batches.fixed_trips:
        return lax.fori_loop(jnp.int32(0), steps_to_cover(slab_count, per_step), step, total)
    total = lax.fori_loop(0, steps_to_cover(most, per_step), step, total)
    # A fan that is too wide for the bound gives NaN, so that it cannot pass for a short ray.
    return total * jnp.where(slab_count <= most, 1, jnp.nan)
