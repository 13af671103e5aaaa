"""How line integrals change with the geometry.

The projector rounds its rays to a lattice, so its own derivative would be zero almost everywhere. Here each
ray gathers the slope of the interpolated volume along it, and the unrounded ray is differentiated instead.

Five numbers fix a ray: the logarithm of its step, its intercept and slope in the plane, and its intercept and
slope along z. The line integral's derivative in each is the step times one of five sums, its moments.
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
    """Return the derivative of `hat`. At a corner it is the mean of both sides."""
    return (jnp.sign(distance + 1) + jnp.sign(distance - 1)) / 2 - jnp.sign(distance)


@no_gradient("the gradient of project in the geometry has no derivative of its own; use a first-order method")
def _moments(
    pencils: Float[Array, "c yx z"], grid: Grid, geometry: Geometry, radius_mm: Any, batches: Batches
) -> Float[Array, "5 c views columns rows"]:
    """Return five sums along each ray: of the volume f, then of ∂f/∂u, n·∂f/∂u, ∂f/∂z and n·∂f/∂z.

    Here u runs across the ray in the plane, and n counts the planes from the middle one.
    """
    planes = slabs.planes_per_slab(grid, geometry)

    def one_view(view: Geometry) -> Array:
        fan = fan_of(grid, view, planes, radius_mm)

        def add_slabs(slab: Array, total: Array) -> Array:
            # A ray through a pencil's centre has a slope on both sides, so it needs three pencils.
            samples = samples_in(grid, fan, slab, planes, radius_mm, taps=3)
            n = (samples.plane - middle_plane(grid, fan.along_y)).astype(total.dtype)

            def in_plane(weight: Array) -> Array:
                return slabs.weighted_rows(pencils, samples.pencil, jnp.where(samples.inside, weight, 0))

            def to_rows(sums: list[Array], weight: Array) -> Array:
                return jnp.einsum("kcsuz,szv->kcuv", jnp.stack(sums), weight, precision="highest")

            value = in_plane(hat(samples.distance))
            n_value = in_plane(hat(samples.distance) * n)
            slope = in_plane(_hat_slope(samples.distance))
            n_slope = in_plane(_hat_slope(samples.distance) * n)
            above = heights(fan, slab)[:, None] - jnp.arange(grid.shape[0], dtype=total.dtype)[:, None]
            value_and_across = to_rows([value, slope, n_slope], hat(above))
            along_z = to_rows([value, n_value], _hat_slope(above))
            return total + jnp.concatenate([value_and_across, along_z])

        start = jnp.zeros((5, len(pencils), *geometry.shape[::-1]), pencils.dtype)
        return over_slabs(add_slabs, start, grid, fan.slab_count, planes, batches)

    return jnp.moveaxis(lax.map(one_view, geometry), 0, 2)


def _ray_coefficients(grid: Grid, view: Geometry) -> Float[Array, "5 columns rows"]:
    """Return the five numbers that fix each ray, in the order of the moments."""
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
    radius_mm: Any,
    batches: Batches,
) -> Float[Array, "c views rows columns"]:
    """Return the change of the line integrals. It is linear in `change`, so reverse mode can transpose it."""
    coefficients_of = jax.vmap(functools.partial(_ray_coefficients, grid), out_axes=1)
    coefficients, coefficient_changes = jax.jvp(coefficients_of, (geometry,), (change,))
    step_mm = jnp.exp(coefficients[0])
    derivatives = _moments(slabs.to_pencils(volumes), grid, geometry, radius_mm, batches) * step_mm
    line_changes = (derivatives * coefficient_changes[:, None]).sum(0)
    return jnp.swapaxes(line_changes, -1, -2)
