"""Pixels that do not measure, and the open beam where no flat field was taken."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from jdcbct.data.tolerances import EstimatedFlatTolerances, PixelTolerances
from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry

_SAMPLED_VIEWS = 12
_WINDOW = 5  # the side, in pixels, of the square that is "around" a pixel
_AIR_PERCENTILE = 99
_PLATEAU_PERCENTILE = 98


def sampled_views(count: int) -> list[int]:
    """The views, of `count` in all, in which bad pixels are looked for."""
    return np.linspace(0, count - 1, min(count, _SAMPLED_VIEWS)).round().astype(int).tolist()


def find_bad_pixels(
    views: Float[np.ndarray, "views rows columns"], flat: Float[np.ndarray, "rows columns"] | None = None
) -> Bool[np.ndarray, "rows columns"]:
    """Dead, stuck and hot pixels, from a dozen dark-subtracted `views` that are spread over the scan.

    A pixel whose gain the `flat` field corrects is not bad, unless that gain is far from its neighbours'.
    """
    bad = np.zeros(views.shape[1:], bool)
    gain: np.ndarray | float = 1.0
    if flat is not None:
        finite_flat = np.nan_to_num(flat, posinf=0.0)
        bad |= _has_bad_gain(finite_flat)
        gain = np.where(bad, np.inf, finite_flat)

    with np.errstate(invalid="ignore"):
        no_signal = ~(np.isfinite(views) & (views > 0)).any(0)
        # Whole regions without signal are saturated air or thick metal, which other views may see through.
        side = PixelTolerances.dark_region_pixels
        bad |= no_signal & ~ndimage.binary_opening(no_signal, np.ones((side, side)))

        transmission = np.nan_to_num(views / gain, posinf=0.0, neginf=0.0)
        outliers = _count_outliers(transmission)
        suspects = _constant_amid_noise(views, transmission, outliers.far_above > 0) & ~no_signal
        bad |= _differs_from_around(transmission, suspects)

    # The rim of a saturated region is ragged, and a pixel there has no neighbours to be judged by.
    saturated = np.isposinf(views)
    near_saturation = np.any([_in_saturated_region(view) for view in saturated], 0)
    most_views = max(PixelTolerances.min_views, PixelTolerances.min_outlier_share * len(views))
    usually_outlier = np.maximum(outliers.above, outliers.below) >= most_views
    often_far_above = outliers.far_above >= PixelTolerances.min_views
    bad |= ~near_saturation & (usually_outlier | often_far_above)
    return bad & ~(near_saturation & saturated.all(0))


def _has_bad_gain(flat: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    around = ndimage.median_filter(flat, _WINDOW, mode="mirror")
    ratio = PixelTolerances.max_gain_ratio
    return (flat <= 0) | (flat < around / ratio) | (flat > ratio * around)


class _OutlierCounts(NamedTuple):
    """In how many views each pixel lies beyond seven of its eight neighbours, as no edge or wire does."""

    above: Int[np.ndarray, "rows columns"]
    below: Int[np.ndarray, "rows columns"]
    far_above: Int[np.ndarray, "rows columns"]


def _count_outliers(views: Float[np.ndarray, "views rows columns"]) -> _OutlierCounts:
    above, below, far_above = np.zeros((3, *views.shape[1:]), np.int32)
    for view in views:
        low, high = _neighbour_range(view)
        is_above = view > PixelTolerances.outlier_ratio * high
        beyond_noise = view > high + PixelTolerances.far_outlier_spread * (high - low)
        above += is_above
        below += PixelTolerances.outlier_ratio * view < low
        far_above += is_above & beyond_noise & (low > 0)
    return _OutlierCounts(above, below, far_above)


def _neighbour_range(
    image: Float[np.ndarray, "rows columns"],
) -> tuple[Float[np.ndarray, "rows columns"], Float[np.ndarray, "rows columns"]]:
    """The second lowest and the second highest of each pixel's eight neighbours."""
    shifted = sliding_window_view(np.pad(image, 1, "reflect"), image.shape)
    neighbours = [shifted[row, column] for row, column in np.ndindex(3, 3) if (row, column) != (1, 1)]
    lowest = second_lowest = np.full_like(image, np.inf)
    highest = second_highest = np.full_like(image, -np.inf)
    for neighbour in neighbours:
        second_lowest = np.minimum(second_lowest, np.maximum(lowest, neighbour))
        lowest = np.minimum(lowest, neighbour)
        second_highest = np.maximum(second_highest, np.minimum(highest, neighbour))
        highest = np.maximum(highest, neighbour)
    return second_lowest, second_highest


