"""Which voxels are read: the core of each insert, and spots of the body that are clear of inserts."""

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.data.phantom_check import Reading
from jdcbct.jobs.qa.pattern import Pose, Section
from jdcbct.jobs.qa.sampling import Volume
from jdcbct.simulate.layout import Insert, Layout

_BLUR_PIXELS = 1.5
_LEAST_RADIUS_PIXELS = 0.75  # any circle this wide holds a voxel's centre
FEWEST_PIXELS, ENOUGH_PIXELS = 3.0, 2 * (_BLUR_PIXELS + _LEAST_RADIUS_PIXELS)  # across an insert


def _read(volume: Volume, section: Section, name: str, place_mm: complex, radius_mm: float) -> Reading | None:
    red = volume.in_rod(section.cylinder, place_mm, radius_mm, section.length_mm)
    if len(seen := red[np.isfinite(red)].astype(float)) <= len(red) / 2:
        return None
    return Reading(name, float(seen.mean()), None, None, float(seen.std()), place_mm, radius_mm)


def read_insert(volume: Volume, section: Section, insert: Insert) -> Reading:
    radius_mm = min(insert.diameter_mm / 4, insert.diameter_mm / 2 - _BLUR_PIXELS * volume.pixel_mm)
    radius_mm = max(radius_mm, _LEAST_RADIUS_PIXELS * volume.pixel_mm)
    if (reading := _read(volume, section, insert.name, insert.place_mm, radius_mm)) is None:
        raise InputError(
            f"the scan does not determine the insert {insert.name!r}; centre the phantom in the beam"
        )
    return reading


def read_spots(volume: Volume, section: Section, pose: Pose, layout: Layout) -> list[Reading]:
    """At the centre, and in each quarter of a ring where there is the most room."""
    body_mm = section.cylinder.radius_mm
    ring_mm = min(layout.uniformity_distance_mm or 0.75 * body_mm, 0.9 * body_mm)
    arc = ring_mm * np.exp(1j * np.deg2rad(sorted(range(-40, 41), key=abs)))
    spots = []
    for name, places in {
        "centre": np.zeros(1),
        "+x": arc,
        "+y": 1j * arc,
        "-x": -arc,
        "-y": -1j * arc,
    }.items():
        gaps = [np.abs(places - pose(each.place_mm)) - each.diameter_mm / 2 for each in layout.inserts]
        room_mm = np.min([body_mm - np.abs(places), *gaps], 0) - _BLUR_PIXELS * volume.pixel_mm
        best = np.minimum(room_mm, body_mm / 5).argmax()
        if (radius_mm := min(float(room_mm[best]), body_mm / 10)) >= _LEAST_RADIUS_PIXELS * volume.pixel_mm:
            spots.append(_read(volume, section, f"body, {name}", complex(places[best]), radius_mm))
    if len(seen := [each for each in spots if each is not None]) < 2:
        raise InputError(
            "too little of the body is seen clear of inserts; use smaller voxels, or another "
            "uniformity_distance_mm in the phantom's file"
        )
    return seen
