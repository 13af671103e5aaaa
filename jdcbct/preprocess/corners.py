"""The corners that a tilted panel leaves unmeasured on the upright one."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan

_CORNERS = ([0, 0, -1, -1], [0, -1, 0, -1])
_LARGEST, _HARMLESS = 0.3, 0.02  # shares of the panel, and of its rows or columns
_SHADOW = 0.8


def in_corners(view: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """Wedges of NaN at the corners. Whole rows and columns alone are somebody's mask, not a tilt."""
    none = np.zeros(view.shape, bool)
    if not np.isnan(view[_CORNERS]).any():
        return none
    labels = ndimage.label(np.isnan(view))[0]
    wedges = np.isin(labels, labels[_CORNERS]) & (labels > 0)
    whole_lines = wedges.all(0) | wedges.all(1)[:, None]
    return none if wedges.mean() > _LARGEST or np.array_equal(wedges, whole_lines) else wedges


def with_corners_continued(scan: Scan) -> tuple[Scan, list[Doubt], int]:
    """The scan with the object carried on along the axis into the corners, as it is past the panel's rows.

    Left masked, they would read as air in the first image. The number of such pixels comes last.
    """
    chosen = np.flatnonzero(np.isnan(np.asarray(scan.data[:, *_CORNERS], np.float32)).any(1))
    if len(chosen) <= len(scan.data) / 4:  # a tilt leaves them in most views
        return scan, [], 0
    data, flat, count, deepest = np.array(scan.data, np.float32), np.asarray(scan.flat), 0, 0
    for view in (data[index] for index in chosen):
        if not (wedges := in_corners(view)).any():
            continue
        with np.errstate(invalid="ignore", divide="ignore"):
            passed = view / flat
        nearest = ndimage.distance_transform_edt(~(passed > 0), (1, len(view)), False, True)
        passed = passed[tuple(nearest)]
        view[wedges], count = (passed * flat)[wedges], count + int(wedges.sum())
        # A sliver down the panel's side is long, but measured pixels are close by.
        wide = ndimage.minimum_filter1d(wedges, 2 * int(_HARMLESS * view.shape[1] + 1) + 1, axis=1)
        guessed = wide & (passed < _SHADOW) & ~wedges[len(view) // 2]
        deepest = max(deepest, *(half.sum(0).max() for half in np.split(guessed, [len(view) // 2])))
    message = (
        "the object reaches the corners that the panel's tilt leaves unmeasured, and is guessed there in up "
        f"to {deepest} of the {len(flat)} rows; do not rely on the slices that those rows see, at each "
        "end"
    )
    doubts = [Doubt("corners", message)] if deepest > _HARMLESS * len(flat) + 1 else []
    return dataclasses.replace(scan, data=data), doubts, count
