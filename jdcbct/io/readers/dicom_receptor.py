"""How DICOM projections lie on their receptor, which is DICOM's word for the panel.

Directions and points are in each view's own frame: along z, along the upright panel's columns, and from the
source to the panel. An image's *axes* are the directions in which its stored row and column index rise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.dicom.frames import DicomFrame, known, numbers, values
from jdcbct.io.readers.angles import wrapped_deg
from jdcbct.io.volumes.volume import POSITIONS

# The usual axes: an RT Image is seen from the source, and an angiogram from behind the panel.
_FROM_SOURCE = np.array([[-1.0, 0, 0], [0, 1, 0]])
_FROM_PANEL = np.array([[-1.0, 0, 0], [0, -1, 0]])
_IEC_GANTRY = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])  # its X, Y and Z
_QUARTER_TURN_CLOCKWISE = np.array([[0.0, 1], [-1, 0]])
_FEET_FIRST_CODES = {"102541007", "F-10480"}
# PatientOrientation's letters, each as the patient's axis and the sign along it.
_LETTERS = {"H": (0, 1), "F": (0, -1), "P": (1, 1), "A": (1, -1), "L": (2, 1), "R": (2, -1)}
_CLEAR_COMPONENT = 0.5  # a direction's component on the panel must pass this to tell its sign
_MOST_ROLL_DEG = 1
_ORTHONORMAL_WITHIN = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mounting:
    """How the stored images lie.

    Attributes:
        axes: Their axes on the receptor, before its roll.
        roll: The receptor's rotation about the beam, which only an RT Image states.
        field_turn: Their axes in terms of the detector's, which only an angiogram states.
    """

    axes: Float[np.ndarray, "views 2 3"]
    roll: Float[np.ndarray, "... 3 3"] = dataclasses.field(default_factory=lambda: np.eye(3))
    field_turn: Float[np.ndarray, "2 2"] = dataclasses.field(default_factory=lambda: np.eye(2))

    @property
    def rolled_axes(self) -> Float[np.ndarray, "views 2 3"]:
        """Their axes in the view's frame."""
        return self.axes @ self.roll


def usual_mounting(frames: Sequence[DicomFrame]) -> Mounting:
    """How images of this kind lie if their header says nothing of it."""
    axes = _FROM_SOURCE if frames[0].is_rt_image else _FROM_PANEL
    return Mounting(axes=np.tile(axes, (len(frames), 1, 1)))


def _room_direction(word: str, position: str) -> Float[np.ndarray, " 3"]:
    """The direction that a word such as "LA" names, as (z, y, x). Each letter counts half the one before."""
    direction = np.zeros(3)
    for place, letter in enumerate(word):
        patient_axis, letter_sign = _LETTERS[letter]
        in_room = POSITIONS[position][patient_axis]  # such as "-y"
        room_sign = -1 if in_room.startswith("-") else 1
        direction["zyx".index(in_room[1])] += 0.5**place * letter_sign * room_sign
    return direction


def _anatomical_axes(
    frames: Sequence[DicomFrame], angles_deg: Float[np.ndarray, " views"], position: str
) -> list[Float[np.ndarray, "2 3"]]:
    """The distinct axes that PatientOrientation gives, in the views whose angle lets it tell."""
    tags = [tuple(map(str, np.atleast_1d(tag or ()))) for tag in values(frames, "PatientOrientation")]
    all_alike = len(set(tags)) == 1
    distinct_signs = set()
    for view, (frame, tag, angle) in enumerate(zip(frames, tags, np.deg2rad(angles_deg), strict=True)):
        # A value that is only repeated describes the first frame.
        is_inherited = frame.index > 0 and "PatientOrientation" in frame.header and tag == tags[view - 1]
        is_repeated = view > 0 and (all_alike or is_inherited)
        is_valid = len(tag) == 2 and all(word and set(word) <= set(_LETTERS) for word in tag)
        if is_repeated or not is_valid:
            continue
        along_row, along_column = tag
        directions = np.array([_room_direction(along_column, position), _room_direction(along_row, position)])
        panel_in_room = np.array([[1, 0, 0], [0, np.sin(angle), np.cos(angle)]])
        on_panel = directions @ panel_in_room.T
        signs = np.sign(on_panel) * (np.abs(on_panel) > _CLEAR_COMPONENT)
        if (signs @ signs.T == np.eye(2)).all():
            distinct_signs.add(tuple(signs.ravel()))
    stated_tags = [tag for tag in tags if tag]
    if stated_tags and not distinct_signs and not np.isnan(angles_deg).all():
        shown = "\\".join(stated_tags[0])
        warn(
            "conflict",
            f"the PatientOrientation {shown} does not fit the angles and is not used; check with a marker",
        )
    return [np.reshape(signs, (2, 2)) @ np.eye(2, 3) for signs in distinct_signs]


