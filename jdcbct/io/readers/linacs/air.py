"""Varian's air scans, which are flat fields at an exposure of their own, and the exposure of each view."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.memory import require_memory
from jdcbct.data.doubts import warn
from jdcbct.data.scan import FlatFields
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.linacs.frames import LARGEST_READING, FrameFile, images_of
from jdcbct.io.readers.stack import Stack

# The readings whose product measures a frame's exposure, the better first.
_EXPOSURE_MEASURES = {
    "monitor chamber": ("KVNormChamber",),
    "mA · ms": ("KVMilliAmperes", "KVMilliSeconds"),
}
_NEARLY_ZERO = 1e-9
_SAME_VOLTAGE_SHARE = 0.03
_SAME_ANGLE_DEG = 1
_MOST_CHANGE_BY_ANGLE = 2  # a pixel that changes by a larger factor is dark or bad, and is left alone
_BYTES_PER_PIXEL = 16  # for the air scans, their ratios to the mean, and the copies on the way


class _Exposures(NamedTuple):
    """The exposure of each view and air scan over the views' median, and what measured it."""

    views: Float[np.ndarray, " views"]
    air: Float[np.ndarray, " air"]
    measure: str


def _exposures(views: Sequence[FrameFile], air: Sequence[FrameFile]) -> _Exposures | None:
    """By the first measure that every frame states."""
    for measure, names in _EXPOSURE_MEASURES.items():
        rows = [[frame.readings.get(name, 0) for name in names] for frame in (*views, *air)]
        factors = np.array(rows, float)
        if ((factors > _NEARLY_ZERO) & (factors < LARGEST_READING)).all():
            exposures = factors.prod(1)
            relative = exposures / np.median(exposures[: len(views)])
            return _Exposures(relative[: len(views)], relative[len(views) :], measure)
    return None


def _check_voltage(air: Sequence[FrameFile], scan_kvp: float) -> None:
    for frame in air:
        air_kvp = frame.readings.get("KVKiloVolts")
        if air_kvp and abs(air_kvp / scan_kvp - 1) > _SAME_VOLTAGE_SHARE:
            raise InputError(
                f"the air scan {frame.path} is at {air_kvp:g} kV and the scan at {scan_kvp:g}; give one at "
                "the scan's voltage with --flat"
            )


def _scaled_to_views(air: Sequence[FrameFile], exposures: Float[np.ndarray, " air"]) -> Stack:
    """The air scans as they would be at the views' median exposure. They are read now, and kept."""
    stored = images_of(air)
    needed_bytes = _BYTES_PER_PIXEL * stored.count * math.prod(stored.shape)
    require_memory(needed_bytes, "reading the air scans", "give fewer with --flat")
    images = [
        (image / exposure).astype(np.float32) for image, exposure in zip(stored, exposures, strict=True)
    ]

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        for index in indices:
            yield images[index]

    return dataclasses.replace(stored, dtype=np.dtype(np.float32), read=read)


def _by_angle(flat: Stack, angles_deg: Float[np.ndarray, " air"]) -> FlatFields:
    images = np.array(list(flat))
    ratio = images / np.maximum(images.mean(0), np.float32(_NEARLY_ZERO))
    is_plausible = (ratio > 1 / _MOST_CHANGE_BY_ANGLE) & (ratio < _MOST_CHANGE_BY_ANGLE)
    return FlatFields(angles_deg % 360, np.where(is_plausible, ratio, np.float32(1)))


def with_air(
    scan: InputScan,
    views: Sequence[FrameFile],
    air: Sequence[FrameFile],
    air_angles_deg: Float[np.ndarray, " air"] | None,
) -> InputScan:
    """Give a scan its tube output, and the air scans as its flat fields at the views' median exposure.

    Args:
        scan: The scan so far.
        views: The frames of its projections.
        air: The frames of its air scans. There may be none.
        air_angles_deg: The angle of each air scan, if they state it.
    """
    exposures = _exposures(views, air)
    if exposures is None:
        warn(
            "assumed",
            "the frames do not all state their exposure, so it is measured beside the object; if it cannot "
            "be, give --tube-output",
        )
    else:
        scan = dataclasses.replace(scan, tube_output=exposures.views)
    if not air:
        if exposures is None:
            return scan
        return scan.with_notes(
            f"exposure: by the {exposures.measure}; the open beam is taken to be for the views' median"
        )

    if scan.stated.kvp is not None:
        _check_voltage(air, scan.stated.kvp)
    flat = _scaled_to_views(air, np.ones(len(air)) if exposures is None else exposures.air)
    note = f"air scans: {len(air)} in {air[0].path.parent}"
    flats_by_angle = None
    if air_angles_deg is not None and np.ptp(air_angles_deg) > _SAME_ANGLE_DEG:
        flats_by_angle = _by_angle(flat, air_angles_deg)
        note += ", by angle"
    if exposures is not None:
        note += f", at {np.median(exposures.air):.3g} times the views' exposure by the {exposures.measure}"
    return dataclasses.replace(scan, flat=flat, flats_by_angle=flats_by_angle).with_notes(note)
