"""The corners that a tilted panel leaves unmeasured once its views are resampled onto an upright one."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import CornerTolerances

_CORNER_ROWS = [0, 0, -1, -1]
_CORNER_COLUMNS = [0, -1, 0, -1]


def in_corners(view: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """The wedges of NaN at a view's corners. Whole rows and columns alone are somebody's mask, not a tilt."""
    nothing = np.zeros(view.shape, bool)
    if not np.isnan(view[_CORNER_ROWS, _CORNER_COLUMNS]).any():
        return nothing
    labels, _ = ndimage.label(np.isnan(view))
    wedges = np.isin(labels, labels[_CORNER_ROWS, _CORNER_COLUMNS]) & (labels > 0)
    whole_lines = wedges.all(0) | wedges.all(1)[:, None]
    if wedges.mean() > CornerTolerances.max_area or np.array_equal(wedges, whole_lines):
        return nothing
    return wedges


def with_corners_continued(scan: Scan) -> tuple[Scan, list[Doubt], int]:
    """Continue the object along the rotation axis into the corners, as it is continued past the rows.

    Left masked, the corners would read as air in the first image.

    Returns:
        The scan, a doubt if much of the object is guessed, and the number of pixels that were filled.
    """
    corner_counts = np.asarray(scan.data[:, _CORNER_ROWS, _CORNER_COLUMNS], np.float32)
    affected_views = np.flatnonzero(np.isnan(corner_counts).any(1))
    if len(affected_views) <= CornerTolerances.min_share_of_views * len(scan.data):
        return scan, [], 0

    data = np.array(scan.data, np.float32)
    flat = np.asarray(scan.flat)
    filled_pixels = 0
    guessed_rows = 0
    for index in affected_views:
        wedges = in_corners(data[index])
        if not wedges.any():
            continue
        transmission = _continued_transmission(data[index], flat)
        data[index][wedges] = (transmission * flat)[wedges]
        filled_pixels += int(wedges.sum())
        guessed_rows = max(guessed_rows, _rows_of_guessed_shadow(wedges, transmission))

    continued = dataclasses.replace(scan, data=data)
    if guessed_rows <= CornerTolerances.harmless_depth * len(flat) + 1:
        return continued, [], filled_pixels
    message = (
        "the object reaches the corners that the panel's tilt leaves unmeasured, and is guessed there in up "
        f"to {guessed_rows} of the {len(flat)} rows; do not rely on the slices that those rows see, at each "
        "end"
    )
    return continued, [Doubt("corners", message)], filled_pixels


def _continued_transmission(
    view: Float[np.ndarray, "rows columns"], flat: Float[np.ndarray, "rows columns"]
) -> Float[np.ndarray, "rows columns"]:
    """The transmission, where each unmeasured pixel has that of the nearest measured one in its column."""
    with np.errstate(invalid="ignore", divide="ignore"):
        transmission = view / flat
    unmeasured = ~(transmission > 0)
    # A step to the next column costs as much as a whole column, so it is taken only if one has no pixel.
    nearest = ndimage.distance_transform_edt(
        unmeasured, sampling=(1, len(view)), return_distances=False, return_indices=True
    )
    return transmission[tuple(nearest)]


def _rows_of_guessed_shadow(
    wedges: Bool[np.ndarray, "rows columns"], transmission: Float[np.ndarray, "rows columns"]
) -> int:
    """How many rows deep the object is guessed, at the top or the bottom of the panel."""
    rows, columns = wedges.shape
    middle = rows // 2
    # A sliver down the panel's side is long, but measured pixels are close by.
    sliver_columns = int(CornerTolerances.harmless_depth * columns + 1)
    wide = ndimage.minimum_filter1d(wedges, 2 * sliver_columns + 1, axis=1)
    guessed = wide & (transmission < CornerTolerances.shadow_transmission) & ~wedges[middle]
    return int(max(guessed[:middle].sum(0).max(), guessed[middle:].sum(0).max()))
