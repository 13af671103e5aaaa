"""A volume read in the frame of a cylinder that lies in it. A place across the cylinder is u + iv."""

from __future__ import annotations

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from jdcbct.geometry.grid import Grid, centred


class Cylinder(eqx.Module):
    """A point on the axis and the axis's direction, both as x, y, z, and the radius."""

    center_mm: Float[np.ndarray, " 3"]
    axis: Float[np.ndarray, " 3"]
    radius_mm: float

    @property
    def frame(self) -> Float[np.ndarray, "3 3"]:
        """The directions of u, v and the axis, with u the nearest to x."""
        v = np.cross(self.axis, (1.0, 0.0, 0.0))
        v /= np.linalg.norm(v)
        return np.stack([np.cross(v, self.axis), v, self.axis])

    def points_mm(self, place_mm: Any, along_mm: Any) -> Float[np.ndarray, "... 3"]:
        local = np.broadcast_arrays(np.real(place_mm), np.imag(place_mm), along_mm)
        return self.center_mm + np.stack(local, -1) @ self.frame

    def places_mm(self, pitch_mm: float) -> Complex[np.ndarray, "n n"]:
        """A square lattice, a little wider than the cylinder."""
        side = centred(2 * int(1.1 * self.radius_mm / pitch_mm) + 1, pitch_mm).astype(float)
        return side + 1j * side[:, None]


class Volume(eqx.Module):
    """RED on a grid, with NaN where the scan does not determine it."""

    red: Float[np.ndarray, "z y x"]
    grid: Grid

    @property
    def pixel_mm(self) -> float:
        return max(self.grid.voxel_size[1:])

    def binned(self, size_mm: float) -> Volume:
        """In voxels as near to this size as whole blocks allow."""
        shape, size = np.array(self.grid.shape), np.array(self.grid.voxel_size)
        block = np.clip(size_mm // size, 1, shape).astype(int)
        count = shape // block
        red = self.red[tuple(map(slice, count * block))].reshape(np.stack([count, block], 1).ravel())
        center = self.grid.center - shape % block * size / 2
        return Volume(red.mean((1, 3, 5)), Grid(count.tolist(), size * block, center))

    def _indices(self, points_mm: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
        return (points_mm[..., ::-1] - self.grid.origin) / self.grid.voxel_size

    def at(self, points_mm: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n"]:
        index = self._indices(points_mm)
        inside = ((index >= -0.5) & (index <= np.subtract(self.grid.shape, 0.5))).all(-1)
        red = ndimage.map_coordinates(self.red, np.moveaxis(index, -1, 0), order=1, mode="nearest")
        return np.where(inside, red, np.nan)

    def in_rod(
        self, cylinder: Cylinder, place_mm: complex, radius_mm: float, length_mm: float
    ) -> Float[np.ndarray, " voxels"]:
        """The voxels whose centres lie in a rod. They are not interpolated, which would hide noise."""
        sides = np.array(list(itertools.product((-1, 1), repeat=3))).T
        corners = cylinder.points_mm(
            place_mm + radius_mm * (sides[0] + 1j * sides[1]), length_mm / 2 * sides[2]
        )
        index = self._indices(corners)
        ends = np.clip([np.ceil(index.min(0)), np.floor(index.max(0)) + 1], 0, self.grid.shape).astype(int)
        box = tuple(map(slice, *ends))
        z, y, x = np.meshgrid(*(self.grid.coordinates(a)[box[a]] for a in range(3)), indexing="ij")
        u, v, along = np.moveaxis((np.stack([x, y, z], -1) - cylinder.center_mm) @ cylinder.frame.T, -1, 0)
        return self.red[box][(np.abs(u + 1j * v - place_mm) <= radius_mm) & (np.abs(along) <= length_mm / 2)]


def seen_median(values: Float[np.ndarray, "..."]) -> float:
    """NaN, and no warning, unless a quarter of the values are determined."""
    seen = values[np.isfinite(values)]
    return float(np.median(seen)) if seen.size > values.size / 4 else np.nan
