"""The rim of the field of view, and all that changes in the solver when matter lies outside it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.projection.slabs import voxelwise, z_first, z_last
from jdcbct.scatter.smoothing import despeckle
from jdcbct.solver.outside.completion import completed

_SOUND_SHARE = 0.9  # of the radius; nearer the rim, truncation shades the image
_UNMEASURED_VOXELS = 0.8
_FILLED = 0.1  # of water's attenuation; beside thinner matter outside the view, steps are shortened
_LEAST_STEP = 0.12
_FARTHEST_GAIN = 1.5  # in radii; steps grow no further out there


def distance_from_axis_mm(grid: Grid) -> Float[Array, "y x"]:
    return jnp.hypot(grid.coordinates(2), grid.coordinates(1)[:, None])


class Rim(eqx.Module):
    """A field of view that holds all the matter, so that there is nothing to do."""

    @property
    def sound_radius_mm(self) -> Any:
        """Within this radius the image is free of truncation."""
        return math.inf

    def reach_mm(self, half_widths_mm: Sequence[float]) -> float:
        """A bound on the matter's radius, in a domain that reaches so far from the axis in y and x."""
        return max(half_widths_mm)

    def inside(self, image: Float[Array, "z y x"], grid: Grid) -> Float[Array, "z y x"]:
        """The image with zero outside the field of view."""
        return image

    def step_weighting(self, image: Float[Array, "z y x"], grid: Grid, is_rough: Any) -> Callable:
        """A function that weights each change of this image of attenuation, voxel by voxel."""
        return lambda change: change

    def completed(
        self, image: Float[Array, "z y x"], confine: Callable, grid: Grid, wanted: Any
    ) -> Float[Array, "z y x"]:
        """An image of attenuation, with the matter outside the view fitted anew if `wanted`."""
        return image

    def haze_red(self, air_red: float, grid: Grid) -> Float[Array, "1 y x"]:
        """The RED below which a voxel is only haze in the air, and scatters nothing."""
        return jnp.full((1, *grid.shape[1:]), air_red, jnp.float32)

    def smoothed(self, compton: Float[Array, "r c"]) -> Float[Array, "r c"]:
        """Single Compton scatter, smoothed if its rays are spread so thin that it is speckled."""
        return compton


class CrossedRim(Rim):
    """A field of view that matter leaves: a couch, or a truncated body."""

    radius_mm: Float[Any, ""]

    @property
    def sound_radius_mm(self) -> Any:
        return _SOUND_SHARE * self.radius_mm

    def reach_mm(self, half_widths_mm: Sequence[float]) -> float:
        return math.hypot(*half_widths_mm)

    def inside(self, image: Array, grid: Grid) -> Array:
        return jnp.where(distance_from_axis_mm(grid) < self.radius_mm, image, 0)

    def step_weighting(self, image: Array, grid: Grid, is_rough: Any) -> Callable:
        # Fewer views see a voxel outside, so its steps are lengthened to converge as fast.
        distance_mm = distance_from_axis_mm(grid)[..., None]
        clipped_mm = jnp.clip(distance_mm, self.radius_mm, _FARTHEST_GAIN * self.radius_mm)
        share_of_views = jnp.arcsin(self.radius_mm / clipped_mm) / (math.pi / 2)
        # But once the outer matter has been found, steps beside it would only leave a haze, which scatters.
        nearby = lax.reduce_window(z_last(image), 0.0, lax.max, (3, 3, 1), (1, 1, 1), "SAME")
        is_free = is_rough | (distance_mm < self.radius_mm)
        filled = jnp.where(is_free, 1, jnp.clip(nearby / _FILLED, _LEAST_STEP, 1))
        weight = z_first(materialise(filled / share_of_views))
        return lambda change: voxelwise(jnp.multiply, change, weight)

    def completed(self, image: Array, confine: Callable, grid: Grid, wanted: Any) -> Array:
        # The last rays pass inside the rim, so the line integrals of its outermost voxels are not measured.
        unmeasured_mm = jnp.minimum(_UNMEASURED_VOXELS * grid.voxel_size[2], self.radius_mm / 2)
        measured_mm = self.radius_mm - unmeasured_mm

        def complete(image: Array) -> Array:
            support = confine(jnp.ones_like(image)) > 0
            return confine(completed(image, support, grid, measured_mm))

        return lax.cond(wanted, complete, lambda image: image, image)

    def haze_red(self, air_red: float, grid: Grid) -> Array:
        # What leaves the field of view is mostly a couch, and is smeared thin out there.
        return self.inside(super().haze_red(air_red, grid), grid)

    def smoothed(self, compton: Array) -> Array:
        return despeckle(compton)
