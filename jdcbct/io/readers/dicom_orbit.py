"""The angles of DICOM projections, and the checks that they were taken on a circle about a still object."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.geometry.panel_pose import MAX_TILT_DEG
from jdcbct.io.dicom.frames import DicomFrame, known, numbers, values
from jdcbct.io.readers.angles import wrapped_deg

_OUT_OF_PLANE_ANGLES = (
    "GantryPitchAngle", "PositionerSecondaryAngle", "DetectorPrimaryAngle", "DetectorSecondaryAngle",
    "ColumnAngulation", "ColumnAngulationPatient", "PixelDataAreaRotationAngleRelativeToFOV",
)  # fmt: skip
_TABLE_POSITIONS = (
    "TableTopVerticalPosition", "TableTopLongitudinalPosition", "TableTopLateralPosition",
    "TableXPositionToIsocenter", "TableYPositionToIsocenter", "TableZPositionToIsocenter",
    "TableVerticalIncrement", "TableLongitudinalIncrement", "TableLateralIncrement",
)  # fmt: skip
_TABLE_ANGLES = (
    "PatientSupportAngle", "TableTopEccentricAngle", "TableTopPitchAngle", "TableTopRollAngle",
    "TableHorizontalRotationAngle", "TableHeadTiltAngle", "TableCradleTiltAngle",
)  # fmt: skip
# Headers state these a little off zero even when nothing is tilted or moves.
_MOST_OUT_OF_PLANE_DEG = 1
_UNREMARKED_OUT_OF_PLANE_DEG = 0.2
_MOST_TABLE_MOTION = 1  # in mm or in degrees
_UNREMARKED_TABLE_ANGLE_DEG = 1


def _per_frame(frames: Sequence[DicomFrame], keyword: str) -> Float[np.ndarray, " views"]:
    """An angle or a position, with the increments by which a multi-frame angiogram moves it."""
    if keyword.endswith("Increment"):
        result = np.zeros(len(frames))
        increment_lists = values(frames, keyword)
    elif keyword.startswith("Positioner"):
        result = numbers(frames, keyword)
        increment_lists = values(frames, f"{keyword}Increment")
    else:
        return numbers(frames, keyword)
    for view, (frame, listed) in enumerate(zip(frames, increment_lists, strict=True)):
        if frame.index > 0 or listed is None or "PerFrameFunctionalGroupsSequence" in frame.header:
            continue
        count = int(frame.get("NumberOfFrames") or 1)
        increments = np.atleast_1d(np.array(listed, float))
        if len(increments) not in (1, count):
            raise InputError(
                f"{frame.path} has {len(increments)} increments of {keyword} for {count} frames; export it "
                "again, or give --angles FILE or --geometry"
            )
        # One increment is the step from frame to frame. A list holds each frame's offset from the first.
        offsets = increments * np.arange(count) if len(increments) == 1 else increments
        result[view : view + count] += offsets
    return result


def _check_in_plane(frames: Sequence[DicomFrame], keyword: str) -> None:
    angles_deg = wrapped_deg(known(_per_frame(frames, keyword)))
    largest_deg = np.abs(angles_deg).max(initial=0)
    if largest_deg > _MOST_OUT_OF_PLANE_DEG:
        raise InputError(
            f"the images have a {keyword} of {largest_deg:.3g}°, over {_MOST_OUT_OF_PLANE_DEG}°; the panel "
            f"must face a source that circles the axis. Describe a tilt of up to {MAX_TILT_DEG:g}° in RTK's "
            "XML, and give it as --geometry"
        )
    if largest_deg > _UNREMARKED_OUT_OF_PLANE_DEG:
        warn(
            "geometry",
            f"the images' {keyword} of {largest_deg:.2g}° is taken as zero; to use it, give --geometry",
        )


def _check_table_still(frames: Sequence[DicomFrame], keyword: str) -> None:
    positions = known(_per_frame(frames, keyword))
    if not len(positions):
        return
    is_angle = keyword in _TABLE_ANGLES
    if is_angle:
        positions = wrapped_deg(positions - positions[0])
    motion = np.ptp(positions)
    if motion > _MOST_TABLE_MOTION:
        unit = "°" if is_angle else " mm"
        raise InputError(
            f"the table moves during the scan, by {motion:.3g}{unit} in {keyword}; only a circle about a "
            "still object can be reconstructed, so keep the views of one position"
        )


def check_orbit(frames: Sequence[DicomFrame], angles_given: bool) -> None:
    """Refuse an orbit that is not a circle about a still object, and warn of one that is nearly so.

    Args:
        frames: The projections.
        angles_given: Whether the user gave the angles. They may be those of a table in a fixed beam.
    """
    for keyword in _OUT_OF_PLANE_ANGLES:
        _check_in_plane(frames, keyword)
    for keyword in _TABLE_POSITIONS:
        _check_table_still(frames, keyword)
    if not angles_given:
        for keyword in _TABLE_ANGLES:
            _check_table_still(frames, keyword)
    receptor_kinds = set(values(frames, "GeometricalProperties", "XRayReceptorType"))
    if receptor_kinds & {"NON_UNIFORM", "IMG_INTENSIFIER"}:
        warn(
            "geometry",
            "the images may be distorted, as an image intensifier's are; their pixels are taken as even",
        )


def warn_unless_patient_lies_straight(frames: Sequence[DicomFrame]) -> None:
    """An RT Image's angles are the room's, and a scan file does not record how the patient lay in it."""
    position = frames[0].get("PatientPosition")
    if position not in (None, "HFS"):
        warn(
            "ignored",
            f"the PatientPosition is {position}; give the same to `jdcbct export` as --patient-position",
        )
    for keyword in _TABLE_ANGLES:
        [angle_deg] = wrapped_deg(numbers(frames[:1], keyword))
        if abs(angle_deg) > _UNREMARKED_TABLE_ANGLE_DEG:
            warn(
                "ignored",
                f"the {keyword} is {angle_deg:.3g}°; the volume will be in the room's axes, not the "
                "patient's",
            )


def header_angles_deg(frames: Sequence[DicomFrame], angles_given: bool) -> Float[np.ndarray, " views"]:
    """Each view's angle in our convention, with NaN where the header has none.

    Args:
        frames: The projections.
        angles_given: Whether the user gave the angles, so that faults in the header's do not matter.
    """
    is_rt_image = frames[0].is_rt_image
    keyword = "GantryAngle" if is_rt_image else "PositionerPrimaryAngle"
    try:
        angles_deg = _per_frame(frames, keyword)
    except ValueError:
        if not angles_given:
            raise
        return np.full(len(frames), np.nan)
    if not is_rt_image:
        angles_deg = angles_deg + 180  # the positioner's angle is the panel's, and ours is the source's
    stated_deg = known(angles_deg)
    if angles_given or not len(stated_deg):
        return angles_deg
    if len(stated_deg) < len(frames):
        fault = f"missing or ambiguous in view {np.argmax(np.isnan(angles_deg)) + 1}"
    elif len(stated_deg) > 1 and not np.ptp(stated_deg):
        fault = "the same in every view"
    else:
        return angles_deg
    raise InputError(f"the {keyword} is {fault}; give --angles FILE, --angle-step or --angle-range")