def _constant_amid_noise(
    views: Float[np.ndarray, "views rows columns"],
    transmission: Float[np.ndarray, "views rows columns"],
    ever_far_above: Bool[np.ndarray, "rows columns"],
) -> Bool[np.ndarray, "rows columns"]:
    """The pixels that have one count in all views while those around them change, and that are not air."""
    constant = np.isclose(views, views[0], rtol=PixelTolerances.constant_difference, atol=0).all(0)
    if len(views) < PixelTolerances.min_views or not constant.any():
        return np.zeros_like(constant)
    amid_noise = (
        ndimage.uniform_filter(constant.astype(float), _WINDOW) < PixelTolerances.max_constant_neighbours
    )
    # In a noise-free simulation the air is constant too, but it equals the flat field.
    first = transmission[0]
    like_brightest = np.isclose(first, np.percentile(first, _AIR_PERCENTILE), PixelTolerances.air_difference)
    like_flat = np.isclose(first, 1, PixelTolerances.air_difference)
    air = (like_brightest | like_flat) & ~ever_far_above
    return constant & amid_noise & ~air


def _differs_from_around(
    views: Float[np.ndarray, "views rows columns"], suspects: Bool[np.ndarray, "rows columns"]
) -> Bool[np.ndarray, "rows columns"]:
    """Those of the `suspects` that are, in some view, far from the median of the pixels around them."""
    differs = np.zeros_like(suspects)
    if not suspects.any():
        return differs
    for view in views:
        windows = sliding_window_view(np.pad(view, _WINDOW // 2, "reflect"), (_WINDOW, _WINDOW))
        around = np.median(windows[suspects], (1, 2))
        differs[suspects] |= np.abs(view[suspects] - around) > PixelTolerances.max_stuck_difference * around
    return differs


def _in_saturated_region(saturated: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """The pixels in or beside a patch of `saturated` ones that is too large to be a defect."""
    if saturated.mean() < PixelTolerances.min_saturated_share:
        return np.zeros_like(saturated)
    share_around = ndimage.uniform_filter(saturated.astype(np.float32), _WINDOW)
    return ndimage.maximum_filter(share_around > PixelTolerances.saturated_region_share, _WINDOW)


class OpenBeam(NamedTuple):
    """An estimated flat field, and the pixels that it was taken from."""

    flat: Float[np.ndarray, "rows columns"]
    unshadowed: Bool[np.ndarray, "rows columns"]


def estimate_open_beam(views: Float[np.ndarray, "views rows columns"], geometry: Geometry) -> OpenBeam | None:
    """The open beam from the brightest plateau of the median view; None if there is no signal.

    It is level, as in images that the scanner has flat-corrected, or it falls with the cube of the cosine,
    as from a bare point source. The profile that makes the plateau wider is chosen.
    """
    median_view = np.median(np.nan_to_num(views, posinf=0.0), axis=0)
    median_view = ndimage.median_filter(median_view, _WINDOW, mode="mirror")

    def plateau_size(profile: np.ndarray) -> int:
        return int(_plateau(median_view / profile, EstimatedFlatTolerances.shape_plateau_depth).sum())

    falling = _point_source_profile(geometry)
    profile = max((np.ones_like(falling), falling), key=plateau_size)
    levelled = median_view / profile
    unshadowed = _plateau(levelled, EstimatedFlatTolerances.unshadowed_depth)
    level = np.median(levelled[unshadowed]) if unshadowed.any() else 0.0
    if not level > 0:
        return None
    return OpenBeam((level * profile).astype(np.float32), unshadowed)


def _plateau(image: Float[np.ndarray, "rows columns"], depth: float) -> Bool[np.ndarray, "rows columns"]:
    """The pixels that are within the share `depth` of the image's brightest level."""
    return image >= (1 - depth) * np.percentile(image, _PLATEAU_PERCENTILE)


def _point_source_profile(geometry: Geometry) -> Float[np.ndarray, "rows columns"]:
    """cos³ of the angle between each ray and the panel's normal."""
    offset_mm = np.mean(np.asarray(geometry.detector_offset) - np.asarray(geometry.source_offset), 0)
    rows_mm = centred(geometry.shape[0], geometry.pixel_size[0]) + offset_mm[0]
    columns_mm = centred(geometry.shape[1], geometry.pixel_size[1]) + offset_mm[1]
    tangent_squared = (rows_mm[:, None] ** 2 + columns_mm**2) / np.mean(geometry.source_to_detector) ** 2
    return np.asarray((1 + tangent_squared) ** -1.5)
