"""An image reduced to its detail, which is what the registration compares.

A band-pass filter removes shading, so that cupping, a CT's table and a wrong scale do not count. The detail
is then brought to one contrast everywhere, or a few strong edges would set the pose of a body that has bent:

    band = G(0.7) ∗ image − G(3) ∗ image,    detail = band / √(G(3) ∗ band² + faint²)

Here G(σ) is a Gaussian of σ voxels.
"""

from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.geometry.grid import Grid
from jdcbct.jobs.planning_ct.placed import Placed

UNCORRECTED_BODY_RED = 0.4
"""Above this a voxel is in the body, even where cupping has darkened an uncorrected image."""

_NARROW_SIGMA_VOXELS = 0.7
_WIDE_SIGMA_VOXELS = 3.0
_DENSEST_BONE_RED = 2.0  # metal is clipped to it
_FAINT_RED = 0.03  # detail below this is noise, and is not amplified
_DITHER_RED = 0.002
_SKIN_MARGIN_VOXELS = 2
_RIM_VOXELS = 2  # the edge of the field of view is no feature of the body


class Detail(NamedTuple):
    """An image's detail on a grid along the axes.

    Attributes:
        image: The detail, as a SimpleITK image.
        mask: Another on the same grid, which is 1 at the voxels that count.
    """

    image: Any
    mask: Any

    def points_mm(self) -> Float[np.ndarray, "n 3"]:
        """The x, y and z of the voxels that count."""
        indices = np.argwhere(sitk.GetArrayViewFromImage(self.mask))[:, ::-1]
        return indices * self.mask.GetSpacing() + self.mask.GetOrigin()


def _as_image(values: np.ndarray, grid: Grid) -> Any:
    image = sitk.GetImageFromArray(values)
    image.SetSpacing(grid.voxel_size[::-1])
    image.SetOrigin([float(mm) for mm in grid.origin[::-1]])
    return image


def _mask_on(grid: Grid, share: Placed) -> Bool[np.ndarray, "z y x"]:
    return share.on(grid) > 0.5


def _blurred(
    red: Float[np.ndarray, "z y x"], valid: Bool[np.ndarray, "z y x"], sigma_voxels: float
) -> Float[np.ndarray, "z y x"]:
    """A Gaussian mean over the valid voxels alone."""
    weights = ndimage.gaussian_filter(valid.astype(np.float32), sigma_voxels)
    return ndimage.gaussian_filter(red * valid, sigma_voxels) / (weights + 1e-6)


def _detail_and_background(
    image: Placed, valid: Bool[np.ndarray, "z y x"], grid: Grid
) -> tuple[Float[np.ndarray, "z y x"], Float[np.ndarray, "z y x"]]:
    red = np.clip(image.continued_on(grid), 0, _DENSEST_BONE_RED)
    background = _blurred(red, valid, _WIDE_SIGMA_VOXELS)
    # Where an image is quite flat, as in a CT's air, a correlation would be one of rounding errors.
    dither = np.random.default_rng(0).standard_normal(grid.shape, np.float32) * np.float32(_DITHER_RED)
    band = _blurred(red, valid, _NARROW_SIGMA_VOXELS) - background + dither
    contrast = np.sqrt(ndimage.gaussian_filter(band**2, _WIDE_SIGMA_VOXELS) + _FAINT_RED**2)
    return band / contrast, background


def _as_detail(detail: np.ndarray, mask: np.ndarray, grid: Grid) -> Detail:
    return Detail(image=_as_image(detail, grid), mask=_as_image(mask.astype(np.uint8), grid))


def detail_within(image: Placed, region: Placed, voxel_mm: float) -> Detail:
    """The detail of a whole image, of which only a region counts.

    Args:
        image: Its RED.
        region: 1 at the voxels that count.
        voxel_mm: The size of the detail's voxels.
    """
    grid = image.bounding_grid(voxel_mm)
    detail, _ = _detail_and_background(image, _mask_on(grid, image.ones()), grid)
    return _as_detail(detail, _mask_on(grid, region), grid)


def detail_of_whole(image: Placed, voxel_mm: float) -> Detail:
    """The detail of an image that counts everywhere, such as a CT, in voxels of `voxel_mm`."""
    return detail_within(image, image.ones(), voxel_mm)


def detail_of_scan(image: Placed, determined: Placed, voxel_mm: float) -> Detail:
    """The detail of a reconstruction. The body counts, as far as it lies clearly inside the field of view.

    Args:
        image: Its RED.
        determined: 1 at the voxels that the scan determines.
        voxel_mm: The size of the detail's voxels.
    """
    grid = image.bounding_grid(voxel_mm)
    valid = _mask_on(grid, determined)
    detail, background = _detail_and_background(image, valid, grid)
    body = valid & (background > UNCORRECTED_BODY_RED)
    body = ndimage.binary_dilation(body, iterations=_SKIN_MARGIN_VOXELS)
    width = 2 * _RIM_VOXELS + 1
    inside_rim = ndimage.minimum_filter(valid, (1, width, width), mode="constant")
    return _as_detail(detail, body & inside_rim, grid)
