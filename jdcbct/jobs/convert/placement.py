"""The angles, the images' orientation and the geometry, from the source and the settings."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.geometry.views import Geometry
from jdcbct.io.native.scan_file import angles_in_degrees
from jdcbct.io.readers.settings import ANGLE_KEYS
from jdcbct.io.readers.source import Source
from jdcbct.io.text.column import ANGLE_NAMES, read_column


@dataclasses.dataclass(frozen=True)
class Orientation:
    """How stored images become [row along +z, column along e_u]."""

    transpose: bool
    flip_rows: bool
    flip_columns: bool

    def __call__(self, image: np.ndarray) -> np.ndarray:
        image = image.mT if self.transpose else image
        return image[..., :: -1 if self.flip_rows else 1, :: -1 if self.flip_columns else 1]


def orientation(source: Source, settings: Mapping[str, Any]) -> Orientation:
    """The user's flips come on top of those that a format needs."""
    axis = settings.get("axis") or source.stated["axis"]
    rows, columns = (
        source.stated.get(key, False) ^ settings.get(key, False) for key in ("flip_rows", "flip_columns")
    )
    # A picture's first row is its top, where z is highest.
    return Orientation(axis == "horizontal", rows ^ (axis == "vertical"), columns)


def names_look_like_degrees(source: Source) -> bool:
    """A counter steps by one; numbers that step otherwise and cover half a turn to a turn are angles."""
    if (numbers := source.name_numbers) is None or len(numbers) < 8:
        return False
    step = np.abs(np.diff(numbers))
    # Every second file of 200 would pass for a short scan, so whole steps must close the turn.
    whole = not (numbers % 1).any()
    covered = np.ptp(numbers) + np.median(step)
    return bool(np.median(step) != 1 and (360 if whole else 180) <= covered + 1e-6 and np.ptp(numbers) <= 360)


