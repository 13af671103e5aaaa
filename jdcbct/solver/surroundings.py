"""The body where the scan cannot see it, as a planning CT shows it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct.geometry.grid import Grid
from jdcbct.solver.region import resampled


class Surroundings(eqx.Module):
    """It holds nothing of what the scan sees. Its grid reaches past the beam at both ends."""

    red: Float[Any, "z y x"]
    """Times the share."""
    share: Float[Any, "z y x"]
    """One where the CT stands in for the scan. Zero in the scan's view, and where a couch may lie."""
    air: Bool[Any, "z y x"]
    """Within that, and too far from the body for any change of its outline. Haze must not grow there."""
    grid: Grid = eqx.field(static=True)

    def put_in(self, red: Float[Array, "k j i"], grid: Grid) -> Float[Array, "k j i"]:
        known, share = (resampled(jnp.asarray(a), self.grid, grid) for a in (self.red, self.share))
        return known + (1 - share) * red

    def air_on(self, grid: Grid) -> Bool[Array, "k j i"]:
        return resampled(jnp.asarray(self.air, jnp.float32), self.grid, grid) > 0.5

    def lengthened(self, red: Float[Array, "k j i"], grid: Grid) -> tuple[Float[Array, "n j i"], Grid]:
        """An image and its grid, continued to both ends. A couch goes on as it is."""
        added = max(round((self.grid.extent[0] - grid.extent[0]) / 2 / grid.voxel_size[0]), 0)
        longer = Grid((len(red) + 2 * added, *grid.shape[1:]), grid.voxel_size, grid.center)
        continued = self.put_in(jnp.pad(red, [(added, added), (0, 0), (0, 0)], "edge"), longer)
        return continued.at[added : added + len(red)].set(red), longer