def _field_of_view_turn(frames: Sequence[DicomFrame]) -> Float[np.ndarray, "2 2"] | None:
    """The stored image's axes in terms of the detector's, if the header gives them."""
    quarter_turns = set(known(numbers(frames, "FieldOfViewRotation")) % 360 / 90)
    flips = set(values(frames, "FieldOfViewHorizontalFlip")) - {None}
    varies = len(quarter_turns) > 1 or len(flips) > 1
    is_valid = quarter_turns <= {0, 1, 2, 3} and flips <= {"YES", "NO"}
    if varies or not is_valid:
        raise InputError("the FieldOfViewRotation or FieldOfViewHorizontalFlip varies or is not valid")
    if not quarter_turns and not flips:
        return None
    rotation = np.linalg.matrix_power(_QUARTER_TURN_CLOCKWISE, int(max(quarter_turns, default=0)))
    mirror = np.diag([1, -1 if "YES" in flips else 1])
    return mirror @ rotation


def _check_angiogram_roll(frames: Sequence[DicomFrame], allows_quarter_turns: bool) -> None:
    roll_deg = np.abs(wrapped_deg(known(numbers(frames, "PositionerIsocenterDetectorRotationAngle"))))
    unexplained_deg = np.abs((roll_deg + 45) % 90 - 45) if allows_quarter_turns else roll_deg
    if unexplained_deg.max(initial=0) > _MOST_ROLL_DEG:
        raise InputError(
            f"the panel is turned by a PositionerIsocenterDetectorRotationAngle of {roll_deg.max():.3g}°"
        )


def _lies_feet_first(frame: DicomFrame) -> bool:
    codes = {item.get("CodeValue") for item in frame.get("PatientGantryRelationshipCodeSequence") or ()}
    return str(frame.get("PatientPosition")).startswith("FF") or bool(codes & _FEET_FIRST_CODES)


def _angiogram_axes(
    frames: Sequence[DicomFrame],
    angles_deg: Float[np.ndarray, " views"],
    field_turn: Float[np.ndarray, "2 2"] | None,
) -> Float[np.ndarray, "2 3"]:
    anatomical = _anatomical_axes(frames, angles_deg, "HFS")
    _check_angiogram_roll(frames, allows_quarter_turns=bool(anatomical))
    if len(anatomical) > 1:
        raise InputError("the PatientOrientation turns or mirrors some views and not others")
    if anatomical:
        [axes] = anatomical
        if field_turn is not None and np.linalg.det(axes[:, :2]) * np.linalg.det(field_turn) < 0:
            raise InputError(
                "PatientOrientation and FieldOfViewHorizontalFlip disagree on whether they are mirrored"
            )
        return axes
    if field_turn is None:
        return _FROM_PANEL
    # The detector's top is at the table's head, but the angles are the patient's.
    axes = field_turn @ _FROM_PANEL
    return -axes if _lies_feet_first(frames[0]) else axes


def _angiogram_mounting(frames: Sequence[DicomFrame], angles_deg: Float[np.ndarray, " views"]) -> Mounting:
    field_turn = _field_of_view_turn(frames)
    axes = np.broadcast_to(_angiogram_axes(frames, angles_deg, field_turn), (len(frames), 2, 3))
    return Mounting(axes=axes, field_turn=np.eye(2) if field_turn is None else field_turn)


