"""A volume with its place in space, and its values on another lattice."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct.geometry.grid import Grid

Affine = Float[np.ndarray, "3 4"]
"""Acts on (x, y, z, 1)."""


def composed(outer: Affine, inner: Affine) -> Affine:
    return outer @ np.vstack([inner, [0, 0, 0, 1]])


def inverted(affine: Affine) -> Affine:
    return np.linalg.inv(np.vstack([affine, [0, 0, 0, 1]]))[:3]


def voxels_to_mm(grid: Grid) -> Affine:
    return np.column_stack([np.diag(grid.voxel_size[::-1]), grid.origin[::-1]])


class Placed(NamedTuple):
    values: Float[np.ndarray, "z y x"]
    to_mm: Affine
    """From a voxel's indices."""

    @property
    def spacing_mm(self) -> Float[np.ndarray, " 3"]:
        """Along z, y and x."""
        return np.linalg.norm(self.to_mm[:, :3], axis=0)[::-1]

    def moved(self, pose: Affine) -> Placed:
        return Placed(self.values, composed(pose, self.to_mm))

    def bounding_grid(self, voxel_mm: Any) -> Grid:
        corners = itertools.product(*((-0.5, n - 0.5) for n in self.values.shape[::-1]), [1])
        places = (np.array(list(corners)) @ self.to_mm.T)[:, ::-1]
        low, high = places.min(0), places.max(0)
        return Grid(np.ceil((high - low) / voxel_mm - 0.01).tolist(), voxel_mm, ((low + high) / 2).tolist())

    def binned(self, voxel_mm: float) -> Placed:
        """The means of whole blocks, each no larger than this."""
        factors = np.clip(np.floor(voxel_mm / self.spacing_mm + 0.01), 1, self.values.shape).astype(int)
        shape = self.values.shape // factors
        blocks = self.values[tuple(map(slice, shape * factors))].reshape(np.c_[shape, factors].ravel())
        from_block = np.column_stack([np.diag(factors[::-1]), (factors[::-1] - 1) / 2])
        return Placed(blocks.mean(1).mean(2).mean(3), composed(self.to_mm, from_block))

    def on(self, grid: Grid, beyond: float | None = 0.0) -> Float[np.ndarray, "k j i"]:
        """Averaged where the grid is coarser. With `beyond` as None, the outermost voxels go on for ever."""
        source = self.binned(min(grid.voxel_size))
        steps = composed(inverted(source.to_mm), voxels_to_mm(grid))[::-1]
        mode = "nearest" if beyond is None else "grid-constant"
        return ndimage.affine_transform(
            source.values, steps[:, 2::-1], steps[:, 3], grid.shape, np.float32, 1, mode, beyond or 0.0
        )
