"""A truncated body is taken to be solid outside the field of view, up to an outline.

The data give how much matter lies outside in each direction, but hardly how far out. Spread thinly it makes
the image too dark, and heaped at the rim too bright. So it is packed against the rim at the density that the
body has there. A couch is thin where it crosses the rim, and is left alone.

The work is done in sectors about the axis. A pencil is the line of voxels along z at one y and x.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdcbct.geometry.grid import Grid

_SECTORS = 48
_OUTLINES = 40  # radii at which each sector's content is tabulated
_RINGS_IN_RADIUS = 20
# Over this range of density at the rim, a sector comes to count as the body's and not the couch's.
_COUCH_DENSITY = 0.5
_BODY_DENSITY = 0.8
_PACKED_DENSITIES = (0.9, 1.5)
_TRUNCATED_SECTORS = 0.5  # in a slice, on average


class _Polar(NamedTuple):
    radius_mm: Float[Array, " pencils"]
    sector_shares: Float[Array, "pencils sectors"]
    ring_mm: Float[Array, ""]
    """The width of the rings at the rim."""


def _polar(grid: Grid, rim_mm: Any) -> _Polar:
    y, x = jnp.meshgrid(grid.coordinates(1), grid.coordinates(2), indexing="ij")
    sector = jnp.arctan2(y, x).reshape(-1, 1) * (_SECTORS / (2 * np.pi))
    sectors_away = sector - np.arange(_SECTORS, dtype=np.float32)
    sectors_away = (sectors_away + _SECTORS / 2) % _SECTORS - _SECTORS / 2
    shares = jnp.maximum(1 - jnp.abs(sectors_away), 0)
    ring_mm = jnp.maximum(rim_mm / _RINGS_IN_RADIUS, 2 * grid.voxel_size[2])
    return _Polar(jnp.hypot(x, y).ravel(), shares, ring_mm)


def _product(values: Array, shares: Array) -> Array:
    return jnp.matmul(values, shares, precision="highest")


def _body_at_rim(
    image: Float[Array, "z y x"], polar: _Polar, rim_mm: Any
) -> tuple[Float[Array, "z sectors"], Float[Array, "z sectors"]]:
    """How surely the body crosses the rim, from 0 to 1; and its density just inside."""
    pencils = image.reshape(len(image), -1)

    def mean_between(inner_rings: int, outer_rings: int) -> Array:
        past_inner = polar.radius_mm > rim_mm - inner_rings * polar.ring_mm
        within_outer = polar.radius_mm <= rim_mm - outer_rings * polar.ring_mm
        shares = jnp.where((past_inner & within_outer)[:, None], polar.sector_shares, 0)
        return _product(pencils, shares) / jnp.maximum(shares.sum(0), 1e-6)

    inside = mean_between(3, 1)
    at_rim = mean_between(1, 0)
    crosses = (jnp.minimum(inside, at_rim) - _COUCH_DENSITY) / (_BODY_DENSITY - _COUCH_DENSITY)
    return jnp.clip(crosses, 0, 1), inside


def body_crosses_rim(image: Float[Array, "z y x"], grid: Grid, rim_mm: Any) -> Bool[Array, ""]:
    """Whether a body, and not only a couch, crosses the rim of the field of view."""
    crosses, _ = _body_at_rim(image, _polar(grid, rim_mm), rim_mm)
    sectors = (crosses > 0.5).sum(dtype=jnp.float32)
    slices = (image > _COUCH_DENSITY).any((1, 2)).sum(dtype=jnp.float32)
    return sectors > _TRUNCATED_SECTORS * slices


def pack_against_rim(
    image: Float[Array, "z y x"], grid: Grid, rim_mm: Any, farthest_mm: Any
) -> Float[Array, "z y x"]:
    """An image of attenuation relative to water, with the body's outer part made solid."""
    polar = _polar(grid, rim_mm)
    radius_mm = polar.radius_mm
    crosses, density = _body_at_rim(image, polar, rim_mm)
    density = jnp.clip(density, *_PACKED_DENSITIES)
    pencils = image.reshape(len(image), -1)
    # The outermost ring is packed too: there a wrong amount outside shows, as a bright or dark rim.
    start_mm = rim_mm - polar.ring_mm
    is_packed = radius_mm >= start_mm
    # Far matter is crossed by fewer of the measured rays.
    weight = jnp.where(is_packed, (start_mm / jnp.maximum(radius_mm, start_mm)) ** 2, 0)

    def share_within(outline_mm: Array) -> Array:
        return jnp.clip((outline_mm - radius_mm) / grid.voxel_size[2] + 0.5, 0, 1)

    trials_mm = start_mm + (farthest_mm - start_mm) * np.linspace(0, 1, _OUTLINES, dtype=np.float32)
    capacity = _product(weight * share_within(trials_mm[:, None]), polar.sector_shares)
    content = _product(pencils * weight, polar.sector_shares) / density
    outline_mm = jax.vmap(jnp.interp, (1, 1, None), 1)(content, capacity, trials_mm)

    to_pencils = polar.sector_shares.T
    solid = _product(density, to_pencils) * share_within(_product(outline_mm, to_pencils))
    change = _product(crosses, to_pencils) * (solid - pencils)
    return (pencils + jnp.where(is_packed, change, 0)).reshape(image.shape)
