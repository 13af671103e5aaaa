"""What the matter in an image is like: where it is uniform, and how much an error in RED counts there."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.checks.after_image.residuals import TINY
from jdcbct.data.tolerances import MaterialTolerances, TruncationTolerances

_MOST_VOXELS = 2e6  # a larger image is sampled in evenly spaced slices
_NEIGHBOURS_IN_SLICE = (1, 3, 3)


def typical_red(red: Float[np.ndarray, "*voxels"]) -> float:
    """The mean RED by mass. In a patient it is near that of soft tissue."""
    return float((red**2).sum() / (red.sum() + TINY))


def is_tissue(red: Float[np.ndarray, "*voxels"]) -> Bool[np.ndarray, "*voxels"]:
    """The voxels over which an error is estimated. They include the lungs."""
    return red > TruncationTolerances.faintest_tissue * typical_red(red)


def sensitivity(red: Float[np.ndarray, "*voxels"]) -> float:
    """The mean relative error that the tissue gets from an even error of its typical RED. Lung raises it."""
    tissue = red[is_tissue(red)]
    return typical_red(tissue) * float(np.mean(1 / tissue)) if tissue.size else 0.0


def red_in_uniform_regions(
    red: Float[np.ndarray, "z y x"], in_view: Bool[np.ndarray, "z y x"]
) -> Float[np.ndarray, " n"]:
    """The RED of the voxels that lie inside a solid and away from edges, smoothed against noise."""
    stride = max(1, min(int(red.size / _MOST_VOXELS), len(red)))
    slices = np.arange(stride // 2, len(red), stride)
    smooth = ndimage.uniform_filter(red[slices], _NEIGHBOURS_IN_SLICE)
    variation = ndimage.morphological_gradient(smooth, _NEIGHBOURS_IN_SLICE)
    uniform = variation < MaterialTolerances.max_variation_in_slice * smooth
    for step in (-1, 1):
        next_slices = red.take(slices + step, 0, mode="clip")
        uniform &= next_slices > MaterialTolerances.min_red_in_next_slices * smooth
    return smooth[in_view[slices] & uniform & (smooth > MaterialTolerances.min_red)]
