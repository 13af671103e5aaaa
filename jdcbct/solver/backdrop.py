"""The matter beyond a level's domain. Around a fine window it stays as the coarse iterations left it."""

from __future__ import annotations

from collections.abc import Callable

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
from jdcbct.solver.inputs.region import Region

FADE_CELLS = 4  # the coarse voxels across which the fine image fades, if the window's margin has room

AddPaths = Callable[[Array, Geometry], Array]
"""From the domain's path lengths in some views, [channel, view, row, column], to those of all the matter."""


class BeyondDomain(eqx.Module):
    """Nothing: the domain holds all that the beam passes through."""

    def path_adder(self, matter: Matter, batches: Batches) -> AddPaths:
        """A function that adds this matter's path lengths to the domain's."""
        return lambda paths_mm, geometry: paths_mm

    def whole_image(self, red: Float[Array | np.ndarray, "z y x"]) -> Array | np.ndarray:
        """The image that holds all the matter in the beam, given the domain's."""
        return red

    def removed(self) -> BeyondDomain:
        """The same with no matter in it."""
        return BeyondDomain()


class Backdrop(BeyondDomain):
    """The coarse image. Across the window's margin the fine image fades into it, which leaves no seam.

    Attributes:
        red: The coarse image, on the domain of `region`.
        region: The coarse level's voxels.
        window: The fine level's.
        panel_shape: The pixels that suit the coarse voxels.
    """

    red: Float[Array, "z y x"]
    region: Region
    window: Grid = eqx.field(static=True)
    panel_shape: tuple[int, ...] = eqx.field(static=True)

    def fine_share(self) -> Float[Array, "z y x"]:
        """The fine image's share of each coarse voxel: one in the result's grid, and zero past the window.

        The fine level starts from the coarse image times this, so that the two parts add up exactly.
        """
        z, y, x = (self._fine_share_along(axis) for axis in range(3))
        return voxelwise(
            jnp.multiply, z[:, None, None], materialise(jnp.outer(jnp.asarray(y), jnp.asarray(x)))[None]
        )

    def _fine_share_along(self, axis: int) -> Float[np.ndarray, " n"]:
        coarse = self.region.domain
        cell_mm = coarse.voxel_size[axis]
        share = np.ones(coarse.shape[axis])
        for side, outward in enumerate((-1, 1)):
            window_mm = outward * self.window.ends[axis, side]
            margin_mm = window_mm - outward * self.region.grid.ends[axis, side]
            if outward * coarse.ends[axis, side] - window_mm <= cell_mm:
                continue  # nothing lies beyond the window
            # A voxel reaches one cell past its centre, as the projector sees it.
            inside_cells = (window_mm - outward * coarse.coordinates(axis)) / cell_mm - 0.5
            fade_cells = np.clip(margin_mm / cell_mm - 2, 0.5, FADE_CELLS)
            share *= np.sin(np.pi / 2 * np.clip(inside_cells / fade_cells, 0, 1)) ** 2
        return share.astype(np.float32)

    def path_adder(self, matter: Matter, batches: Batches) -> AddPaths:
        domain = self.region.domain
        channels = matter.channels(self.red) * (1 - self.fine_share())
        channels = z_first(materialise(z_last(channels)))

        def add(paths_mm: Array, geometry: Geometry) -> Array:
            binned = geometry.resampled(self.panel_shape)
            coarse_mm = project(channels, domain, binned, self.region.radius_mm, batches)
            return paths_mm + expand(coarse_mm, geometry.shape)

        return add

    def whole_image(self, red: Array | np.ndarray) -> Array | np.ndarray:
        return self.red
