"""The voxels that are solved for, and the part of them that was asked for."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct.fusion import materialise
from jdcbct.geometry import Grid
from jdcbct.projection.slabs import voxelwise


class Region(eqx.Module):
    domain: Grid = eqx.field(static=True)
    """`grid`, and all else that the beam passes through."""
    grid: Grid = eqx.field(static=True)
    radius_mm: Float[Any, ""]
    heights_mm: Float[Any, " 2"]
    """With the radius, the cylinder that the shadows leave room for."""

    @property
    def reach_mm(self) -> float:
        """A static bound on the radius."""
        sides = zip(self.domain.center[1:], self.domain.extent[1:], self.domain.voxel_size[1:], strict=True)
        return max(abs(centre) + extent / 2 + size for centre, extent, size in sides)

    def support(self) -> Bool[Array, "z y x"]:
        """The domain's voxels within the cylinder."""
        z, y, x = map(self.domain.coordinates, range(3))
        across = jnp.hypot(x, y[:, None]) <= self.radius_mm
        across, along = materialise((across, (z >= self.heights_mm[0]) & (z <= self.heights_mm[1])))
        return voxelwise(jnp.logical_and, along[:, None, None], across[None])

    def confine(self, image: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """Not negative, and zero outside the support."""
        return voxelwise(lambda inside, a: jnp.where(inside, jnp.maximum(a, 0), 0), self.support(), image)

    @property
    def window(self) -> tuple[slice, ...]:
        """Where `grid` lies in the domain."""
        sides = zip(self.grid.origin, self.domain.origin, self.grid.voxel_size, self.grid.shape, strict=True)
        return tuple(slice(first := round((a - b) / size), first + count) for a, b, size, count in sides)
