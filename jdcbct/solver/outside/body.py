"""The body where the scan cannot see it: unknown, or as a planning CT shows it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct.geometry.grid import Grid
from jdcbct.solver.resampling import resampled


class UnseenBody(eqx.Module):
    """Nothing is known of it, so its fit starts from nothing, and it goes on unchanged along the axis."""

    def put_in(self, red: Float[Array, "k j i"], grid: Grid) -> Float[Array, "k j i"]:
        """The image with what is known of the body wherever the scan cannot see."""
        return red

    def known_air(self, grid: Grid) -> tuple[Bool[Array, "k j i"], ...]:
        """Masks of the voxels that are known to be empty."""
        return ()

    def lengthened(self, red: Float[Array, "k j i"], grid: Grid, guess_mm: Any) -> tuple[Array, Grid, Any]:
        """The body that scatters: an image, its grid, and how far its two end slices go on, in mm."""
        return red, grid, guess_mm


class Surroundings(UnseenBody):
    """The body as a planning CT shows it, less all that the scan sees.

    Attributes:
        red: The CT's relative electron density, times `share`.
        share: One where the CT stands in for the scan. Zero in the scan's view, and where a couch may lie.
        air: Where `share` is one, and the body is too far for any change of its outline to reach.
        grid: The voxels of these three. It reaches past the beam at both ends.
    """

    red: Float[Any, "z y x"]
    share: Float[Any, "z y x"]
    air: Bool[Any, "z y x"]
    grid: Grid = eqx.field(static=True)

    def put_in(self, red: Array, grid: Grid) -> Array:
        known = resampled(jnp.asarray(self.red), self.grid, grid)
        share = resampled(jnp.asarray(self.share), self.grid, grid)
        return known + (1 - share) * red

    def known_air(self, grid: Grid) -> tuple[Array, ...]:
        return (resampled(jnp.asarray(self.air, jnp.float32), self.grid, grid) > 0.5,)

    def lengthened(self, red: Array, grid: Grid, guess_mm: Any) -> tuple[Array, Grid, Any]:
        beyond_mm = (self.grid.extent[0] - grid.extent[0]) / 2
        added = max(round(beyond_mm / grid.voxel_size[0]), 0)
        longer = Grid((len(red) + 2 * added, *grid.shape[1:]), grid.voxel_size, grid.center)
        # The CT's couch is not the scan's, which goes on as it is.
        continued = jnp.pad(red, [(added, added), (0, 0), (0, 0)], "edge")
        continued = self.put_in(continued, longer)
        return continued.at[added : added + len(red)].set(red), longer, 0.0
