"""The projector and its adjoint, for any panel and on any number of devices."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.tilt import cover
from jdcbct.geometry.upright import warp, warp_adjoint
from jdcbct.geometry.views import Geometry
from jdcbct.projection.primitive import cone_beam
from jdcbct.projection.sharding import OneShare, shares_of


@validated
def project(
    volume: Shaped[ArrayLike, "*c z y x"],
    grid: Grid,
    geometry: Geometry,
    radius_mm: Any = jnp.inf,
    batches: Batches | None = None,
) -> Float[Array, "*c views rows columns"]:
    """Return the line integral from the source to each pixel's centre, in the volume's units × mm.

    It is differentiable in the volume and in the geometry. If the geometry is sharded by view, each device
    projects its own views, and the lines are sharded in the same way.

    Args:
        volume: The values, [..., z, y, x]. Leading axes are projected together. With x64 on, float64 is kept.
        grid: The volume's voxels.
        geometry: The source and the panel in each view.
        radius_mm: The volume is taken as empty beyond this distance from the axis, in mm, which saves work.
        batches: The sizes of its steps; by default those of the platform that it is compiled for.
    """
    volume = _as_operand(volume, grid.shape, "volume")
    geometry, radius_mm = _as_arrays((geometry, radius_mm), volume.dtype)
    shares = shares_of(geometry, volume=volume)
    return shares.run(_project, shares, volume, grid, geometry, radius_mm, batches)


@validated
def backproject(
    lines: Shaped[ArrayLike, "*c views rows columns"],
    grid: Grid,
    geometry: Geometry,
    batches: Batches | None = None,
) -> Float[Array, "*c z y x"]:
    """Apply the exact adjoint of `project`. To reconstruct from line integrals, see `fdk`.

    If the geometry or the lines are sharded by view, each device back projects its own views, and every
    device gets the sum.

    Args:
        lines: The values at the pixels, [..., view, row, column]. The result is in their units × mm.
        grid: The voxels to fill.
        geometry: The source and the panel in each view.
        batches: The sizes of its steps; by default those of the platform that it is compiled for.
    """
    lines = _as_operand(lines, (geometry.views, *geometry.shape), "projection stack")
    geometry, radius_mm = _as_arrays((geometry, jnp.inf), lines.dtype)
    shares = shares_of(geometry, lines=lines)
    return shares.run(_backproject, shares, lines, grid, geometry, radius_mm, batches)


def _as_operand(values: Any, shape: tuple[int, ...], name: str) -> Array:
    operand = jnp.asarray(values)
    if operand.shape[-3:] != shape:
        raise InputError(f"the {name} has shape {operand.shape} but the grid and geometry call for {shape}")
    return operand if operand.dtype == jnp.float64 else operand.astype(jnp.float32)


def _as_arrays(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def _project(
    shares: OneShare, volume: Array, grid: Grid, geometry: Geometry, radius_mm: Array, batches: Batches | None
) -> Array:
    def project_share(views: Geometry, common: tuple[Array, Array]) -> Array:
        volume, radius_mm = common
        upright = cover(views)
        lines = cone_beam(volume, grid, upright, radius_mm, batches, adjoint=False)
        return lines if views.tilt is None else warp(lines, upright, views)

    return shares.lines(project_share, geometry, (volume, radius_mm), leading=volume.ndim - 3)


def _backproject(
    shares: OneShare, lines: Array, grid: Grid, geometry: Geometry, radius_mm: Array, batches: Batches | None
) -> Array:
    def backproject_share(lines: Array, views: Geometry, radius_mm: Array) -> Array:
        upright = cover(views)
        if views.tilt is not None:
            lines = warp_adjoint(lines, upright, views)
        return cone_beam(lines, grid, upright, radius_mm, batches, adjoint=True)

    return shares.total(backproject_share, lines, geometry, radius_mm)
