"""Where the source and the pixels of DICOM projections were.

Directions and points are in each view's own axes: along z, along e_u, and from the source to the panel.
`axes` holds the directions in which the stored row index and column index rise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.geometry.tilt import MAX_TILT_DEG, squared_up
from jdcbct.io.dicom.frames import Frame, known, numbers, positive, values
from jdcbct.io.volumes.volume import POSITIONS

_ANGLE_SETTINGS = ("angles", "angle_step_deg", "angle_range_deg")
_OUT_OF_PLANE = (
    "GantryPitchAngle", "PositionerSecondaryAngle", "DetectorPrimaryAngle", "DetectorSecondaryAngle",
    "ColumnAngulation", "ColumnAngulationPatient", "PixelDataAreaRotationAngleRelativeToFOV",
)  # fmt: skip
_TABLE_MM = (
    "TableTopVerticalPosition", "TableTopLongitudinalPosition", "TableTopLateralPosition",
    "TableXPositionToIsocenter", "TableYPositionToIsocenter", "TableZPositionToIsocenter",
    "TableVerticalIncrement", "TableLongitudinalIncrement", "TableLateralIncrement",
)  # fmt: skip
_TABLE_DEG = (
    "PatientSupportAngle", "TableTopEccentricAngle", "TableTopPitchAngle", "TableTopRollAngle",
    "TableHorizontalRotationAngle", "TableHeadTiltAngle", "TableCradleTiltAngle",
)  # fmt: skip
_FEET_FIRST_CODES = ("102541007", "F-10480")
_FROM_SOURCE = np.array([[-1.0, 0, 0], [0, 1, 0]])
_FROM_PANEL = np.array([[-1.0, 0, 0], [0, -1, 0]])
_IEC_GANTRY = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])  # its X, Y and Z
_LETTERS = {"H": (0, 1), "F": (0, -1), "P": (1, 1), "A": (1, -1), "L": (2, 1), "R": (2, -1)}


def _wrapped(angle_deg: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return (angle_deg + 180) % 360 - 180


def _in_each_frame(frames: Sequence[Frame], keyword: str) -> Float[np.ndarray, " views"]:
    """An angle or a position, with the increments by which a multi-frame angiogram moves it."""
    if keyword.endswith("Increment"):
        start, lists = np.zeros(len(frames)), values(frames, keyword)
    elif keyword.startswith("Positioner"):
        start, lists = numbers(frames, keyword), values(frames, f"{keyword}Increment")
    else:
        return numbers(frames, keyword)
    for view, (frame, steps) in enumerate(zip(frames, lists, strict=True)):
        if frame.index == 0 and steps is not None and "PerFrameFunctionalGroupsSequence" not in frame.header:
            count, steps = int(frame.get("NumberOfFrames") or 1), np.atleast_1d(np.array(steps, float))
            if len(steps) not in (1, count):
                raise InputError(
                    f"{frame.path} has {len(steps)} increments of {keyword} for {count} frames; export it "
                    "again, or give --angles FILE or --geometry"
                )
            # One increment is the step per frame; a list holds each frame's offset from the first angle.
            start[view : view + count] += steps * np.arange(count) if len(steps) == 1 else steps
    return start


def _check_orbit(frames: Sequence[Frame], angles_given: bool) -> None:
    for keyword in _OUT_OF_PLANE:
        if (most := np.abs(_wrapped(known(_in_each_frame(frames, keyword)))).max(initial=0)) > 1:
            raise InputError(
                f"the images have a {keyword} of {most:.3g}°, over 1°; the panel must face a source that "
                f"circles the axis. Describe a tilt of up to {MAX_TILT_DEG:g}° in RTK's XML, and give it as "
                "--geometry"
            )
        if most > 0.2:
            warn_of_data(f"the images' {keyword} of {most:.2g}° is taken as zero; to use it, give --geometry")
    # Given angles may be those of a table that turns in a fixed beam.
    for keyword in _TABLE_MM + (() if angles_given else _TABLE_DEG):
        path, unit = known(_in_each_frame(frames, keyword)), " mm" if keyword in _TABLE_MM else "°"
        if len(path) and (moved := np.ptp(_wrapped(path - path[0]) if unit == "°" else path)) > 1:
            raise InputError(
                f"the table moves during the scan, by {moved:.3g}{unit} in {keyword}; only a circle about a "
                "still object can be reconstructed, so keep the views of one position"
            )
    if {"NON_UNIFORM", "IMG_INTENSIFIER"} & set(values(frames, "GeometricalProperties", "XRayReceptorType")):
        warn_of_data(
            "the images may be distorted, as an image intensifier's are; their pixels are taken as even"
        )


def _anatomical_axes(
    frames: Sequence[Frame], angles_deg: Float[np.ndarray, " views"], position: str
) -> list[Float[np.ndarray, "2 3"]]:
    """The distinct `axes` that PatientOrientation gives, in the views whose angle lets it tell."""
    tags = [tuple(map(str, np.atleast_1d(tag or ()))) for tag in values(frames, "PatientOrientation")]
    room = [np.eye(3)["zyx".index(way[1])] * int(f"{way[0]}1") for way in POSITIONS[position]]
    found, same = set(), len(set(tags)) == 1
    for view, (frame, tag, theta) in enumerate(zip(frames, tags, np.deg2rad(angles_deg), strict=True)):
        # A value that is only repeated describes the first frame.
        repeated = view > 0 and (
            same or (frame.index > 0 and "PatientOrientation" in frame.header and tag == tags[view - 1])
        )
        if repeated or len(tag) != 2 or not all(word and set(word) <= set(_LETTERS) for word in tag):
            continue
        ways = np.array(
            [
                sum(0.5**k * _LETTERS[c][1] * room[_LETTERS[c][0]] for k, c in enumerate(word))
                for word in tag[::-1]
            ]
        )
        seen = ways @ np.array([[1, 0, 0], [0, np.sin(theta), np.cos(theta)]]).T
        signs = np.sign(seen) * (np.abs(seen) > 0.5)
        if (signs @ signs.T == np.eye(2)).all():
            found.add(tuple(signs.ravel()))
    if any(tags) and not found and not np.isnan(angles_deg).all():
        shown = "\\".join(next(filter(None, tags)))
        warn_of_data(
            f"the PatientOrientation {shown} does not fit the angles and is not used; check with a marker"
        )
    return [np.reshape(signs, (2, 2)) @ np.eye(2, 3) for signs in found]


def _field_of_view_turn(frames: Sequence[Frame]) -> Float[np.ndarray, "2 2"] | None:
    """The stored image's axes in terms of the detector's, if the header gives them."""
    quarters = set(known(numbers(frames, "FieldOfViewRotation")) % 360 / 90)
    flips = set(values(frames, "FieldOfViewHorizontalFlip")) - {None}
    if len(quarters) > 1 or len(flips) > 1 or not (quarters <= {0, 1, 2, 3} and flips <= {"YES", "NO"}):
        raise InputError("the FieldOfViewRotation or FieldOfViewHorizontalFlip varies or is not valid")
    if not quarters and not flips:
        return None
    clockwise = np.linalg.matrix_power(np.array([[0.0, 1], [-1, 0]]), int(max(quarters, default=0)))
    return np.diag([1, -1 if "YES" in flips else 1]) @ clockwise


def _angiogram_axes(
    frames: Sequence[Frame], angles_deg: Float[np.ndarray, " views"], turn: Float[np.ndarray, "2 2"] | None
) -> Float[np.ndarray, "2 3"]:
    anatomical = _anatomical_axes(frames, angles_deg, "HFS")
    roll = np.abs(_wrapped(known(numbers(frames, "PositionerIsocenterDetectorRotationAngle"))))
    if (np.abs((roll + 45) % 90 - 45) if anatomical else roll).max(initial=0) > 1:
        raise InputError(
            f"the panel is turned by a PositionerIsocenterDetectorRotationAngle of {roll.max():.3g}°"
        )
    if len(anatomical) > 1:
        raise InputError("the PatientOrientation turns or mirrors some views and not others")
    if turn is None:
        return anatomical[0] if anatomical else _FROM_PANEL
    if anatomical:
        if np.linalg.det(anatomical[0][:, :2]) * np.linalg.det(turn) < 0:
            raise InputError(
                "PatientOrientation and FieldOfViewHorizontalFlip disagree on whether they are mirrored"
            )
        return anatomical[0]
    # The detector's top is at the table's head, but the angles are the patient's.
    codes = [item.get("CodeValue") for item in frames[0].get("PatientGantryRelationshipCodeSequence") or ()]
    feet_first = str(frames[0].get("PatientPosition")).startswith("FF") or set(codes) & set(_FEET_FIRST_CODES)
    return turn @ _FROM_PANEL * (-1 if feet_first else 1)


def _angiogram_centre(
    frames: Sequence[Frame],
    axes: Float[np.ndarray, "2 3"],
    turn: Float[np.ndarray, "2 2"] | None,
    size_mm: Float[np.ndarray, " 2"],
) -> Float[np.ndarray, "views 3"]:
    """An enhanced angiogram places its field of view and the isocentre among the detector's elements."""
    origin, isocentre, element_mm, crop = (
        numbers(frames, keyword, size=2)
        for keyword in (
            "FieldOfViewOrigin", "PositionOfIsocenterProjection", "DetectorElementSpacing",
            "PixelDataAreaOriginRelativeToFOV",
        )
    )  # fmt: skip
    if np.nan_to_num(crop).any():
        warn_of_data(
            "the images are a part of the field of view, and are taken as centred; give --detector-offset"
        )
        return np.zeros((len(frames), 3))
    turn = np.eye(2) if turn is None else turn
    return np.nan_to_num(
        ((origin - 0.5 - isocentre) * element_mm + size_mm @ np.abs(turn) / 2) @ turn.T @ axes
    )


