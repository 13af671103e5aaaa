"""Where the source, the panel and the collimated field are, once the images are turned and flipped."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.geometry.views import Geometry
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.mirror import mirrored_axes, mirrored_bounds_mm, mirrored_offset_mm
from jdcbct.jobs.convert.angles import view_angles_deg
from jdcbct.jobs.convert.resolved import ResolvedSettings

_WIDEST_PANEL = 2  # times its distance from the source, which would be a fan of 90°


def geometry_of(scan: InputScan, settings: ResolvedSettings) -> Geometry:
    """The orbit, with the panel taken as upright. `panel_axes` gives its tilt.

    Args:
        scan: What the files say.
        settings: The values to use.
    """
    stated_offset_mm = mirrored_offset_mm(scan.stated.detector_offset_mm, settings.mirror_signs)
    source_offset_mm = mirrored_offset_mm(scan.stated.source_offset_mm, settings.mirror_signs)
    given_offset_mm = settings.given.detector_offset_mm
    detector_offset_mm = stated_offset_mm if given_offset_mm is None else given_offset_mm
    geometry = Geometry.circular(
        view_angles_deg(scan, settings.given),
        settings.source_to_axis_mm,
        settings.source_to_detector_mm,
        settings.shape,
        settings.pixel_size_mm,
        detector_offset_mm,
        source_offset_mm,
    )
    width_mm = geometry.panel_size[1]
    distance_mm = np.min(geometry.source_to_detector)
    if width_mm > _WIDEST_PANEL * distance_mm:
        raise InputError(
            f"the panel would be {width_mm:g} mm wide at {distance_mm:g} mm from the source; the pixel size "
            "and the distances are all in mm"
        )
    return dataclasses.replace(geometry, user_frame=scan.stated.user_frame)


def collimated_field_mm(scan: InputScan, settings: ResolvedSettings) -> np.ndarray | None:
    """The field that the user gave, or else the files' own, mirrored with the images.

    Args:
        scan: What the files say.
        settings: The values to use.
    """
    if settings.given.field_mm is not None:
        return np.asarray(settings.given.field_mm)
    if scan.stated.field_mm is None:
        return None
    field_mm = np.asarray(scan.stated.field_mm)
    if field_mm.shape != (4,):  # `Scan` refuses it
        return field_mm
    return mirrored_bounds_mm(field_mm, settings.mirror_signs)


def leaning(axes: Float[np.ndarray, "*views 2 3"], tilt_deg: float) -> Float[np.ndarray, "*views 2 3"]:
    """The panel's `axes` once it is also turned so that the rotation axis leans by `tilt_deg` in it."""
    sin = np.sin(np.deg2rad(tilt_deg))
    cos = np.cos(np.deg2rad(tilt_deg))
    return np.array([[cos, -sin], [sin, cos]]) @ axes


def panel_axes(scan: InputScan, settings: ResolvedSettings) -> Float[np.ndarray, "*views 2 3"]:
    """The directions of the panel's rows and columns, which hold the tilt that turns and flips leave.

    Args:
        scan: What the files say.
        settings: The values to use.
    """
    given_tilt_deg = settings.given.tilt_deg
    axes = np.eye(2, 3) if scan.panel_axes is None else scan.panel_axes
    if given_tilt_deg is None and scan.stated.tilt_deg is not None:
        axes = leaning(axes, scan.stated.tilt_deg)
    # Mirrored images mirror the tilt that their header states, but not the one that the user gives.
    return leaning(mirrored_axes(axes, settings.mirror_signs), given_tilt_deg or 0.0)
