"""The rim of the field of view, and all that changes in the solver when matter lies outside it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.projection.slabs import voxelwise
from jdcbct.scatter.body import FOAM_RED
from jdcbct.scatter.smoothing import despeckle
from jdcbct.solver.outside.packing import body_crosses_rim, pack_against_rim

_SOUND_SHARE = 0.9  # of the radius; nearer the rim, truncation shades the image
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

    def cuts_body(self, image: Float[Array, "z y x"], grid: Grid) -> Bool[Array, ""]:
        """Whether a body, and not only a couch, crosses the rim."""
        return jnp.zeros((), bool)

    def per_view(self, change: Float[Array, "z y x"], grid: Grid, wanted: Any) -> Float[Array, "z y x"]:
        """A change over the share of the views that see each voxel, so that the outside converges as fast."""
        return change

    def packed(
        self, image: Float[Array, "z y x"], grid: Grid, farthest_mm: Any, confine: Callable, wanted: Any
    ) -> Float[Array, "z y x"]:
        """An image of attenuation relative to water, with the body's outer part made solid if `wanted`."""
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

    def cuts_body(self, image: Array, grid: Grid) -> Array:
        return body_crosses_rim(image, grid, self.radius_mm)

    def per_view(self, change: Array, grid: Grid, wanted: Any) -> Array:
        distance_mm = jnp.clip(distance_from_axis_mm(grid), self.radius_mm, _FARTHEST_GAIN * self.radius_mm)
        share = jnp.arcsin(self.radius_mm / distance_mm) / (math.pi / 2)
        share = materialise(jnp.where(wanted, share, 1))
        return voxelwise(jnp.divide, change, share[None])

    def packed(self, image: Array, grid: Grid, farthest_mm: Any, confine: Callable, wanted: Any) -> Array:
        def pack(image: Array) -> Array:
            return confine(pack_against_rim(image, grid, self.radius_mm, farthest_mm))

        return lax.cond(wanted, pack, lambda image: image, image)

    def haze_red(self, air_red: float, grid: Grid) -> Array:
        # What leaves the field of view is mostly a couch: foam inside it, and smeared thin outside.
        return self.inside(super().haze_red(min(air_red, FOAM_RED), grid), grid)

    def smoothed(self, compton: Array) -> Array:
        return despeckle(compton)
