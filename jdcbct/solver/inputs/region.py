"""The voxels that are solved for, the part of them that was asked for, and what lies outside the view."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct._compat.solver import ReleasedRegion
from jdcbct._util.fusion import materialise
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection.slabs import voxelwise
from jdcbct.solver.outside.body import UnseenBody
from jdcbct.solver.outside.rim import Rim, distance_from_axis_mm


class Outside(eqx.Module):
    """What lies where the scan cannot see. By default nothing leaves the field of view."""

    rim: Rim = eqx.field(default_factory=Rim)
    body: UnseenBody = eqx.field(default_factory=UnseenBody)


class Region(eqx.Module, ReleasedRegion):
    """The image is zero outside its support: a cylinder about the axis, cut by a box, less any known air.

    Attributes:
        domain: The voxels that are solved for: `grid`, and all else that the beam passes through.
        grid: The voxels of the result.
        radius_mm: The radius of the cylinder that the shadows leave room for.
        heights_mm: That cylinder's lowest and highest z.
        box_mm: The box's low and high faces in z, y and x.
        outside: What lies outside the field of view.
        reach_mm: A static bound on `radius_mm`, by which the operators size their work.
        known_air: Masks of the domain's voxels that are known to be empty, so that no haze grows there.
    """

    domain: Grid = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    radius_mm: Float[Any, ""]
    heights_mm: Float[Any, " 2"]
    box_mm: Float[Any, "3 2"]
    outside: Outside
    reach_mm: float = eqx.field(static=True)
    known_air: tuple[Any, ...] = ()

    def on(self, domain: Grid) -> Region:
        """The same support on other voxels, which hold all of it."""
        reach_mm = self.outside.rim.reach_mm(half_widths_mm(domain))
        known_air = self.outside.body.known_air(domain)
        return dataclasses.replace(self, domain=domain, reach_mm=reach_mm, known_air=known_air)

    def through(self, window: Grid) -> Region:
        """The part of the support that lies in a window. What is outside the view is no longer solved for."""
        reach_mm = min(self.reach_mm, math.hypot(*half_widths_mm(window)))
        return dataclasses.replace(self, domain=window, outside=Outside(), reach_mm=reach_mm, known_air=())

    @property
    def width_mm(self) -> Float[Array, ""]:
        """A typical diameter of the support, which the box may cut to less than the cylinder's."""
        box_area_mm2 = jnp.diff(self.box_mm[1:]).prod()
        return jnp.minimum(2 * self.radius_mm, jnp.sqrt(box_area_mm2))

    def chords_mm(self, geometry: Geometry, fan_rad: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """About how far rays at these fan angles run through the support."""
        from_axis_mm = geometry.source_to_axis[:, None] * jnp.sin(fan_rad)
        in_cylinder_mm = 2 * jnp.sqrt(jnp.maximum(self.radius_mm**2 - from_axis_mm**2, 0))
        heading_rad = jnp.deg2rad(geometry.angles_deg)[:, None] - fan_rad
        _, depth_mm, width_mm = jnp.diff(self.box_mm)[:, 0]
        depths_per_mm = jnp.abs(jnp.cos(heading_rad)) / depth_mm
        widths_per_mm = jnp.abs(jnp.sin(heading_rad)) / width_mm
        return jnp.minimum(in_cylinder_mm, 1 / jnp.maximum(depths_per_mm, widths_per_mm))

    def support(self) -> Bool[Array, "z y x"]:
        """The domain's voxels in which there may be matter."""
        z, y, x = (self.domain.coordinates(axis) for axis in range(3))
        in_depth = (y > self.box_mm[1, 0]) & (y < self.box_mm[1, 1])
        in_width = (x > self.box_mm[2, 0]) & (x < self.box_mm[2, 1])
        across = (distance_from_axis_mm(self.domain) <= self.radius_mm) & in_depth[:, None] & in_width
        along = (z >= self.heights_mm[0]) & (z <= self.heights_mm[1])
        across, along = materialise((across, along))
        support = voxelwise(jnp.logical_and, along[:, None, None], across[None])
        for air in self.known_air:
            support = voxelwise(lambda support, air: support & ~air, support, air)
        return support

    def confine(self, image: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """The image made not negative, and zero outside the support."""
        return voxelwise(
            lambda inside, image: jnp.where(inside, jnp.maximum(image, 0), 0), self.support(), image
        )

    def in_view(self, image: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """The image with zero outside the field of view."""
        return self.outside.rim.inside(image, self.domain)

    def share_in_view(self, image: Float[Array, "z y x"]) -> Float[Array, ""]:
        """The share of the image's solid matter that is in the field of view. A thin couch counts little."""
        solid = image**2
        return self.in_view(solid).sum() / (solid.sum() + 1e-20)

    def with_outside_fitted(self, image: Float[Array, "z y x"], wanted: Any) -> Float[Array, "z y x"]:
        """An image of attenuation, with the matter outside the field of view fitted anew if `wanted`."""
        return self.outside.rim.completed(image, self.confine, self.domain, wanted)

    @property
    def window(self) -> tuple[slice, ...]:
        """Where `grid` lies in the domain."""
        slices = []
        for axis, count in enumerate(self.grid.shape):
            first = round((self.grid.origin[axis] - self.domain.origin[axis]) / self.grid.voxel_size[axis])
            slices.append(slice(first, first + count))
        return tuple(slices)


def half_widths_mm(domain: Grid) -> list[float]:
    """How far the domain reaches from the axis in y and in x, with a voxel to spare."""
    return [abs(domain.center[axis]) + domain.extent[axis] / 2 + domain.voxel_size[axis] for axis in (1, 2)]
