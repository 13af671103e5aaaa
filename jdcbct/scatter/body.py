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

AIR_RED = 0.1
FOAM_RED = 0.025
FINEST_VOXEL_MM = 1.6  # a surface blurred any further scatters too much
# How far a long body is taken to go on past the beam: one mean free path in water. The scan cannot tell,
# and this lies between a phantom that ends there and a patient who does not.
OVERHANG_MM = 50.0

Vectors = Float[Array, "3 ..."]
"""x, y and z on the first axis, so that arithmetic runs along the long one."""


class Body(eqx.Module):
    """Voxels, with a box (x, y, z) and an upright cylinder about its centre that hold all the matter."""

    red: Float[Any, " voxels"]
    low: Float[Any, " 3"]
    high: Float[Any, " 3"]
    radius: Float[Any, ""]
    grid: Grid = eqx.field(static=True)

    @property
    def centre(self) -> Float[Array, " 3"]:
        return (self.low + self.high) / 2

    def at(self, point: Any) -> Float[Array, "*n"]:
        """RED in the voxel that holds each point; the nearest voxel for a point outside the grid."""
        index = jnp.zeros((), jnp.int32)
        for axis in range(3):
            count, size = self.grid.shape[axis], self.grid.voxel_size[axis]
            position = (point[2 - axis] - (self.grid.origin[axis] - size / 2)) * (1 / size)
            index = index * count + jnp.clip(position, 0, count - 1).astype(jnp.int32)
        return materialise(take(self.red, materialise(index)))

    def chord(self, start: Vectors, direction: Vectors) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
        """Where each ray enters the bounds, and how far it runs in them, in units of `direction`."""
        dx, dy = start[0] - self.centre[0], start[1] - self.centre[1]
        level = jnp.maximum(direction[0] ** 2 + direction[1] ** 2, 1e-12)
        middle = -(dx * direction[0] + dy * direction[1]) / level
        miss = (dx + middle * direction[0]) ** 2 + (dy + middle * direction[1]) ** 2
        half = jnp.sqrt(jnp.maximum(self.radius**2 - miss, 0) / level)
        enter, leave = jnp.maximum(middle - half, 0), middle + half
        for axis in range(3):
            pace = 1 / jnp.where(jnp.abs(direction[axis]) < 1e-9, 1e-9, direction[axis])
            a, b = (self.low[axis] - start[axis]) * pace, (self.high[axis] - start[axis]) * pace
            enter, leave = jnp.maximum(enter, jnp.minimum(a, b)), jnp.minimum(leave, jnp.maximum(a, b))
        crosses = leave > enter
        return materialise((jnp.where(crosses, enter, 0), jnp.where(crosses, leave - enter, 0)))

    def depths(self, view: Geometry) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The bounds' nearest and farthest depth from the source."""
        source, _, normal = view.frame()
        middle = dot(self.centre - source, normal)
        half = jnp.minimum(self.radius, dot(jnp.abs(normal), self.high - self.low) / 2)
        return materialise((jnp.maximum(middle - half, 1e-3 * view.source_to_axis), middle + half))

    def lit_window(self, view: Geometry, model: Model) -> Float[Array, "2 2"]:
        """The part of the field that the bounds shade: low and high row, then column, as `pixel_offsets`."""
        source, across, _ = view.frame()
        half = jnp.minimum(self.radius, dot(jnp.abs(across), self.high - self.low) / 2)
        sides = jnp.stack(
            [
                jnp.stack([self.low[2], self.high[2]]) - source[2],
                dot(self.centre - source, across) + half * np.array([-1, 1], np.float32),
            ]
        )
        shadow = sides[..., None] * view.source_to_detector / jnp.stack(self.depths(view))
        field = model.source.field_mm + (view.detector_offset - view.source_offset)[:, None]
        return materialise(
            jnp.clip(jnp.stack([shadow.min((1, 2)), shadow.max((1, 2))], 1), field[:, :1], field[:, 1:])
        )