def _rt_axes(
    frames: Sequence[Frame], angles_deg: Float[np.ndarray, " views"]
) -> tuple[Float[np.ndarray, "views 2 3"], Float[np.ndarray, "views 3 3"]]:
    """`axes` on the receptor, and the receptor's turn about the beam."""
    cosines = numbers(frames, "RTImageOrientation", size=6).reshape(-1, 2, 3)[:, ::-1] @ _IEC_GANTRY
    if np.isnan(cosines[[plane == "NON_NORMAL" for plane in values(frames, "RTImagePlane")]]).any():
        raise InputError("the RTImagePlane is NON_NORMAL, with no RTImageOrientation to say how")
    cosines = np.where(np.isnan(cosines), _FROM_SOURCE, cosines)
    if np.abs(cosines @ cosines.mT - np.eye(2)).max() > 0.01:
        raise InputError("the RTImageOrientation is not two perpendicular unit vectors")
    roll = np.nan_to_num(numbers(frames, "XRayImageReceptorAngle"))
    receptor = _IEC_GANTRY @ Rotation.from_euler("z", -roll[:, None], degrees=True).as_matrix() @ _IEC_GANTRY
    position = frames[0].get("PatientPosition")
    for anatomical in _anatomical_axes(frames, angles_deg, position if position in POSITIONS else "HFS")[:2]:
        if (anatomical != np.round(cosines[0] @ receptor[0])).any():
            warn_of_data(
                "the PatientOrientation disagrees with the images' place on the receptor, which is what is "
                "used; they may be mirrored, or the patient lay otherwise. Check with a marker"
            )
            break
    return cosines / np.linalg.norm(cosines, axis=2, keepdims=True), receptor


