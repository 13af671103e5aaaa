"""A scan without its bad pixels, and the doubt that names them. `pixels.py` holds the tests for them."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import PixelTolerances
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.corners import in_corners
from jdcbct.preprocess.masks import usable_pixels
from jdcbct.preprocess.pixels import find_bad_pixels, sampled_views

_MOST_LISTED = 8


def first_few(items: list[str]) -> str:
    """A list for a message, cut short if it is long."""
    listed = ", ".join(items[:_MOST_LISTED])
    return f"{listed} and more" if len(items) > _MOST_LISTED else listed


def without_bad_pixels(scan: Scan) -> tuple[Scan, list[Doubt]]:
    """The scan with NaN in its flat field at each bad pixel, and the doubt that names them."""
    chosen = np.array(sampled_views(len(scan.data)))
    bad = bad_pixels_in(np.asarray(scan.data[chosen], np.float32), scan)
    if not bad.any():
        return scan, []
    flat = np.where(bad, np.nan, scan.flat).astype(np.float32)
    return dataclasses.replace(scan, flat=flat), doubts_about_pixels(bad)


def bad_pixels_in(views: Float[np.ndarray, "n rows columns"], scan: Scan) -> Bool[np.ndarray, "rows columns"]:
    """The bad pixels in a few `views` of the scan.

    A dark spot on the rotation axis is kept, since a bead there looks the same. So are unmeasured corners.
    """
    local_mean = ndimage.uniform_filter(np.nan_to_num(views[0], posinf=0), 3)
    dark_spots = (views > 0).all(0) & (views[0] < local_mean)
    possible_beads = dark_spots & _columns_on_axis(scan.geometry)
    corners = np.any([in_corners(view) for view in views], 0)
    bad = find_bad_pixels(views, np.asarray(scan.flat, np.float32))
    return bad & usable_pixels(scan) & ~possible_beads & ~corners


def doubts_about_pixels(bad: Bool[np.ndarray, "rows columns"]) -> list[Doubt]:
    """The doubt that names the `bad` pixels, if there are any."""
    if not bad.any():
        return []
    places = [f"({row}, {column})" for row, column in np.argwhere(bad)[: _MOST_LISTED + 1]]
    message = (
        f"{bad.sum()} bad pixels ({100 * bad.mean():.2g}% of the panel) are stuck, hot or dead, and are left "
        f"out of every view: row and column {first_few(places)}, counted from 0"
    )
    return [Doubt("pixels", message)]


def _columns_on_axis(geometry: Geometry) -> Bool[np.ndarray, " columns"]:
    """The columns on which the rotation axis casts its shadow, on average over the views."""
    axis_mm = -geometry.source_offset[:, 1] * geometry.source_to_detector / geometry.source_to_axis
    from_axis_mm = np.mean(geometry.pixel_offsets(1) - axis_mm[:, None], 0)
    return np.asarray(np.abs(from_axis_mm) < PixelTolerances.axis_distance_pixels * geometry.pixel_size[1])
