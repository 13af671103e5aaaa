"""How line integrals change with the geometry.

The projector rounds its rays to a lattice, so its own derivative would be zero almost everywhere. Here each
ray gathers the slope of the interpolated volume along it, and the unrounded ray is differentiated instead.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.batches import Batches
from jdcbct._util.gradients import no_gradient
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs
from jdcbct.projection.rays import fan_of, heights, middle_plane, over_slabs, samples_in, trace_rays
from jdcbct.projection.slabs import hat


def _hat_slope(distance: Array) -> Array:
    """At a corner it is the mean of both sides."""
    return (jnp.sign(distance + 1) + jnp.sign(distance - 1)) / 2 - jnp.sign(distance)


@no_gradient("the gradient of project in the geometry has no derivative of its own; use a first-order method")
def _moments(
    pencils: Float[Array, "c yx z"], grid: Grid, geometry: Geometry, radius: Any, batches: Batches
) -> Float[Array, "5 c views columns rows"]:
    """Sums along each ray: of the volume, then of its slopes across and up, plain and times the plane."""
    planes = slabs.planes_per_slab(grid, geometry)

    def one_view(view: Geometry) -> Array:
        fan = fan_of(grid, view, planes, radius)

        def add_slabs(some: Array, total: Array) -> Array:
            at = samples_in(grid, fan, some, planes, radius, taps=3)
            lever = (at.plane - middle_plane(grid, fan.along_y)).astype(total.dtype)
            plain, levered, across, across_levered = (
                slabs.weighted_rows(pencils, at.pencil, jnp.where(at.inside, weight(at.distance) * arm, 0))
                for weight in (hat, _hat_slope)
                for arm in (1, lever)
            )
            above = heights(fan, some)[:, None] - jnp.arange(grid.shape[0], dtype=total.dtype)[:, None]
            level, up = (
                jnp.einsum("kcsuz,szv->kcuv", jnp.stack(sums), weight(above), precision="highest")
                for sums, weight in (([plain, across, across_levered], hat), ([plain, levered], _hat_slope))
            )
            return total + jnp.concatenate([level, up])

        start = jnp.zeros((5, len(pencils), *geometry.shape[::-1]), pencils.dtype)
        return over_slabs(add_slabs, start, grid, fan, planes, batches)

    return jnp.moveaxis(lax.map(one_view, geometry), 0, 2)


def _ray_coefficients(grid: Grid, view: Geometry) -> Float[Array, "5 columns rows"]:
    """What each of the moments is the derivative in."""
    rays = trace_rays(grid, view)
    coefficients = (
        jnp.log(rays.step_mm),
        rays.intercept[:, None],
        rays.slope[:, None],
        rays.source_height + rays.middle_depth_mm[:, None] * rays.rise_per_mm,
        rays.rise_per_mm / rays.planes_per_mm[:, None],
    )
    return jnp.stack(jnp.broadcast_arrays(*coefficients))


@functools.partial(jax.jit, static_argnames=("grid", "batches"))
def geometry_tangent(
    volumes: Float[Array, "c z y x"],
    grid: Grid,
    geometry: Geometry,
    change: Geometry,
    radius: Any,
    batches: Batches,
) -> Float[Array, "c views rows columns"]:
    """The change of the line integrals. It is linear in `change`, so reverse mode can transpose it."""
    coefficients = jax.vmap(functools.partial(_ray_coefficients, grid), out_axes=1)
    (log_step, *_), moved = jax.jvp(coefficients, (geometry,), (change,))
    moments = _moments(slabs.to_pencils(volumes), grid, geometry, radius, batches) * jnp.exp(log_step)
    return jnp.swapaxes((moments * moved[:, None]).sum(0), -1, -2)
