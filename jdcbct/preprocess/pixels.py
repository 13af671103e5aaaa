"""Pixels that do not measure, and the open beam where no flat field was taken."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry

_SAMPLED_VIEWS = 12
_APART = 1.2  # the factor by which a pixel must differ from its neighbours
_HARMLESS = 0.02  # the share by which a stuck one may


def sampled_views(count: int) -> list[int]:
    """The views in which bad pixels are looked for."""
    return np.linspace(0, count - 1, min(count, _SAMPLED_VIEWS)).round().astype(int).tolist()


def _neighbour_range(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second lowest and second highest of each pixel's eight neighbours."""
    windows = sliding_window_view(np.pad(image, 1, "reflect"), image.shape)
    lowest = low = np.full_like(image, np.inf)
    highest = high = -low
    for other in (windows[i, j] for i in range(3) for j in range(3) if (i, j) != (1, 1)):
        low, lowest = np.minimum(low, np.maximum(lowest, other)), np.minimum(lowest, other)
        high, highest = np.maximum(high, np.minimum(highest, other)), np.maximum(highest, other)
    return low, high


def _standing_alone(views: np.ndarray) -> np.ndarray:
    """In how many views each pixel is above, below, and beyond any noise above, seven of its neighbours.

    An edge or a wire is none of these.
    """
    counts = np.zeros((3, *views.shape[1:]), np.int32)
    for view in views:
        low, high = _neighbour_range(view)
        above = view > _APART * high
        counts += [above, _APART * view < low, above & (view > high + 3 * (high - low)) & (low > 0)]
    return counts


def _differs_from_around(views: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Which of the `pixels` are, in some view, far from the median of the 5 × 5 about them."""
    differs = np.zeros_like(pixels)
    for view in views if pixels.any() else ():
        around = np.median(sliding_window_view(np.pad(view, 2, "reflect"), (5, 5))[pixels], (1, 2))
        differs[pixels] |= np.abs(view[pixels] - around) > _HARMLESS * around
    return differs


def _in_a_region(saturated: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """In or beside a patch of saturated pixels that is too large to be a defect."""
    if saturated.mean() < 0.01:
        return np.zeros_like(saturated)
    return ndimage.maximum_filter(ndimage.uniform_filter(saturated.astype(np.float32), 5) > 0.5, 5)


def find_bad_pixels(
    views: Float[np.ndarray, "views rows columns"], flat: Float[np.ndarray, "rows columns"] | None = None
) -> Bool[np.ndarray, "rows columns"]:
    """Dead, stuck and hot pixels, from a dozen dark-subtracted views spread over the scan.

    A pixel whose gain the flat field corrects is not bad, unless that gain is under half or over twice
    its neighbours'.
    """
    bad = np.zeros(views.shape[1:], bool)
    gain: np.ndarray | float = 1.0
    if flat is not None:
        gain = np.nan_to_num(flat, posinf=0.0)
        around = ndimage.median_filter(gain, 5, mode="mirror")
        bad |= (gain <= 0) | (gain < 0.5 * around) | (gain > 2 * around)
        gain = np.where(bad, np.inf, gain)
    with np.errstate(invalid="ignore"):
        useless = ~(np.isfinite(views) & (views > 0)).any(0)
        # Whole regions without signal are saturated air or thick metal, which other views may see through.
        bad |= useless & ~ndimage.binary_opening(useless, np.ones((5, 5)))
        passed = np.nan_to_num(views / gain, posinf=0.0, neginf=0.0)
        # The rim of a saturated region is ragged, and a pixel there has no neighbours to be judged by.
        rim = np.array([_in_a_region(view) for view in np.isposinf(views)]).any(0)
        hot, cold, glaring = _standing_alone(passed)
        if len(views) >= 4 and (steady := np.isclose(views, views[0], 1e-5, 0).all(0)).any():
            amid_noise = ndimage.uniform_filter(steady * 1.0, 5) < 0.45
            # In a noise-free simulation the air is constant too, but it equals the flat field.
            air = np.isclose(passed[0], np.percentile(passed[0], 99), 0.01) | np.isclose(passed[0], 1, 0.01)
            bad |= _differs_from_around(passed, steady & amid_noise & ~useless & ~(air & (glaring == 0)))
    bad |= ~rim & ((np.maximum(hot, cold) >= max(4, 0.7 * len(views))) | (glaring >= 4))
    return bad & ~(rim & np.isposinf(views).all(0))


class OpenBeam(NamedTuple):
    """An estimated flat field, and the pixels that it was taken from."""

    flat: Float[np.ndarray, "rows columns"]
    unshadowed: Bool[np.ndarray, "rows columns"]


def estimate_open_beam(views: Float[np.ndarray, "views rows columns"], geometry: Geometry) -> OpenBeam | None:
    """The open beam from the brightest plateau of the median view; None if there is no signal.

    It is level, as in images that the scanner has flat-corrected, or falls with the cube of the cosine
    as from a bare point source: whichever makes the plateau wider.
    """
    typical = np.median(np.nan_to_num(views, posinf=0.0), axis=0)
    typical = ndimage.median_filter(typical, 5, mode="mirror")
    offset = np.mean(np.asarray(geometry.detector_offset) - np.asarray(geometry.source_offset), 0)
    v, u = (centred(geometry.shape[i], geometry.pixel_size[i]) + offset[i] for i in (0, 1))
    falloff = (1 + (v[:, None] ** 2 + u**2) / np.mean(geometry.source_to_detector) ** 2) ** -1.5

    def plateau(shape: np.ndarray, depth: float) -> np.ndarray:
        return typical / shape >= (1 - depth) * np.percentile(typical / shape, 98)

    shape = max((np.ones_like(falloff), falloff), key=lambda s: plateau(s, 0.01).sum())
    unshadowed = plateau(shape, 0.1)
    level = np.median((typical / shape)[unshadowed]) if unshadowed.any() else 0.0
    return OpenBeam((level * shape).astype(np.float32), unshadowed) if level > 0 else None
