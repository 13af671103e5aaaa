"""Figures of merit for images and scatter estimates. docs/simulation.md defines them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_ENERGY_KEV
from jdcbct._util.validation import validated
from jdcbct.data.result import Result
from jdcbct.geometry.grid import Grid
from jdcbct.physics.curve import Curve, tissue_curve
from jdcbct.physics.materials import Numbers
from jdcbct.simulate.truth import Truth

# Shapes are left open, since `_within` refuses those that differ.
Values = Real[Any, "..."] | Numbers
Mask = Bool[Any, "..."] | Sequence[bool] | None

# A pixel whose primary is below this share of the open signal lies in the object's shadow.
_SHADOW_TRANSMISSION = 0.9
# Shading is what remains of the error after smoothing by a Gaussian of so many voxels.
_SHADING_VOXELS = 1.0


def _within(mask: Mask, *arrays: Values) -> list[np.ndarray]:
    """The values of each array where the mask is true, or all of them if there is no mask."""
    shapes = {np.shape(array) for array in (*arrays, mask) if array is not None}
    if len(shapes) > 1:
        raise InputError(f"cannot compare arrays of shapes {sorted(shapes)}; bring them onto one grid first")
    values = [np.asarray(array, float) for array in arrays]
    if mask is None:
        return values
    if not np.any(mask):
        raise InputError("the region to be scored is empty; check the mask against the grid")
    return [array[np.asarray(mask, bool)] for array in values]


def _errors(estimate: Values, truth: Values, mask: Mask) -> Any:
    estimated, true = _within(mask, estimate, truth)
    return estimated - true


def _percent_errors(estimate: Values, truth: Values, mask: Mask) -> Any:
    estimated, true = _within(mask, estimate, truth)
    if (true <= 0).any():
        raise InputError("a relative error needs a positive truth; give a mask that leaves out the vacuum")
    return 100 * (estimated / true - 1)


def rmse(estimate: Values, truth: Values, mask: Mask = None) -> float:
    """The root mean square of estimate - truth.

    Args:
        estimate: The values to judge.
        truth: The true values, in the same shape and unit.
        mask: The values to count; by default all.
    """
    return float(np.sqrt(np.mean(_errors(estimate, truth, mask) ** 2)))


def mae(estimate: Values, truth: Values, mask: Mask = None) -> float:
    """The mean absolute error: the mean of abs(estimate - truth).

    Args:
        estimate: The values to judge.
        truth: The true values, in the same shape and unit.
        mask: The values to count; by default all.
    """
    return float(np.mean(np.abs(_errors(estimate, truth, mask))))


def mre(estimate: Values, truth: Values, mask: Mask = None) -> float:
    """The mean relative error: the mean of abs(estimate - truth) / truth, in percent.

    Args:
        estimate: The values to judge.
        truth: The true values, in the same shape and unit. Those that count must be positive.
        mask: The values to count; by default all.
    """
    return float(np.abs(_percent_errors(estimate, truth, mask)).mean())


def spmape(
    estimate: Values, scatter: Values, primary: Values, flat: Real[Any, "..."] | float | None = None
) -> float:
    """The error of a scatter estimate: the mean of abs(estimate - scatter) / primary, as a fraction.

    Args:
        estimate: The estimated scatter.
        scatter: The true scatter, in the same shape and unit.
        primary: The true primary signal, likewise. Pixels without any are left out.
        flat: The open signal. If it is given, only the object's shadow counts.
    """
    counted = np.asarray(primary) > 0
    if flat is not None:
        counted &= np.asarray(primary) < _SHADOW_TRANSMISSION * flat
    estimate, scatter, primary = _within(counted, estimate, scatter, primary)
    return float(np.mean(np.abs(estimate - scatter) / primary))


class RegionStatistics(NamedTuple):
    """What `region_statistics` gives."""

    mean: float
    std: float
    minimum: float
    maximum: float
    voxels: int


@validated
def region_statistics(volume: Values, region: Mask = None) -> RegionStatistics:
    """Statistics of the voxels in a region.

    Args:
        volume: Values in any unit, such as RED or HU.
        region: The voxels to count, in the shape of `volume`; by default all.

    Returns:
        The named tuple `(mean, std, minimum, maximum, voxels)`: four figures in the unit of `volume`, and
        the number of voxels.
    """
    (values,) = _within(region, volume)
    return RegionStatistics(
        mean=float(values.mean()),
        std=float(values.std()),
        minimum=float(values.min()),
        maximum=float(values.max()),
        voxels=values.size,
    )


@validated
def cylinder_region(
    grid: Grid, center_mm: tuple[float, float, float], radius_mm: float, height_mm: float
) -> Bool[np.ndarray, "z y x"]:
    """The voxels whose centres lie in a cylinder parallel to the rotation axis.

    Args:
        grid: The grid of the volume.
        center_mm: The cylinder's centre in mm, as z, y, x.
        radius_mm: Its radius in mm.
        height_mm: Its whole length along z, in mm.

    Returns:
        A mask in the grid's shape.
    """
    offsets_mm = [grid.coordinates(axis) - middle_mm for axis, middle_mm in enumerate(center_mm)]
    z, y, x = np.ix_(*offsets_mm)
    return (np.hypot(y, x) <= radius_mm) & (np.abs(z) <= height_mm / 2)


@validated
def hounsfield(
    red: Real[Any, "*n"] | Numbers, energy_kev: float, curve: Curve | None = None
) -> Float[Any, "*n"]:
    """Hounsfield units at one energy, from RED.

    Args:
        red: Electron density relative to water, in any shape.
        energy_kev: The energy, from 1 to 800 keV.
        curve: The matter that each RED stands for; by default `tissue_curve()`.

    Returns:
        HU in the shape of `red`.
    """
    if not 1 <= energy_kev <= MAX_ENERGY_KEV:
        raise InputError(f"the energy must be from 1 to {MAX_ENERGY_KEV:g} keV, not {energy_kev:g}")
    curve = curve or tissue_curve()
    return curve.hounsfield(red, energy_kev)


def resample(volume: Float[Any, "z y x"], grid: Grid, target: Grid) -> Float[np.ndarray, "k j i"]:
    """A volume on another grid, by cubic interpolation after a blur up to that grid's voxel size.

    Args:
        volume: The values, as `[z, y, x]`. They are taken as zero outside their grid.
        grid: Their grid.
        target: The grid at whose voxel centres the values are wanted.
    """
    stride = np.divide(target.voxel_size, grid.voxel_size)
    # A box of width w has the variance w² / 12.
    missing_variance = (stride**2 - 1).clip(0) / 12
    blurred = ndimage.gaussian_filter(np.asarray(volume, float), np.sqrt(missing_variance))
    start = np.subtract(target.origin, grid.origin) / grid.voxel_size
    return ndimage.affine_transform(blurred, stride, start, target.shape, mode="grid-constant")


def score_volume(red: Float[Any, "z y x"], grid: Grid, truth: Truth) -> dict[str, float]:
    """The errors of a bare volume over the truth's mask, as `score` gives them.

    Args:
        red: Electron density relative to water, as `[z, y, x]`.
        grid: Its grid. The volume is resampled onto the truth's.
        truth: What the scan was made from.

    Returns:
        `mre` (of shading), `mre_voxel` and `bias` in percent, and `rmse` and `mae` in RED.
    """
    image = resample(red, grid, truth.grid)
    true = truth.red.astype(float)
    smooth_image = ndimage.gaussian_filter(image, _SHADING_VOXELS)
    smooth_true = ndimage.gaussian_filter(true, _SHADING_VOXELS)
    return {
        "mre": mre(smooth_image, smooth_true, truth.mask),
        "mre_voxel": mre(image, true, truth.mask),
        "bias": float(_percent_errors(image, true, truth.mask).mean()),
        "rmse": rmse(image, true, truth.mask),
        "mae": mae(image, true, truth.mask),
    }


@validated
def score(result: Result, truth: Truth) -> dict[str, float]:
    """The errors of a reconstruction over the truth's mask. docs/simulation.md defines them.

    Args:
        result: The reconstruction, on any grid. It is resampled onto the truth's.
        truth: What its scan was made from.

    Returns:
        `mre` (of shading), `mre_voxel` and `bias` in percent, `rmse` and `mae` in RED, and, if the result
        has a scatter estimate, `spmape` as a fraction of the primary.
    """
    figures = score_volume(result.red, result.grid, truth)
    if result.scatter_nodes is not None:
        in_result = truth.views < len(result.scatter_nodes)  # a scan cut short has only the first views
        estimate = result.scatter_at(truth.views[in_result])
        figures["spmape"] = spmape(estimate, truth.scatter[in_result], truth.primary[in_result], truth.flat)
    return figures