def _rt_mounting(frames: Sequence[DicomFrame], angles_deg: Float[np.ndarray, " views"]) -> Mounting:
    # DICOM gives the direction along a row first, and that is the one in which the column index rises.
    cosines = numbers(frames, "RTImageOrientation", size=6).reshape(-1, 2, 3)[:, ::-1]
    axes = cosines @ _IEC_GANTRY
    is_oblique = [plane == "NON_NORMAL" for plane in values(frames, "RTImagePlane")]
    if np.isnan(axes[is_oblique]).any():
        raise InputError("the RTImagePlane is NON_NORMAL, with no RTImageOrientation to say how")
    axes = np.where(np.isnan(axes), _FROM_SOURCE, axes)
    if np.abs(axes @ axes.mT - np.eye(2)).max() > _ORTHONORMAL_WITHIN:
        raise InputError("the RTImageOrientation is not two perpendicular unit vectors")
    roll_deg = np.nan_to_num(numbers(frames, "XRayImageReceptorAngle"))
    roll_in_gantry = Rotation.from_euler("z", -roll_deg[:, None], degrees=True).as_matrix()
    roll = _IEC_GANTRY @ roll_in_gantry @ _IEC_GANTRY

    position = frames[0].get("PatientPosition")
    anatomical = _anatomical_axes(frames, angles_deg, position if position in POSITIONS else "HFS")
    first_view_axes = np.round(axes[0] @ roll[0])
    if any((candidate != first_view_axes).any() for candidate in anatomical):
        warn(
            "conflict",
            "the PatientOrientation disagrees with the images' place on the receptor, which is what is "
            "used; they may be mirrored, or the patient lay otherwise. Check with a marker",
        )
    return Mounting(axes=axes / np.linalg.norm(axes, axis=2, keepdims=True), roll=roll)


def stated_mounting(frames: Sequence[DicomFrame], angles_deg: Float[np.ndarray, " views"]) -> Mounting:
    """How the images lie according to their header. A header that contradicts itself is refused.

    Args:
        frames: The projections.
        angles_deg: Their angles, against which the anatomical directions are read.
    """
    if frames[0].is_rt_image:
        return _rt_mounting(frames, angles_deg)
    return _angiogram_mounting(frames, angles_deg)


def _angiogram_centre_mm(
    frames: Sequence[DicomFrame], mounting: Mounting, size_mm: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, "views 3"]:
    """An enhanced angiogram places its field of view and the isocentre among the detector's elements."""
    field_origin = numbers(frames, "FieldOfViewOrigin", size=2)
    isocentre = numbers(frames, "PositionOfIsocenterProjection", size=2)
    element_mm = numbers(frames, "DetectorElementSpacing", size=2)
    crop_origin = numbers(frames, "PixelDataAreaOriginRelativeToFOV", size=2)
    if np.nan_to_num(crop_origin).any():
        warn(
            "assumed",
            "the images are a part of the field of view, and are taken as centred; give --detector-offset",
        )
        return np.zeros((len(frames), 3))
    corner_mm = (field_origin - 0.5 - isocentre) * element_mm
    centre_on_detector_mm = corner_mm + size_mm @ np.abs(mounting.field_turn) / 2
    return np.nan_to_num(centre_on_detector_mm @ mounting.field_turn.T @ mounting.axes[0])


def _rt_centre_mm(
    frames: Sequence[DicomFrame], mounting: Mounting, corner_to_centre_mm: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, "views 3"]:
    corner_mm = numbers(frames, "RTImagePosition", size=2) @ _IEC_GANTRY[:2]
    translation_mm = np.nan_to_num(numbers(frames, "XRayImageReceptorTranslation", size=3))
    shift_mm = translation_mm[:, :2] @ _IEC_GANTRY[:2]

    def centre_along(axes: np.ndarray) -> np.ndarray:
        centre_mm = corner_mm + corner_to_centre_mm @ axes
        return np.nan_to_num(centre_mm[:, None] @ axes.mT)

    # The standard puts the corner both at the first pixel and "before any rotation". For mirrors and quarter
    # turns the two lie an image apart, and only one leaves the image near the receptor's origin.
    centre_mm = min(centre_along(np.round(mounting.axes)), centre_along(_FROM_SOURCE), key=np.linalg.norm)
    return (centre_mm @ mounting.axes @ mounting.roll)[:, 0] + shift_mm


def image_centre_mm(
    frames: Sequence[DicomFrame],
    mounting: Mounting,
    shape: tuple[int, ...],
    pitch_mm: Float[np.ndarray, " 2"],
) -> Float[np.ndarray, "views 3"]:
    """The centre of each image, from where the central ray meets the receptor's nominal plane.

    Args:
        frames: The projections.
        mounting: How they lie.
        shape: Their stored rows and columns.
        pitch_mm: The distance between the stored rows, and that between the stored columns.
    """
    if frames[0].is_rt_image:
        return _rt_centre_mm(frames, mounting, (np.array(shape) - 1) / 2 * pitch_mm)
    return _angiogram_centre_mm(frames, mounting, np.array(shape) * pitch_mm)
