"""The voxels that are solved for, and the part of them that was asked for."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection.slabs import voxelwise


class LevelGrids(eqx.Module):
    """The grids on which parts that take any are run."""

    whole: Grid = eqx.field(static=True)
    """Holds all that the beam could pass through."""
    window: Grid | None = eqx.field(static=True)
    """The result's grid and a margin, if `whole` is coarser than that."""
    panel_shape: tuple[int, ...] = eqx.field(static=True)
    """The pixels that suit `whole`."""


class Region(eqx.Module):
    domain: Grid = eqx.field(static=True)
    """`grid`, and all else that the beam passes through."""
    grid: Grid = eqx.field(static=True)
    radius_mm: Float[Any, ""]
    heights_mm: Float[Any, " 2"]
    """With the radius, the cylinder that the shadows leave room for."""
    box_mm: Float[Any, "3 2"]
    """The low and high faces of the prepared domain, which cut that cylinder."""
    seen_mm: Any = None
    """The radius of the field of view, if there is matter outside it."""
    within_mm: float | None = eqx.field(static=True, default=None)
    """A bound on the radius, for a domain that holds only a part of the object."""
    air: Any = None
    """The domain's voxels that are known to be empty."""

    @property
    def width_mm(self) -> Float[Array, ""]:
        """A typical diameter of the support, which the domain may cut to less than the cylinder's."""
        return jnp.minimum(2 * self.radius_mm, jnp.sqrt(jnp.diff(self.box_mm[1:]).prod()))

    def chords_mm(self, geometry: Geometry, gamma: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """About how far rays at these fan angles run through the support."""
        passing = geometry.source_to_axis[:, None] * jnp.sin(gamma)
        chord = 2 * jnp.sqrt(jnp.maximum(self.radius_mm**2 - passing**2, 0))
        heading, (_, deep, wide) = (
            jnp.deg2rad(geometry.angles_deg)[:, None] - gamma,
            jnp.diff(self.box_mm)[:, 0],
        )
        return jnp.minimum(
            chord, 1 / jnp.maximum(jnp.abs(jnp.cos(heading)) / deep, jnp.abs(jnp.sin(heading)) / wide)
        )

    def per_view_share(self, change: Float[Array, "z y x"], wanted: Bool[Array, ""]) -> Float[Array, "z y x"]:
        """Divided by the share of the views that see each voxel, so that the outside converges as fast."""
        if self.seen_mm is None:
            return change
        radius = jnp.hypot(self.domain.coordinates(2), self.domain.coordinates(1)[:, None])
        share = jnp.arcsin(self.seen_mm / jnp.clip(radius, self.seen_mm, 1.5 * self.seen_mm)) / (math.pi / 2)
        return voxelwise(jnp.divide, change, materialise(jnp.where(wanted, share, 1))[None])

    def in_view(self, image: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """Zero outside the field of view."""
        if self.seen_mm is None:
            return image
        return jnp.where(
            jnp.hypot(self.domain.coordinates(2), self.domain.coordinates(1)[:, None]) < self.seen_mm,
            image,
            0,
        )

    @property
    def reach_mm(self) -> float:
        """A static bound on the radius."""
        sides = zip(self.domain.center[1:], self.domain.extent[1:], self.domain.voxel_size[1:], strict=True)
        reach = [abs(centre) + extent / 2 + size for centre, extent, size in sides]
        if self.within_mm is not None:
            return min(self.within_mm, math.hypot(*reach))
        return max(reach) if self.seen_mm is None else math.hypot(*reach)

    def support(self) -> Bool[Array, "z y x"]:
        """The domain's voxels within the cylinder and the box, but for the air."""
        z, y, x = map(self.domain.coordinates, range(3))
        deep, wide = ((a > self.box_mm[axis, 0]) & (a < self.box_mm[axis, 1]) for axis, a in ((1, y), (2, x)))
        across = (jnp.hypot(x, y[:, None]) <= self.radius_mm) & deep[:, None] & wide
        across, along = materialise((across, (z >= self.heights_mm[0]) & (z <= self.heights_mm[1])))
        inside = voxelwise(jnp.logical_and, along[:, None, None], across[None])
        return inside if self.air is None else voxelwise(lambda a, air: a & ~air, inside, self.air)

    def confine(self, image: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """Not negative, and zero outside the support."""
        return voxelwise(lambda inside, a: jnp.where(inside, jnp.maximum(a, 0), 0), self.support(), image)

    @property
    def window(self) -> tuple[slice, ...]:
        """Where `grid` lies in the domain."""
        sides = zip(self.grid.origin, self.domain.origin, self.grid.voxel_size, self.grid.shape, strict=True)
        return tuple(slice(first := round((a - b) / size), first + count) for a, b, size, count in sides)


def resampled(image: Float[Array, "z y x"], grid: Grid, onto: Grid) -> Float[Array, "k j i"]:
    """Linear between the voxels' centres, as the projector sees an image."""
    weights: list[Any] = []
    for axis, count in enumerate(grid.shape):
        position = np.clip((onto.coordinates(axis) - grid.origin[axis]) / grid.voxel_size[axis], 0, count - 1)
        weights.append(np.float32(np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0)))
    return jnp.einsum("zyx,kz,jy,ix->kji", image, *weights, precision="highest")