def enclose(red: Shaped[Any, "z y x"], grid: Grid, threshold: float = 0.0, overhang_mm: Any = 0.0) -> Body:
    """Bounds around the voxels above `threshold`. Matter in an end slice goes on for its `overhang_mm`."""
    red = jnp.asarray(red, jnp.float32)
    if red.shape != grid.shape:
        raise InputError(f"the volume has shape {red.shape} but the grid {grid.shape}")
    solid = red > threshold
    section, low, high = solid.any(0), [], []
    for axis, filled in ((2, section.any(0)), (1, section.any(1)), (0, solid.any((1, 2)))):
        position, half = grid.coordinates(axis), grid.voxel_size[axis] / 2
        extra = jnp.broadcast_to(overhang_mm if axis == 0 else 0.0, 2)
        high.append(
            jnp.where(filled, position, position[0]).max() + half + jnp.where(filled[-1], extra[1], 0)
        )
        first = jnp.where(filled.any(), jnp.where(filled, position, position[-1]).min(), position[0])
        low.append(first - half - jnp.where(filled[0], extra[0], 0))
    x, y = grid.coordinates(2) - (low[0] + high[0]) / 2, grid.coordinates(1) - (low[1] + high[1]) / 2
    radius = jnp.where(section, jnp.hypot(x, y[:, None]), 0).max() + math.hypot(*grid.voxel_size[1:]) / 2
    return Body(jnp.maximum(red, 0).ravel(), jnp.stack(low), jnp.stack(high), radius, grid)


def scattering_body(
    red: Float[Array, "z y x"],
    grid: Grid,
    overhang_mm: Any = OVERHANG_MM,
    air_red: Any = AIR_RED,
    finest_voxel_mm: float = FINEST_VOXEL_MM,
) -> Body:
    """A reconstructed image without the haze in its air, averaged down if its voxels are needlessly fine."""
    red = jnp.where(red > air_red, red, 0)
    factors = [
        max(1, min(int(finest_voxel_mm / size), n // 96))
        for n, size in zip(grid.shape, grid.voxel_size, strict=True)
    ]
    if math.prod(factors) > 1:
        spare = [-n % f for n, f in zip(grid.shape, factors, strict=True)]
        red = jnp.pad(red, [(0, n) for n in spare], "edge")
        red = lax.reduce_window(red, 0.0, lax.add, factors, factors, "VALID") / math.prod(factors)
        size = np.array(grid.voxel_size)
        grid = Grid(red.shape, (size * factors).tolist(), (grid.center + size * spare / 2).tolist())
    return enclose(red, grid, 0.0, overhang_mm)


def running_sum(steps: Float[Array, "*c steps n"], own_share: float) -> Float[Array, "*c steps n"]:
    """The sum of earlier steps plus a share of each step itself. A product beats XLA's cumsum here."""
    count = steps.shape[-2]
    return jnp.matmul(np.float32(np.tri(count, k=-1) + own_share * np.eye(count)), steps, precision="highest")


class Emission(eqx.Module):
    """The source in coarse cells, as the scatter models look it up."""

    photons: Float[Array, "cells_v cells_u"]
    filters_mm: Float[Array, "filters cells"]
    filters_per_mm: Float[Array, "filters energies"]

    def toward(self, view: Geometry, v: Array, u: Array, energy_index: Array) -> Array:
        """Photons per mm² that head for panel position (v, u), as in `pixel_offsets`, past the filters."""
        shift = view.detector_offset - view.source_offset
        row, column = (
            jnp.clip(((x - shift[axis]) / view.panel_size[axis] + 0.5) * count, 0, count - 1).astype(
                jnp.int32
            )
            for axis, (x, count) in enumerate(zip((v, u), self.photons.shape, strict=True))
        )
        cell = materialise(row * self.photons.shape[1] + column)
        depth = dot(
            [take(a, cell) for a in self.filters_mm], [take(a, energy_index) for a in self.filters_per_mm]
        )
        return materialise(take(self.photons.ravel(), cell) * jnp.exp(-depth))


def emission_of(model: Model) -> Emission:
    photons, filters = model.emitted_photons(), model.source.filters
    thickness = [shrink(jnp.atleast_2d(each.thickness_mm), photons.shape).ravel() for each in filters]
    attenuation = [each.attenuation_per_mm for each in filters]
    return materialise(Emission(photons, jnp.stack(thickness), jnp.stack(attenuation)))
