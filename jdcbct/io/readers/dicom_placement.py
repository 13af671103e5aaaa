"""The geometry that the headers of DICOM projections state, in our terms."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.geometry.panel_pose import squared_up
from jdcbct.io.dicom.frames import DicomFrame, positive
from jdcbct.io.readers.dicom_orbit import check_orbit, header_angles_deg, warn_unless_patient_lies_straight
from jdcbct.io.readers.dicom_receptor import Mounting, image_centre_mm, stated_mounting, usual_mounting
from jdcbct.io.readers.settings import Settings
from jdcbct.io.readers.stated import Stated

_SAME_PITCH = 1e-3
_NEGLIGIBLE_TILT_DEG = 0.02
_LENGTH_DECIMALS = 6  # rounding to these removes the noise of the rotations

PanelAxes = Float[np.ndarray, "views 2 3"]


class _Reordering(NamedTuple):
    """The turn and the flips that set the stored images upright, named as the fields of `Stated`."""

    axis: str
    flip_rows: bool
    flip_columns: bool


def _reordering_and_tilt(mounting: Mounting) -> tuple[_Reordering, PanelAxes | None]:
    """How to reorder the pixels, and the panel's axes if a tilt is left after that."""
    try:
        is_sideways, is_backwards, axes = squared_up(mounting.rolled_axes)
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise InputError(f"by RTImageOrientation and XRayImageReceptorAngle, {cause}") from None
    reordering = _Reordering(
        axis="horizontal" if is_sideways else "vertical",
        flip_rows=bool(is_backwards[0] == is_sideways),  # "vertical" already flips them
        flip_columns=bool(is_backwards[1]),
    )
    is_tilted = np.abs(axes - np.eye(2, 3)).max() > np.deg2rad(_NEGLIGIBLE_TILT_DEG)
    return reordering, axes if is_tilted else None


def _usable_mounting(
    frames: Sequence[DicomFrame], angles_deg: Float[np.ndarray, " views"], settings: Settings
) -> Mounting:
    """The header's, or the usual one if the header's is faulty and the user says how the images lie."""
    try:
        mounting = stated_mounting(frames, angles_deg)
        _reordering_and_tilt(mounting)  # refuses too large a tilt
    except InputError as error:
        if settings.axis is None:
            raise InputError(
                f"the images cannot be set upright: {error}. Say how they lie with --axis, and any of "
                "--flip-rows, --flip-columns and --tilt; then check with a marker"
            ) from None
        warn("conflict", f"--axis overrides the header, where {error}; check with a marker")
        return usual_mounting(frames)
    return mounting


def header_pitch_mm(frames: Sequence[DicomFrame], settings: Settings) -> Float[np.ndarray, " 2"] | None:
    """The distance between the stored rows and that between the stored columns, if the header has them.

    Args:
        frames: The projections.
        settings: What the user gave. With a pixel size there, a faulty one in the header is passed over.
    """
    keywords = ("ImagerPixelSpacing", "ImagePlanePixelSpacing")
    if frames[0].is_rt_image:
        keywords = (keywords[1], keywords[0])
    try:
        pitch_mm = positive(frames, *keywords, size=2)
        if (np.ptp(pitch_mm, axis=0) > _SAME_PITCH * pitch_mm[0]).any():
            raise InputError(
                f"the {keywords[0]} varies between views; keep one binning, or give --pixel-size"
            )
    except InputError:
        if settings.pixel_size_mm is None:
            raise
        return None
    return _if_complete(pitch_mm[0])


def _if_complete(numbers: np.ndarray) -> np.ndarray | None:
    """A value that some frame lacks counts as not stated."""
    return None if np.isnan(numbers).any() else numbers


def _distances(frames: Sequence[DicomFrame], settings: Settings) -> Stated:
    """The distances that the user did not give. The others are not read, so they need not be valid."""
    to_axis_mm = None
    if settings.source_to_axis_mm is None:
        keywords = ("RadiationMachineSAD", "DistanceSourceToIsocenter", "DistanceSourceToPatient")
        to_axis_mm = _if_complete(positive(frames, *keywords))
    to_detector_mm = None
    if settings.source_to_detector_mm is None:
        to_detector_mm = _if_complete(positive(frames, "RTImageSID", "DistanceSourceToDetector"))
    return Stated(source_to_axis_mm=to_axis_mm, source_to_detector_mm=to_detector_mm)


def _with_centre(stated: Stated, centre_mm: Float[np.ndarray, "views 3"]) -> Stated:
    """Two components of the image's centre are the panel's offset, and the third adds to its distance."""
    centre_mm = centre_mm.round(_LENGTH_DECIMALS) + 0.0  # the sum turns −0 into 0
    stated = dataclasses.replace(stated, detector_offset_mm=centre_mm[:, :2])
    if stated.source_to_detector_mm is None:
        return stated
    return dataclasses.replace(stated, source_to_detector_mm=stated.source_to_detector_mm + centre_mm[:, 2])


def _warn_of_reordering(is_applied: bool, settings: Settings) -> None:
    if not is_applied:
        warn("ignored", "the header turns or mirrors the images, but only --axis and the flips are used")
    elif settings.flips:
        warn(
            "conflict",
            "the header's turn or mirror of the images is already undone; the flips come on top of it",
        )


def header_geometry(
    frames: Sequence[DicomFrame], shape: tuple[int, ...], settings: Settings
) -> tuple[Stated, PanelAxes | None]:
    """The stated geometry, and the panel's axes if it is tilted.

    Args:
        frames: The projections.
        shape: Their stored rows and columns.
        settings: What the user gave. A value that they replace need not be valid in the header.
    """
    check_orbit(frames, settings.gives_angles)
    if frames[0].is_rt_image:
        warn_unless_patient_lies_straight(frames)
    angles_deg = header_angles_deg(frames, settings.gives_angles)
    pitch_mm = header_pitch_mm(frames, settings)
    stated = dataclasses.replace(_distances(frames, settings), angles_deg=_if_complete(angles_deg))

    mounting = _usable_mounting(frames, angles_deg, settings)
    reordering, panel_axes = _reordering_and_tilt(mounting)
    usual_reordering, _ = _reordering_and_tilt(usual_mounting(frames))
    # A header with no angle is not that of a gantry, and does not show where the rotation axis lies.
    is_on_gantry = frames[0].is_rt_image or frames[0].get("PositionerPrimaryAngle") is not None
    axis = settings.axis or reordering.axis
    is_applied = is_on_gantry and axis == reordering.axis
    if reordering != usual_reordering:
        _warn_of_reordering(is_applied, settings)

    # The stored pitch is by rows and columns, and a pixel size is along and across the axis.
    side_order = [1, 0] if axis == "horizontal" else [0, 1]
    if pitch_mm is not None:
        stated = dataclasses.replace(stated, pixel_size_mm=tuple(pitch_mm[side_order].tolist()))
    if not is_on_gantry:
        return stated, None
    if settings.detector_offset_mm is None:
        if pitch_mm is None:
            pitch_mm = np.array(settings.pixel_size_mm or (np.nan, np.nan), float)[side_order]
        stated = _with_centre(stated, image_centre_mm(frames, mounting, shape, pitch_mm))
    if not is_applied:
        return dataclasses.replace(stated, **usual_reordering._asdict()), None
    stated = dataclasses.replace(stated, **reordering._asdict())
    return stated, panel_axes if settings.tilt_deg is None else None
