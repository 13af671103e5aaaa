"""The matter around a fine window, which stays as the coarse iterations left it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import materialise
from jdcbct._util.nodes import expand
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.matter import Matter
from jdcbct.projection.projector import project
from jdcbct.projection.slabs import voxelwise, z_first, z_last
from jdcbct.solver.region import Region

UNFADED = 2  # voxels of the margin


class Backdrop(eqx.Module):
    """Across the window's margin the fine image fades out and this one fades in, which leaves no seam."""

    red: Float[Array, "z y x"]
    region: Region
    window: Grid = eqx.field(static=True)
    panel_shape: tuple[int, ...] = eqx.field(static=True)
    """The pixels that suit the coarse voxels."""

    def fine_share(self, at: Grid) -> Float[Array, "z y x"]:
        """One in the result's grid, and zero past the window, unless nothing lies beyond that."""
        shares = []
        for axis in range(3):
            inner, outer, whole = (
                each.ends[axis] for each in (self.region.grid, self.window, self.region.domain)
            )
            # The prior and the reported means reach this far past the grid.
            inner = inner + np.clip(
                outer - inner, *np.array([-UNFADED, UNFADED]) * self.window.voxel_size[axis]
            )
            goes_on = np.abs(whole - inner) > np.abs(outer - inner) + self.region.domain.voxel_size[axis]
            shares.append(
                np.interp(at.coordinates(axis), np.sort([*inner, *outer]), [~goes_on[0], 1, 1, ~goes_on[1]])
            )
        z, y, x = (share.astype(np.float32) for share in shares)
        return voxelwise(jnp.multiply, z[:, None, None], materialise(jnp.outer(y, x))[None])

    def channels(self, matter: Matter) -> Float[Array, "c z y x"]:
        """The part of the attenuation's factors that the fine image does not hold."""
        outside = matter.channels(self.red) * (1 - self.fine_share(self.region.domain))
        return z_first(materialise(z_last(outside)))

    def paths_mm(
        self, channels: Float[Array, "c z y x"], geometry: Geometry, batches: Batches
    ) -> Float[Array, "c views rows columns"]:
        binned = geometry.resampled(self.panel_shape)
        return expand(
            project(channels, self.region.domain, binned, self.region.radius_mm, batches), geometry.shape
        )
