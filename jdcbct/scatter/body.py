"""A RED volume as the scatter models see it: a bounded body to march rays through."""

from __future__ import annotations

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jdcbct._util.errors import InputError
from jdcbct._util.fusion import dot, materialise, take
from jdcbct._util.nodes import shrink
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.scatter.panel import collimated_field_mm, panel_centre_mm

# In a reconstructed image, RED below this is haze in the air and scatters nothing.
AIR_RED = 0.1
# The same threshold for the mean over a patch of so many voxels a side. It keeps a couch's foam.
FOAM_RED = 0.025
_FOAM_VOXELS = 5
# Finer voxels are averaged up to this size. A surface that is blurred any further scatters too much.
FINEST_VOXEL_MM = 1.6
# Averaging leaves at least this many voxels along an axis, so that a small object keeps its shape.
_FEWEST_VOXELS = 96
# How far a long body is taken to go on past the beam: one mean free path in water. The scan cannot tell,
# and this lies between a phantom that ends there and a patient who does not.
OVERHANG_MM = 50.0

Vectors = Float[Array, "3 ..."]
"""x, y and z on the first axis, so that arithmetic runs along the long one."""


class Body(eqx.Module):
    """Voxels and their bounds: a box, and an upright cylinder about its centre. Each holds all the matter."""

    red: Float[Any, " voxels"]
    low: Float[Any, " 3"]
    """The box's lowest x, y and z, in mm."""
    high: Float[Any, " 3"]
    """The box's highest x, y and z, in mm."""
    radius: Float[Any, ""]
    """The cylinder's radius, in mm."""
    grid: Grid = eqx.field(static=True)

    @property
    def centre(self) -> Float[Array, " 3"]:
        """The x, y and z of the box's centre, in mm."""
        return (self.low + self.high) / 2

    def at(self, point: Any) -> Float[Array, "*n"]:
        """The RED of the voxel that holds each point (x, y, z), or of the nearest if it is off the grid."""
        index = jnp.zeros((), jnp.int32)
        for axis in range(3):
            count = self.grid.shape[axis]
            size_mm = self.grid.voxel_size[axis]
            edge_mm = self.grid.origin[axis] - size_mm / 2
            position = (point[2 - axis] - edge_mm) * (1 / size_mm)
            index = index * count + jnp.clip(position, 0, count - 1).astype(jnp.int32)
        return materialise(take(self.red, materialise(index)))

    def _crossing_of_cylinder(self, start: Vectors, direction: Vectors) -> tuple[Array, Array]:
        """Where each ray enters and leaves the cylinder. A ray that misses it does both in one place."""
        centre = self.centre
        x = start[0] - centre[0]
        y = start[1] - centre[1]
        in_plane_squared = jnp.maximum(direction[0] ** 2 + direction[1] ** 2, 1e-12)
        closest = -(x * direction[0] + y * direction[1]) / in_plane_squared
        miss_mm2 = (x + closest * direction[0]) ** 2 + (y + closest * direction[1]) ** 2
        half_chord = jnp.sqrt(jnp.maximum(self.radius**2 - miss_mm2, 0) / in_plane_squared)
        return closest - half_chord, closest + half_chord

    def chord(self, start: Vectors, direction: Vectors) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
        """Where each ray enters the bounds, and how far it runs in them, in units of `direction`."""
        enters, leaves = self._crossing_of_cylinder(start, direction)
        enters = jnp.maximum(enters, 0)
        for axis in range(3):
            per_mm = 1 / jnp.where(jnp.abs(direction[axis]) < 1e-9, 1e-9, direction[axis])
            at_low = (self.low[axis] - start[axis]) * per_mm
            at_high = (self.high[axis] - start[axis]) * per_mm
            enters = jnp.maximum(enters, jnp.minimum(at_low, at_high))
            leaves = jnp.minimum(leaves, jnp.maximum(at_low, at_high))
        crosses = leaves > enters
        return materialise((jnp.where(crosses, enters, 0), jnp.where(crosses, leaves - enters, 0)))

    def _half_width_mm(self, direction: Float[Array, " 3"]) -> Float[Array, ""]:
        """How far the bounds reach from their centre, along a direction in the plane of the orbit."""
        return jnp.minimum(self.radius, dot(jnp.abs(direction), self.high - self.low) / 2)

    def depths(self, view: Geometry) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The bounds' nearest and farthest depth from the source, in mm along the panel's normal."""
        source, _, normal = view.frame()
        middle_mm = dot(self.centre - source, normal)
        half_mm = self._half_width_mm(normal)
        nearest_mm = jnp.maximum(middle_mm - half_mm, 1e-3 * view.source_to_axis)
        return materialise((nearest_mm, middle_mm + half_mm))

    def lit_window(self, view: Geometry, model: Model) -> Float[Array, "2 2"]:
        """The part of the collimated field that the bounds shade: lowest and highest v, then those of u."""
        source, across, _ = view.frame()
        heights_mm = jnp.stack([self.low[2], self.high[2]]) - source[2]
        middle_mm = dot(self.centre - source, across)
        sides_mm = middle_mm + self._half_width_mm(across) * np.array([-1, 1], np.float32)
        edges_mm = jnp.stack([heights_mm, sides_mm])
        # Each edge is projected from both the nearest and the farthest depth.
        projected_mm = edges_mm[..., None] * view.source_to_detector / jnp.stack(self.depths(view))
        shadow_mm = jnp.stack([projected_mm.min((1, 2)), projected_mm.max((1, 2))], 1)
        field_mm = collimated_field_mm(view, model)
        return materialise(jnp.clip(shadow_mm, field_mm[:, :1], field_mm[:, 1:]))


def _ends_mm(filled: Array, grid: Grid, axis: int, overhang_mm: Any = 0.0) -> tuple[Array, Array]:
    """The outer faces of the first and last `filled` slices. A filled end slice goes on for its overhang."""
    position_mm = grid.coordinates(axis)
    half_voxel_mm = grid.voxel_size[axis] / 2
    overhang_mm = jnp.broadcast_to(overhang_mm, 2)
    first_mm = jnp.where(filled, position_mm, position_mm[-1]).min()
    first_mm = jnp.where(filled.any(), first_mm, position_mm[0])
    last_mm = jnp.where(filled, position_mm, position_mm[0]).max()
    low_mm = first_mm - half_voxel_mm - jnp.where(filled[0], overhang_mm[0], 0)
    high_mm = last_mm + half_voxel_mm + jnp.where(filled[-1], overhang_mm[1], 0)
    return low_mm, high_mm


def enclose(red: Shaped[Any, "z y x"], grid: Grid, threshold: float = 0.0, overhang_mm: Any = 0.0) -> Body:
    """The volume with bounds around its voxels above `threshold`.

    Matter in an end slice goes on for `overhang_mm`, which is one length, or one for each end.
    """
    red = jnp.asarray(red, jnp.float32)
    if red.shape != grid.shape:
        raise InputError(f"the volume has shape {red.shape} but the grid {grid.shape}")
    filled = red > threshold
    section = filled.any(0)
    low_x, high_x = _ends_mm(section.any(0), grid, axis=2)
    low_y, high_y = _ends_mm(section.any(1), grid, axis=1)
    low_z, high_z = _ends_mm(filled.any((1, 2)), grid, axis=0, overhang_mm=overhang_mm)
    x_mm = grid.coordinates(2) - (low_x + high_x) / 2
    y_mm = grid.coordinates(1) - (low_y + high_y) / 2
    farthest_centre_mm = jnp.where(section, jnp.hypot(x_mm, y_mm[:, None]), 0).max()
    return Body(
        red=jnp.maximum(red, 0).ravel(),
        low=jnp.stack([low_x, low_y, low_z]),
        high=jnp.stack([high_x, high_y, high_z]),
        radius=farthest_centre_mm + math.hypot(*grid.voxel_size[1:]) / 2,
        grid=grid,
    )


def _binned(red: Float[Array, "z y x"], grid: Grid, factors: list[int]) -> tuple[Float[Array, "k j i"], Grid]:
    """The means of blocks of voxels, and their grid. The last slices are repeated to fill the last blocks."""
    padding = [-count % factor for count, factor in zip(grid.shape, factors, strict=True)]
    padded = jnp.pad(red, [(0, count) for count in padding], "edge")
    means = lax.reduce_window(padded, 0.0, lax.add, factors, factors, "VALID") / math.prod(factors)
    voxel_mm = np.array(grid.voxel_size)
    centre_mm = grid.center + voxel_mm * padding / 2
    return means, Grid(means.shape, (voxel_mm * factors).tolist(), centre_mm.tolist())


def _without_haze(red: Float[Array, "z y x"], air_red: Any) -> Float[Array, "z y x"]:
    """The image less its faint voxels, unless they fill a patch, as the foam of a couch does."""
    is_faint = red <= air_red
    patch = (1, _FOAM_VOXELS, _FOAM_VOXELS)
    faint_sum = lax.reduce_window(jnp.where(is_faint, red, 0), 0.0, lax.add, patch, (1, 1, 1), "SAME")
    return jnp.where(is_faint & (faint_sum < FOAM_RED * math.prod(patch)), 0, red)


def scattering_body(
    red: Float[Array, "z y x"],
    grid: Grid,
    overhang_mm: Any = OVERHANG_MM,
    air_red: Any = AIR_RED,
    finest_voxel_mm: float = FINEST_VOXEL_MM,
) -> Body:
    """A reconstructed image without the haze in its air, averaged down if its voxels are needlessly fine."""
    red = _without_haze(red, air_red)
    factors = []
    for count, size_mm in zip(grid.shape, grid.voxel_size, strict=True):
        factor = min(int(finest_voxel_mm / size_mm), count // _FEWEST_VOXELS)
        factors.append(max(1, factor))
    if math.prod(factors) > 1:
        red, grid = _binned(red, grid, factors)
    return enclose(red, grid, overhang_mm=overhang_mm)


def running_sum(steps: Float[Array, "*c steps n"], own_share: float) -> Float[Array, "*c steps n"]:
    """The sum of earlier steps plus a share of each step itself. A product beats XLA's cumsum here."""
    count = steps.shape[-2]
    weights = np.float32(np.tri(count, k=-1) + own_share * np.eye(count))
    return jnp.matmul(weights, steps, precision="highest")


