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
_SHADOW = 0.9  # of the open signal


def _within(mask: Mask, *arrays: Values) -> list[np.ndarray]:
    shapes = {np.shape(a) for a in (*arrays, mask) if a is not None}
    if len(shapes) > 1:
        raise InputError(f"cannot compare arrays of shapes {sorted(shapes)}; bring them onto one grid first")
    if mask is not None and not np.any(mask):
        raise InputError("the region to be scored is empty; check the mask against the grid")
    return [np.asarray(a, float)[... if mask is None else np.asarray(mask, bool)] for a in arrays]


def rmse(estimate: Values, truth: Values, mask: Mask = None) -> float:
    """Root mean square error."""
    return float(np.sqrt(np.mean(np.subtract(*_within(mask, estimate, truth)) ** 2)))


def mae(estimate: Values, truth: Values, mask: Mask = None) -> float:
    """Mean absolute error."""
    return float(np.mean(np.abs(np.subtract(*_within(mask, estimate, truth)))))


def _percent_errors(estimate: Values, truth: Values, mask: Mask) -> np.ndarray:
    estimate, truth = _within(mask, estimate, truth)
    if (truth <= 0).any():
        raise InputError("a relative error needs a positive truth; give a mask that leaves out the vacuum")
    return 100 * (estimate / truth - 1)


def mre(estimate: Values, truth: Values, mask: Mask = None) -> float:
    """Mean of |error| / truth, in percent."""
    return float(np.abs(_percent_errors(estimate, truth, mask)).mean())


def spmape(
    estimate: Values, scatter: Values, primary: Values, flat: Real[Any, "..."] | float | None = None
) -> float:
    """Mean of |error of the scatter| / primary, as a fraction. With `flat`, over the shadow only."""
    counted = np.asarray(primary) > 0
    if flat is not None:
        counted &= np.asarray(primary) < _SHADOW * flat
    estimate, scatter, primary = _within(counted, estimate, scatter, primary)
    return float(np.mean(np.abs(estimate - scatter) / primary))


class RegionStatistics(NamedTuple):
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
    return RegionStatistics(*(float(f(values)) for f in (np.mean, np.std, np.min, np.max)), values.size)  # type: ignore[call-arg, arg-type]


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
    z, y, x = np.ix_(*(grid.coordinates(axis) - c for axis, c in enumerate(center_mm)))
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
    return (curve or tissue_curve()).hounsfield(red, energy_kev)


def resample(volume: Float[Any, "z y x"], grid: Grid, target: Grid) -> Float[np.ndarray, "k j i"]:
    """Cubic interpolation at the centres of `target`, after a blur up to its voxel size; zero outside."""
    stride = np.divide(target.voxel_size, grid.voxel_size)
    # A box of width w has the variance w² / 12.
    blurred = ndimage.gaussian_filter(np.asarray(volume, float), np.sqrt((stride**2 - 1).clip(0) / 12))
    start = np.subtract(target.origin, grid.origin) / grid.voxel_size
    return ndimage.affine_transform(blurred, stride, start, target.shape, mode="grid-constant")


def score_volume(red: Float[Any, "z y x"], grid: Grid, truth: Truth) -> dict[str, float]:
    """`mre` (of shading), `mre_voxel` and `bias` in percent, and `rmse` and `mae` in RED, over the mask."""
    image, true = resample(red, grid, truth.grid), truth.red.astype(float)
    return {
        "mre": mre(ndimage.gaussian_filter(image, 1.0), ndimage.gaussian_filter(true, 1.0), truth.mask),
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
        held = truth.views < len(result.scatter_nodes)  # a scan cut short has only the first views
        estimate = result.scatter_at(truth.views[held])
        figures["spmape"] = spmape(estimate, truth.scatter[held], truth.primary[held], truth.flat)
    return figures
