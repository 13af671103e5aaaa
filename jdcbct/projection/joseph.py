"""Joseph's ray-driven projector, in separable form. `slabs.py` explains the pencils and the slabs."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jdcbct._util.batches import Batches
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection import slabs
from jdcbct.projection.rays import Fan, fan_of, heights, over_slabs, samples_in
from jdcbct.projection.slabs import hat


def views_side_by_side(channels: int, grid: Grid, geometry: Geometry, batches: Batches) -> int:
    """Return how many views are projected in one step."""
    most_slabs = slabs.most_slabs(grid, slabs.planes_per_slab(grid, geometry))
    slabs_per_step = min(batches.slabs, most_slabs)
    # The slabs' sums are stored twice in float32, before and after they are transposed.
    table_bytes = 2 * 4 * channels * slabs_per_step * geometry.shape[1] * grid.shape[0]
    return batches.views_per_step(geometry.views, batches.projected_views, table_bytes)


def pencil_taps(
    grid: Grid, fan: Fan, slab: Int[Array, " slabs"], planes: int, radius_mm: Any
) -> tuple[Int[Array, "k slabs columns"], Float[Array, "k slabs columns"]]:
    """Return the pencils that each column's rays sum through these slabs, and their weights."""
    samples = samples_in(grid, fan, slab, planes, radius_mm)
    return samples.pencil, jnp.where(samples.inside, hat(samples.distance), 0)


def slice_taps(
    fan: Fan, slab: Int[Array, " slabs"], nz: int
) -> tuple[Int[Array, "2 slabs rows"], Float[Array, "2 slabs rows"]]:
    """Return the two slices beside each row's ray, with the slabs laid end to end, and their weights."""
    index, weight = slabs.linear_taps(heights(fan, slab), nz)
    return index + nz * jnp.arange(len(slab), dtype=jnp.int32)[:, None], weight


def project_pencils(
    pencils: Float[Array, "c yx z"], grid: Grid, geometry: Geometry, radius_mm: Any, batches: Batches
) -> Float[Array, "views c rows columns"]:
    """Return the line integrals of each channel. Pencils beyond `radius_mm` from the axis count as empty."""
    channels = len(pencils)
    nz = grid.shape[0]
    planes = slabs.planes_per_slab(grid, geometry)

    def one_view(view: Geometry) -> Array:
        fan = fan_of(grid, view, planes, radius_mm)

        def add_slabs(slab: Array, total: Array) -> Array:
            # In the plane, each column's rays sum whole pencils through each slab.
            pencil, in_plane_weight = pencil_taps(grid, fan, slab, planes, radius_mm)
            by_column = slabs.weighted_rows(pencils, pencil, in_plane_weight)
            # Along z, each row of the panel interpolates between two slices of those sums.
            by_slice = slabs.transposed(by_column).reshape(channels, len(slab) * nz, -1)
            index, weight = slice_taps(fan, slab, nz)
            rows = geometry.shape[0]
            return total + slabs.weighted_rows(by_slice, index.reshape(-1, rows), weight.reshape(-1, rows))

        start = jnp.zeros((channels, *geometry.shape), pencils.dtype)
        return over_slabs(add_slabs, start, grid, fan.slab_count, planes, batches) * fan.step_mm.T

    together = views_side_by_side(channels, grid, geometry, batches)
    return lax.map(one_view, geometry, batch_size=together if together > 1 else None)
