"""A volume with its place in space, and its values on another grid."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct.geometry.grid import Grid

Affine = Float[np.ndarray, "3 4"]
"""A linear map and a shift, which together act on (x, y, z, 1)."""

_ROUNDING = 0.01  # of a voxel, so that a count that should be whole is not rounded the wrong way


def _square(affine: Affine) -> Float[np.ndarray, "4 4"]:
    return np.vstack([affine, [0, 0, 0, 1]])


def composed(outer: Affine, inner: Affine) -> Affine:
    """The map that applies `inner` and then `outer`."""
    return outer @ _square(inner)


def inverted(affine: Affine) -> Affine:
    """The map that undoes `affine`."""
    return np.linalg.inv(_square(affine))[:3]


def translation(shift: Any) -> Affine:
    """The map that adds `shift` to (x, y, z)."""
    return np.column_stack([np.eye(3), shift])


def voxels_to_mm(grid: Grid) -> Affine:
    """The map from the indices (x, y, z, 1) of a voxel of `grid` to its centre."""
    return np.column_stack([np.diag(grid.voxel_size[::-1]), grid.origin[::-1]])


def outer_corners(shape: tuple[int, ...]) -> Float[np.ndarray, "8 4"]:
    """The corners of a volume of this shape, as fractional indices (x, y, z, 1)."""
    ends = [(-0.5, count - 0.5) for count in shape[::-1]]
    return np.array(list(itertools.product(*ends, [1])))


class Placed(NamedTuple):
    """A volume anywhere in space.

    Attributes:
        values: The voxels.
        to_mm: The map from a voxel's indices (x, y, z, 1) to its centre.
    """

    values: Float[np.ndarray, "z y x"]
    to_mm: Affine

    @property
    def spacing_mm(self) -> Float[np.ndarray, " 3"]:
        """The step from one voxel to the next along z, y and x."""
        return np.linalg.norm(self.to_mm[:, :3], axis=0)[::-1]

    def moved(self, pose: Affine) -> Placed:
        """The same voxels, after `pose` has moved them."""
        return Placed(self.values, composed(pose, self.to_mm))

    def ones(self) -> Placed:
        """A volume of ones in the same place. On another grid it shows how far this volume reaches."""
        return Placed(np.ones_like(self.values), self.to_mm)

    def bounding_grid(self, voxel_mm: float) -> Grid:
        """The smallest grid of cubic voxels of this size that holds the volume."""
        corners_mm = (outer_corners(self.values.shape) @ self.to_mm.T)[:, ::-1]
        low_mm = corners_mm.min(axis=0)
        high_mm = corners_mm.max(axis=0)
        shape = np.ceil((high_mm - low_mm) / voxel_mm - _ROUNDING)
        return Grid(shape.tolist(), voxel_mm, ((low_mm + high_mm) / 2).tolist())

    def binned(self, voxel_mm: float) -> Placed:
        """The means of blocks of whole voxels. Each is as large as it can be without exceeding `voxel_mm`."""
        factors = np.floor(voxel_mm / self.spacing_mm + _ROUNDING).clip(1, self.values.shape).astype(int)
        shape = self.values.shape // factors
        nz, ny, nx = shape * factors
        blocks = self.values[:nz, :ny, :nx].reshape(np.column_stack([shape, factors]).ravel())
        means = blocks.mean(axis=1).mean(axis=2).mean(axis=3)  # much faster than all axes at once
        block_to_voxel = np.column_stack([np.diag(factors[::-1]), (factors[::-1] - 1) / 2])
        return Placed(means, composed(self.to_mm, block_to_voxel))

    def on(self, grid: Grid) -> Float[np.ndarray, "k j i"]:
        """The values on `grid`, averaged where that is coarser, and zero beyond the volume."""
        return self._resampled(grid, "grid-constant")

    def continued_on(self, grid: Grid) -> Float[np.ndarray, "k j i"]:
        """Like `on`, but beyond the volume its outermost voxels are repeated."""
        return self._resampled(grid, "nearest")

    def _resampled(self, grid: Grid, boundary: str) -> Float[np.ndarray, "k j i"]:
        source = self.binned(min(grid.voxel_size))
        to_source = composed(inverted(source.to_mm), voxels_to_mm(grid))
        return ndimage.affine_transform(
            source.values,
            matrix=to_source[::-1, 2::-1],  # SciPy's indices are in the order z, y, x
            offset=to_source[::-1, 3],
            output_shape=grid.shape,
            output=np.float32,
            order=1,
            mode=boundary,
        )