def _rt_centre(
    frames: Sequence[Frame],
    cosines: Float[np.ndarray, "views 2 3"],
    receptor: Float[np.ndarray, "... 3 3"],
    half_mm: Float[np.ndarray, " 2"],
) -> Float[np.ndarray, "views 3"]:
    corner = numbers(frames, "RTImagePosition", size=2) @ _IEC_GANTRY[:2]
    shift = np.nan_to_num(numbers(frames, "XRayImageReceptorTranslation", size=3))[:, :2] @ _IEC_GANTRY[:2]
    # The standard puts the corner both at the first pixel and "before any rotation". For mirrors and quarter
    # turns the two lie an image apart, and only one leaves the image near the receptor's origin.
    square = np.round(cosines)
    centre = min(
        np.nan_to_num((corner + half_mm @ square)[:, None] @ square.mT),
        np.nan_to_num((corner + half_mm @ _FROM_SOURCE)[:, None] @ _FROM_SOURCE.T),
        key=np.linalg.norm,
    )
    return (centre @ cosines @ receptor)[:, 0] + shift


def _upright(
    axes: Float[np.ndarray, "views 2 3"],
) -> tuple[dict[str, Any], Float[np.ndarray, "views 2 3"] | None]:
    try:
        sideways, backwards, axes = squared_up(axes)
    except InputError as error:
        raise InputError(
            f"by RTImageOrientation and XRayImageReceptorAngle, {error}".partition(";")[0]
        ) from None
    stated = {
        "axis": "horizontal" if sideways else "vertical",
        "flip_rows": bool(backwards[0] == sideways),  # "vertical" already flips them
        "flip_columns": bool(backwards[1]),
    }
    return stated, axes if np.abs(axes - np.eye(2, 3)).max() > np.deg2rad(0.02) else None


def _angles_deg(frames: Sequence[Frame], given: bool) -> Float[np.ndarray, " views"]:
    """NaN where the header has none."""
    keyword = "GantryAngle" if frames[0].is_rt_image else "PositionerPrimaryAngle"
    try:
        # The positioner's angle is the panel's.
        angles = _in_each_frame(frames, keyword) + (0 if frames[0].is_rt_image else 180)
    except ValueError:
        if given:
            return np.full(len(frames), np.nan)
        raise
    stated = known(angles)
    if not given and len(stated) and (len(stated) < len(frames) or (len(stated) > 1 and not np.ptp(stated))):
        fault = f"missing or ambiguous in view {np.argmax(np.isnan(angles)) + 1}"
        raise InputError(
            f"the {keyword} is {fault if len(stated) < len(frames) else 'the same in every view'}; give "
            "--angles FILE, --angle-step or --angle-range"
        )
    return angles


