"""A volume on another grid, slice by slice, so that a large CT's grid is never held in float64."""

from collections.abc import Iterator

import numpy as np
import SimpleITK
from jaxtyping import Float, Real

from jdcbct.jobs.planning_ct.placed import Affine, inverted, outer_corners

_ROUNDING_VOXELS = 0.05  # a voxel that is larger by less than this needs no second sample


def resampled_slices(
    values: Real[np.ndarray, "z y x"], to_source: Affine, shape: tuple[int, ...]
) -> Iterator[Float[np.ndarray, "j i"]]:
    """Each slice of a volume on a new grid. Beyond the volume is zero.

    A new voxel is the mean of as many linearly interpolated samples as it spans old voxels.

    Args:
        values: The volume.
        to_source: The map from the indices (x, y, z, 1) of a new voxel to those of the volume.
        shape: That of the new grid.
    """
    source = SimpleITK.GetImageFromArray(np.asarray(values, np.float32))
    transform = SimpleITK.AffineTransform(to_source[:, :3].ravel().tolist(), to_source[:, 3].tolist())
    spanned_voxels = np.linalg.norm(to_source[:, :3], axis=0)
    samples = np.ceil(spanned_voxels - _ROUNDING_VOXELS).clip(1).astype(int)
    sample_step = 1 / samples

    # Only the box of new voxels that the volume reaches is computed.
    corners = outer_corners(values.shape) @ inverted(to_source).T
    x_start, y_start, z_start = np.floor(corners.min(axis=0)).clip(0, shape[::-1]).astype(int)
    x_stop, y_stop, z_stop = (np.ceil(corners.max(axis=0)) + 1).clip(0, shape[::-1]).astype(int)
    box_size = np.array([x_stop - x_start, y_stop - y_start, 1])
    for index in range(shape[0]):
        plane = np.zeros(shape[1:], np.float32)
        if z_start <= index < z_stop and box_size.all():
            first_sample = np.array([x_start, y_start, index]) + (sample_step - 1) / 2
            sampled = SimpleITK.Resample(
                source,
                (box_size * samples).tolist(),
                transform,
                SimpleITK.sitkLinear,
                first_sample.tolist(),
                sample_step.tolist(),
            )
            means = SimpleITK.BinShrink(sampled, samples.tolist())
            plane[y_start:y_stop, x_start:x_stop] = SimpleITK.GetArrayFromImage(means)[0]
        yield plane
