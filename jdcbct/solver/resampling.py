"""An image on another grid."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct.geometry.grid import Grid


def resampled(image: Float[Array, "z y x"], grid: Grid, onto: Grid) -> Float[Array, "k j i"]:
    """The image at the voxels of `onto`, linear between its own voxels' centres as the projector sees it."""
    weights = [_linear_weights(grid, onto, axis) for axis in range(3)]
    return jnp.einsum("zyx,kz,jy,ix->kji", image, *weights, precision="highest")


def _linear_weights(grid: Grid, onto: Grid, axis: int) -> Float[np.ndarray, "new old"]:
    count = grid.shape[axis]
    index = (onto.coordinates(axis) - grid.origin[axis]) / grid.voxel_size[axis]
    index = np.clip(index, 0, count - 1)
    distance = np.abs(index[:, None] - np.arange(count))
    return np.maximum(1 - distance, 0).astype(np.float32)