def _listed_angles(source: Source, settings: Mapping[str, Any]) -> tuple[np.ndarray, str, str]:
    """Angles, their unit unless the user names another, and what to call them."""
    given, stated = settings.get("angles"), source.stated
    if "angle_file" in stated:  # a vendor's list, which its reader has put into our convention
        return stated["angles_deg"], "deg", str(stated["angle_file"])
    if isinstance(given, Path):
        values, words = read_column(given, ANGLE_NAMES, source.images.count)
        return values, "rad" if re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", words) else "deg", str(given)
    if isinstance(given, tuple):
        return np.array(given), "deg", "the list of angles"
    if given is None and "angles_deg" in stated:
        return stated["angles_deg"], "deg", "the geometry's list of angles"
    if given is None and "theta" in stated:  # degrees are Data Exchange's default
        return stated["theta"], stated.get("theta_unit", "deg"), "exchange/theta"
    if source.name_numbers is None:
        raise InputError(
            "the images' names hold no steadily changing number; give --angles FILE or --angle-step"
        )
    if given is None:
        first, last = source.name_numbers[[0, -1]]
        message = (
            f"the numbers in the names, {first:g} to {last:g}, are taken as degrees; "
            "--angles names confirms it"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return source.name_numbers, "deg", "the list of numbers in the names"


def _check_count(range_deg: float, views: int) -> None:
    """One image too few or too many leaves no gap in the names; it shows only as an odd step."""

    def is_round(count: int) -> bool:
        return abs(range_deg / count - round(range_deg / count, 3)) < 1e-9

    if views < 50 or is_round(views):
        return
    for count, cause in ((views + 1, "an image is missing at one end"), (views - 1, "both ends were taken")):
        if is_round(count):
            warnings.warn(
                f"{views} images over {range_deg:g}° are taken as {range_deg / views:.5g}° apart; "
                f"if {cause}, give --angle-step {range_deg / count:g} instead",
                DataWarning,
                stacklevel=2,
            )
            return


def angles_deg(source: Source, settings: Mapping[str, Any]) -> Float[np.ndarray, " views"]:
    views = source.images.count
    if sum(key in settings for key in ANGLE_KEYS) > 1:
        raise InputError("give only one of --angles, --angle-step and --angle-range")
    if "angle_step_deg" in settings or "angle_range_deg" in settings:
        if settings.get("allow_gaps"):
            raise InputError("a fixed angle step cannot follow gaps; give --angles names or --angles FILE")
        step = settings.get("angle_step_deg", settings.get("angle_range_deg", 0) / views)
        values = settings.get("first_angle_deg", 0.0) + step * np.arange(views)
        if views > 8 and not 2.05 * np.pi < np.ptp(values) <= 1440:
            raise InputError(
                f"{views} views {step:g}° apart span {np.ptp(values):.4g}°; the step and the range are in "
                "degrees, not radians"
            )
        if "angle_range_deg" in settings:
            _check_count(settings["angle_range_deg"], views)
    else:
        if "first_angle_deg" in settings:
            raise InputError("--first-angle goes with --angle-step or --angle-range")
        values, unit, name = _listed_angles(source, settings)
        if values.shape != (views,):
            raise InputError(f"{name} has {values.size} angles but there are {views} images; they must agree")
        try:
            values = angles_in_degrees(values, settings.get("angle_unit", unit), name)
        except InputError as error:
            raise InputError(f"{error} (--angle-unit)") from None
        if name.endswith("names") and np.ptp(values) > 720:
            raise InputError(f"{name} spans {np.ptp(values):g}, too much for degrees; give --angle-step")
    return (-values if settings.get("reverse") else values) + settings.get("angle_offset_deg", 0.0)


def geometry_of(source: Source, settings: Mapping[str, Any]) -> Geometry:
    values = {**source.stated, **settings}
    mirror = np.array([-1 if settings.get(key) else 1 for key in ("flip_rows", "flip_columns")])
    offsets = [
        np.asarray(source.stated.get(f"{part}_offset_mm", (0.0, 0.0))) for part in ("detector", "source")
    ]
    if any(offset.shape[-1:] != (2,) for offset in offsets):
        raise InputError("the file's detector and source offsets must be (row, column) pairs")
    geometry = Geometry.circular(
        angles_deg(source, settings),
        values["source_to_axis_mm"],
        values["source_to_detector_mm"],
        source.images.shape[:: -1 if orientation(source, settings).transpose else 1],
        values["pixel_size_mm"],
        settings.get("detector_offset_mm", offsets[0] * mirror),
        offsets[1] * mirror,
    )
    if geometry.panel_size[1] > 2 * np.min(geometry.source_to_detector):
        raise InputError(
            f"the panel would be {geometry.panel_size[1]:g} mm wide at "
            f"{np.min(geometry.source_to_detector):g} mm "
            "from the source; the pixel size and the distances are all in mm"
        )
    return dataclasses.replace(geometry, user_frame=source.stated.get("user_frame"))


def leaning(axes: Float[np.ndarray, "*views 2 3"], tilt_deg: float) -> Float[np.ndarray, "*views 2 3"]:
    """The panel's axes once it is also turned so that the rotation axis leans by `tilt_deg` in its images."""
    sin, cos = np.sin(np.deg2rad(tilt_deg)), np.cos(np.deg2rad(tilt_deg))
    return np.array([[cos, -sin], [sin, cos]]) @ axes


def panel_axes(source: Source, settings: Mapping[str, Any]) -> Float[np.ndarray, "*views 2 3"]:
    """The tilt that is left once the images are turned and flipped."""
    axes = np.eye(2, 3) if source.panel_axes is None else source.panel_axes
    axes = leaning(axes, 0.0 if "tilt_deg" in settings else source.stated.get("tilt_deg", 0.0))
    # Mirrored images mirror the tilt that their header states.
    mirror = np.array([-1 if settings.get(key) else 1 for key in ("flip_rows", "flip_columns")] + [1])
    return leaning(axes * mirror * mirror[:2, None], settings.get("tilt_deg", 0.0))