class Emission(eqx.Module):
    """The source in coarse cells of the panel, as the scatter models look it up."""

    photons: Float[Array, "cells_v cells_u"]
    """The photons per mm² that head for each cell, before the filters."""
    filters_mm: Float[Array, "filters cells"]
    filters_per_mm: Float[Array, "filters energies"]

    def toward(self, view: Geometry, v: Array, u: Array, energy_index: Array) -> Array:
        """The photons per mm² that head for (v, u) on the panel and pass the filters."""
        centre_mm = panel_centre_mm(view)

        def cell_along(axis: int, position_mm: Array) -> Array:
            count = self.photons.shape[axis]
            fraction = (position_mm - centre_mm[axis]) / view.panel_size[axis] + 0.5
            return jnp.clip(fraction * count, 0, count - 1).astype(jnp.int32)

        cell = materialise(cell_along(0, v) * self.photons.shape[1] + cell_along(1, u))
        thicknesses_mm = [take(table, cell) for table in self.filters_mm]
        attenuations_per_mm = [take(table, energy_index) for table in self.filters_per_mm]
        transmission = jnp.exp(-dot(thicknesses_mm, attenuations_per_mm))
        return materialise(take(self.photons.ravel(), cell) * transmission)


def emission_of(model: Model) -> Emission:
    """The model's source, with each filter averaged onto the cells of its emitted photons."""
    photons = model.emitted_photons()
    thicknesses_mm = []
    attenuations_per_mm = []
    for beam_filter in model.source.filters:
        thickness_mm = shrink(jnp.atleast_2d(beam_filter.thickness_mm), photons.shape)
        thicknesses_mm.append(thickness_mm.ravel())
        attenuations_per_mm.append(beam_filter.attenuation_per_mm)
    return materialise(Emission(photons, jnp.stack(thicknesses_mm), jnp.stack(attenuations_per_mm)))
