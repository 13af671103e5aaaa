"""Pixels and frames that do not measure the object: they are found, named and left out."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan
from jdcbct.preprocess.corners import in_corners
from jdcbct.preprocess.inspection import Inspection, usable_pixels
from jdcbct.preprocess.pixels import find_bad_pixels, sampled_views

FEWEST_VIEWS = 12  # with fewer, neighbours are too unlike to be compared
_LISTED = 8
_JUMP = 4.0  # in usual steps from one view to the next
_LEAST_JUMP = 0.1  # as a share of the mean line integral


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_LISTED]) + (" and more" if len(items) > _LISTED else "")


def doubts_about_pixels(bad: Bool[np.ndarray, "rows columns"]) -> list[Doubt]:
    where = _listed([f"({row}, {column})" for row, column in np.argwhere(bad)[: _LISTED + 1]])
    message = (
        f"{bad.sum()} bad pixels ({100 * bad.mean():.2g}% of the panel) are stuck, hot or dead, and are left "
        f"out of every view: row and column {where}, counted from 0"
    )
    return [Doubt("pixels", message)] if bad.any() else []


def bad_pixels_in(views: Float[np.ndarray, "n rows columns"], scan: Scan) -> Bool[np.ndarray, "rows columns"]:
    """From a few views of the scan. A dark spot on the axis is kept, since a bead there looks the same."""
    geometry, flat = scan.geometry, np.asarray(scan.flat, np.float32)
    shadow_mm = geometry.source_offset[:, 1] * geometry.source_to_detector / geometry.source_to_axis
    on_axis = np.abs(np.mean(geometry.pixel_offsets(1) + shadow_mm[:, None], 0)) < geometry.pixel_size[1]
    shaded = (views > 0).all(0) & (views[0] < ndimage.uniform_filter(np.nan_to_num(views[0], posinf=0), 3))
    spared = (np.asarray(on_axis) & shaded) | np.any([in_corners(view) for view in views], 0)
    return find_bad_pixels(views, flat) & usable_pixels(scan) & ~spared


def without_bad_pixels(scan: Scan) -> tuple[Scan, list[Doubt]]:
    """The scan with NaN in its flat field at each."""
    bad = bad_pixels_in(np.asarray(scan.data[np.array(sampled_views(len(scan.data)))], np.float32), scan)
    marked = dataclasses.replace(scan, flat=np.where(bad, np.nan, scan.flat).astype(np.float32))
    return marked if bad.any() else scan, doubts_about_pixels(bad)


def find_bad_frames(
    lines: Float[np.ndarray, "views r c"], angles_deg: Float[np.ndarray, " views"]
) -> Bool[np.ndarray, " views"]:
    """The views that do not follow from their neighbours in angle.

    A shadow changes little from view to view, so jumps cut the scan into runs. From the longest run outward,
    a run is kept if it carries on from the last one kept, or is long and casts as much shadow.
    """
    order, bad = np.argsort(angles_deg, kind="stable"), np.zeros(len(lines), bool)
    lines, angles = lines[order].reshape(len(lines), -1), angles_deg[order]
    if len(lines) < FEWEST_VIEWS or not (gaps := np.diff(angles)).any():
        return bad
    depth, usual_deg = np.abs(lines).mean(1), np.median(gaps[gaps > 0])
    step, span = np.abs(np.diff(lines, axis=0)).mean(1), np.maximum(gaps / usual_deg, 1)
    usual = np.maximum(ndimage.median_filter(step / span, 15, mode="mirror"), np.median(step / span))
    shadow = np.median(depth)
    floor = _LEAST_JUMP * shadow + 0.002
    runs = np.split(np.arange(len(lines)), 1 + np.flatnonzero(step > _JUMP * usual * span + floor))
    plausible = [0.5 * shadow <= depth[run].mean() <= 2 * shadow for run in runs]
    longest = max(range(len(runs)), key=lambda n: (plausible[n], len(runs[n])))
    for way in (1, -1):
        last = runs[longest][::way][-1]
        for number in range(longest + way, len(runs) if way > 0 else -1, way):
            run = runs[number][::way]
            apart = max(abs(angles[run[0]] - angles[last]) / usual_deg, 1)
            allowed = min(_JUMP * usual[min(last, run[0])] * apart + floor, 0.5 * shadow)
            follows = np.abs(lines[run[0]] - lines[last]).mean() <= allowed
            if follows or (plausible[number] and len(run) > len(lines) / 10):
                last = run[-1]
            else:
                bad[order[run]] = True
    return bad


def _looks(scan: Scan, view: int, usable: np.ndarray) -> str:
    passed = np.nan_to_num(scan.data[view][usable] / scan.flat[usable], posinf=1.0)
    darkest, brightest = np.percentile(passed, [2, 98])
    return "blank" if brightest < 0.05 else "open beam" if darkest > 0.8 else "unlike their neighbours"


def without_bad_frames(scan: Scan, inspection: Inspection) -> tuple[Scan, list[Doubt], int]:
    """The scan in which each bad frame gives way to the nearest sound view, with that view's geometry.

    Every array thus keeps one entry for each stored view. The number of such frames comes last.
    """
    angles = np.asarray(scan.geometry.angles_deg, float)
    if not len(bad := np.flatnonzero(is_bad := find_bad_frames(inspection.lines, angles))):
        return scan, [], 0
    index, sound = np.arange(len(angles)), np.flatnonzero(~is_bad)
    index[bad] = sound[np.abs(angles[bad, None] - angles[sound]).argmin(1)]
    kinds = " or ".join(sorted({_looks(scan, view, inspection.usable) for view in bad.tolist()}))
    message = (
        f"{len(bad)} of the {len(angles)} frames are {kinds}, and are left out: views "
        f"{_listed(list(map(str, bad)))}, counted from 0, first at {angles[bad[0]]:g}°"
    )
    return scan.select_views(index), [Doubt("frames", message)], len(bad)
