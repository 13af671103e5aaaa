"""A volume, read in the frame of the phantom that lies in it.

The directions u and v run across the phantom's axis. Throughout this package, a *place* is the complex
number u + iv, in mm from that axis, and a *point* is (x, y, z) in the result's frame.
"""

from __future__ import annotations

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from jdcbct.geometry.grid import Grid, centred

_LATTICE_RADII = 1.1  # so that a picture shows the outline, with a margin
_LEAST_DETERMINED_SHARE = 0.25  # of a region's values, for their median to mean anything


class BodyCylinder(eqx.Module):
    """The cylinder that the phantom's body fills.

    Attributes:
        center_mm: A point on its axis.
        axis: The unit vector along that axis, as x, y, z.
        radius_mm: Its radius.
    """

    center_mm: Float[np.ndarray, " 3"]
    axis: Float[np.ndarray, " 3"]
    radius_mm: float

    @property
    def frame(self) -> Float[np.ndarray, "3 3"]:
        """The directions of u, v and the axis, as rows. Of all directions across it, u is nearest to x."""
        v = np.cross(self.axis, (1.0, 0.0, 0.0))
        v /= np.linalg.norm(v)
        u = np.cross(v, self.axis)
        return np.stack([u, v, self.axis])

    def points_mm(self, place_mm: Any, along_mm: Any) -> Float[np.ndarray, "... 3"]:
        """The points at these places across the axis, and these distances along it from the centre."""
        in_frame_mm = np.broadcast_arrays(np.real(place_mm), np.imag(place_mm), along_mm)
        return self.center_mm + np.stack(in_frame_mm, -1) @ self.frame

    def lattice_mm(self, pitch_mm: float) -> Complex[np.ndarray, "n n"]:
        """A square lattice of places, as `[v, u]`, centred on the axis and a little wider than the body."""
        count = 2 * int(_LATTICE_RADII * self.radius_mm / pitch_mm) + 1
        side_mm = centred(count, pitch_mm).astype(float)
        return side_mm + 1j * side_mm[:, None]


class MaskedVolume(eqx.Module):
    """RED on a grid, with NaN where the scan does not determine it."""

    red: Float[np.ndarray, "z y x"]
    grid: Grid

    @property
    def pixel_mm(self) -> float:
        """The longer side of a voxel within a slice."""
        return max(self.grid.voxel_size[1:])

    def binned(self, size_mm: float) -> MaskedVolume:
        """The means of blocks of voxels that are as large as can be without exceeding this size."""
        shape = np.array(self.grid.shape)
        voxel_mm = np.array(self.grid.voxel_size)
        block = np.clip(size_mm // voxel_mm, 1, shape).astype(int)
        counts = shape // block
        whole_blocks = tuple(slice(length) for length in counts * block)
        blocks = self.red[whole_blocks].reshape(counts[0], block[0], counts[1], block[1], counts[2], block[2])
        # Leftover voxels are dropped at the far end, which moves the centre.
        center_mm = self.grid.center - shape % block * voxel_mm / 2
        return MaskedVolume(blocks.mean((1, 3, 5)), Grid(counts.tolist(), voxel_mm * block, center_mm))

    def _indices(self, points_mm: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
        """The fractional indices of points, as z, y, x."""
        return (points_mm[..., ::-1] - self.grid.origin) / self.grid.voxel_size

    def at(self, points_mm: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n"]:
        """The RED at these points, interpolated linearly. It is NaN outside the grid."""
        indices = self._indices(points_mm)
        inside = (indices >= -0.5) & (indices <= np.subtract(self.grid.shape, 0.5))
        red = ndimage.map_coordinates(self.red, np.moveaxis(indices, -1, 0), order=1, mode="nearest")
        return np.where(inside.all(-1), red, np.nan)

    def _box_around(self, points_mm: Float[np.ndarray, "points 3"]) -> tuple[slice, ...]:
        """The voxels whose centres lie within the points' bounding box."""
        indices = self._indices(points_mm)
        starts = np.clip(np.ceil(indices.min(0)), 0, self.grid.shape).astype(int)
        stops = np.clip(np.floor(indices.max(0)) + 1, 0, self.grid.shape).astype(int)
        return tuple(slice(start, stop) for start, stop in zip(starts, stops, strict=True))

    def in_rod(
        self, body: BodyCylinder, place_mm: complex, radius_mm: float, length_mm: float
    ) -> Float[np.ndarray, " voxels"]:
        """The voxels whose centres lie in a rod along the body's axis.

        They are not interpolated, since that would hide noise.
        """
        u_sign, v_sign, along_sign = np.array(list(itertools.product((-1, 1), repeat=3))).T
        corners_mm = body.points_mm(place_mm + radius_mm * (u_sign + 1j * v_sign), length_mm / 2 * along_sign)
        box = self._box_around(corners_mm)
        coordinates_mm = [self.grid.coordinates(axis)[box[axis]] for axis in range(3)]
        z, y, x = np.meshgrid(*coordinates_mm, indexing="ij")
        in_frame_mm = (np.stack([x, y, z], -1) - body.center_mm) @ body.frame.T
        u, v, along = np.moveaxis(in_frame_mm, -1, 0)
        in_disc = np.abs(u + 1j * v - place_mm) <= radius_mm
        return self.red[box][in_disc & (np.abs(along) <= length_mm / 2)]


def determined_median(values: Float[np.ndarray, "..."]) -> float:
    """The median of the values that are not NaN. It is NaN, without a warning, if too few are left."""
    determined = values[np.isfinite(values)]
    if determined.size <= _LEAST_DETERMINED_SHARE * values.size:
        return np.nan
    return float(np.median(determined))