def stored_pitch_mm(frames: Sequence[Frame], settings: Mapping[str, Any]) -> Float[np.ndarray, " 2"]:
    """Between the stored rows and between the stored columns; NaN if the header has none."""
    keywords = ("ImagePlanePixelSpacing", "ImagerPixelSpacing")[:: 1 if frames[0].is_rt_image else -1]
    try:
        pitch = positive(frames, *keywords, size=2)
        if (np.ptp(pitch, axis=0) > 1e-3 * pitch[0]).any():
            raise InputError(
                f"the {keywords[0]} varies between views; keep one binning, or give --pixel-size"
            )
    except InputError:
        if "pixel_size_mm" not in settings:
            raise
        return np.full(2, np.nan)
    return pitch[0]


def _distances_mm(frames: Sequence[Frame], settings: Mapping[str, Any]) -> dict[str, Any]:
    keywords = {
        "source_to_axis_mm": ("RadiationMachineSAD", "DistanceSourceToIsocenter", "DistanceSourceToPatient"),
        "source_to_detector_mm": ("RTImageSID", "DistanceSourceToDetector"),
    }
    return {key: positive(frames, *names) for key, names in keywords.items() if key not in settings}


def _check_patient_lies_straight(frames: Sequence[Frame]) -> None:
    """An RT Image's angles are the room's, and a scan file does not record how the patient lay in it."""
    if (position := frames[0].get("PatientPosition")) not in (None, "HFS"):
        warn_of_data(
            f"the PatientPosition is {position}; give the same to `jdcbct export` as --patient-position"
        )
    for keyword in _TABLE_DEG:
        if abs(turn := _wrapped(numbers(frames[:1], keyword))[0]) > 1:
            warn_of_data(
                f"the {keyword} is {turn:.3g}°; the volume will be in the room's axes, not the patient's"
            )


def placement(
    frames: Sequence[Frame], shape: tuple[int, ...], settings: Mapping[str, Any]
) -> tuple[dict[str, Any], Float[np.ndarray, "views 2 3"] | None]:
    """A source's `stated` geometry and its `panel_axes`. What the settings replace need not be valid."""
    angles_given, rt = any(key in settings for key in _ANGLE_SETTINGS), frames[0].is_rt_image
    _check_orbit(frames, angles_given)
    if rt:
        _check_patient_lies_straight(frames)
    angles, pitch = _angles_deg(frames, angles_given), stored_pitch_mm(frames, settings)
    stated = {"angles_deg": angles} | _distances_mm(frames, settings)

    usual = np.tile(_FROM_SOURCE if rt else _FROM_PANEL, (len(frames), 1, 1))
    axes, receptor, field = usual, np.eye(3), None
    try:
        if rt:
            axes, receptor = _rt_axes(frames, angles)
        else:
            field = _field_of_view_turn(frames)
            axes = np.broadcast_to(_angiogram_axes(frames, angles, field), usual.shape)
        turned, tilted = _upright(axes @ receptor)
    except InputError as error:
        if "axis" not in settings:
            raise InputError(
                f"the images cannot be set upright: {error}. Say how they lie with --axis, and any of "
                "--flip-rows, --flip-columns and --tilt; then check with a marker"
            ) from None
        warn_of_data(f"--axis overrides the header, where {error}; check with a marker")
        axes, receptor, field, (turned, tilted) = usual, np.eye(3), None, _upright(usual)
    on_an_orbit = rt or frames[0].get("PositionerPrimaryAngle") is not None
    applied = on_an_orbit and settings.get("axis", turned["axis"]) == turned["axis"]
    if turned != (plain := _upright(usual)[0]):
        if not applied:
            warn_of_data("the header turns or mirrors the images, but only --axis and the flips are used")
        elif settings.get("flip_rows") or settings.get("flip_columns"):
            warn_of_data(
                "the header's turn or mirror of the images is already undone; the flips come on top of it"
            )
    order = slice(None, None, -1 if settings.get("axis", turned["axis"]) == "horizontal" else 1)
    stated["pixel_size_mm"] = tuple(pitch[order].tolist())

    if on_an_orbit and "detector_offset_mm" not in settings:
        if np.isnan(pitch).any():
            pitch = np.array(settings.get("pixel_size_mm", pitch), float)[order]
        if rt:
            centre = _rt_centre(frames, axes, receptor, (np.array(shape) - 1) / 2 * pitch)
        else:
            centre = _angiogram_centre(frames, axes[0], field, np.array(shape) * pitch)
        stated["detector_offset_mm"] = centre[:, :2].round(6) + 0.0
        if "source_to_detector_mm" in stated:
            stated["source_to_detector_mm"] += centre[:, 2].round(6)
    stated = {key: value for key, value in stated.items() if not np.isnan(value).any()}
    if not applied:
        return stated | (plain if on_an_orbit else {}), None
    return stated | turned, None if "tilt_deg" in settings else tilted
