"""The angle of each view: from a step, from a list, from the scanner's files, or from the images' names."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.native.angles import angles_in_degrees
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.settings import ANGLE_KEYS, Settings
from jdcbct.io.text.column import ANGLE_NAMES, read_column

_FEW_VIEWS = 8  # so few angles show nothing about their unit or meaning
_TURN_IN_RADIANS = 2.05 * np.pi  # a span up to this was probably meant as radians
_WIDEST_STEPPED_SPAN_DEG = 1440
_WIDEST_NAMED_SPAN_DEG = 720
_FEWEST_VIEWS_TO_JUDGE_COUNT = 50  # with fewer, many counts give a round step by chance
_ROUND_STEP_DECIMALS = 3
_SAYS_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])")


class _AngleList(NamedTuple):
    """Angles, their unit unless the user names another, and what a message calls them."""

    angles: np.ndarray
    unit: str
    name: str
    is_from_names: bool = False


def _names_look_like_degrees(numbers: Float[np.ndarray, " views"]) -> bool:
    """A counter steps by one. Numbers that step otherwise, and cover half a turn to a turn, are angles."""
    if len(numbers) < _FEW_VIEWS:
        return False
    step = np.median(np.abs(np.diff(numbers)))
    span = np.ptp(numbers)
    # Every second file of 200 would pass for a short scan, so whole numbers must close the turn.
    has_decimals = (numbers % 1).any()
    least_arc_deg = 180 if has_decimals else 360
    return bool(step != 1 and span + step + 1e-6 >= least_arc_deg and span <= 360)


def states_angles(scan: InputScan) -> bool:
    """Whether a scan's files give its angles, in a header or in the images' names."""
    if scan.stated.angles_deg is not None or scan.stated.theta is not None:
        return True
    return scan.name_numbers is not None and _names_look_like_degrees(scan.name_numbers)


def _angles_in_names(scan: InputScan, is_confirmed: bool) -> _AngleList:
    numbers = scan.name_numbers
    if numbers is None:
        raise InputError(
            "the images' names hold no steadily changing number; give --angles FILE or --angle-step"
        )
    if not is_confirmed:
        warn(
            "assumed",
            f"the numbers in the names, {numbers[0]:g} to {numbers[-1]:g}, are taken as degrees; "
            "--angles names confirms it",
        )
    return _AngleList(numbers, "deg", "the list of numbers in the names", is_from_names=True)


def _angle_list(scan: InputScan, settings: Settings) -> _AngleList:
    stated = scan.stated
    if stated.angle_file is not None and stated.angles_deg is not None:
        # The vendor's reader has read this list, even if the user named it, and put it in our convention.
        return _AngleList(stated.angles_deg, "deg", str(stated.angle_file))
    if isinstance(settings.angles, Path):
        angles, heading = read_column(settings.angles, ANGLE_NAMES, scan.images.count)
        return _AngleList(angles, "rad" if _SAYS_RADIANS.search(heading) else "deg", str(settings.angles))
    if isinstance(settings.angles, tuple):
        return _AngleList(np.array(settings.angles), "deg", "the list of angles")
    if settings.angles == "names":
        return _angles_in_names(scan, is_confirmed=True)
    if stated.angles_deg is not None:
        return _AngleList(stated.angles_deg, "deg", "the geometry's list of angles")
    if stated.theta is not None:
        return _AngleList(stated.theta, stated.theta_unit, "exchange/theta")
    return _angles_in_names(scan, is_confirmed=False)


def _listed_angles_deg(scan: InputScan, settings: Settings) -> Float[np.ndarray, " views"]:
    if settings.first_angle_deg is not None:
        raise InputError("--first-angle goes with --angle-step or --angle-range")
    listed = _angle_list(scan, settings)
    views = scan.images.count
    if listed.angles.shape != (views,):
        raise InputError(
            f"{listed.name} has {listed.angles.size} angles but there are {views} images; they must agree"
        )
    try:
        angles_deg = angles_in_degrees(listed.angles, settings.angle_unit or listed.unit, listed.name)
    except InputError as error:
        raise InputError(f"{error} (--angle-unit)") from None
    if listed.is_from_names and np.ptp(angles_deg) > _WIDEST_NAMED_SPAN_DEG:
        raise InputError(
            f"{listed.name} spans {np.ptp(angles_deg):g}, too much for degrees; give --angle-step"
        )
    return angles_deg


def _stepped_angles_deg(step_deg: float, views: int, settings: Settings) -> Float[np.ndarray, " views"]:
    if settings.allow_gaps:
        raise InputError("a fixed angle step cannot follow gaps; give --angles names or --angles FILE")
    angles_deg = (settings.first_angle_deg or 0.0) + step_deg * np.arange(views)
    span_deg = np.ptp(angles_deg)
    if views > _FEW_VIEWS and not _TURN_IN_RADIANS < span_deg <= _WIDEST_STEPPED_SPAN_DEG:
        raise InputError(
            f"{views} views {step_deg:g}° apart span {span_deg:.4g}°; the step and the range are in "
            "degrees, not radians"
        )
    return angles_deg


def _warn_if_one_image_off(range_deg: float, views: int) -> None:
    """One image too few or too many leaves no gap in the names. It shows only as an odd step."""

    def gives_round_step(count: int) -> bool:
        step_deg = range_deg / count
        return abs(step_deg - round(step_deg, _ROUND_STEP_DECIMALS)) < 1e-9

    if views < _FEWEST_VIEWS_TO_JUDGE_COUNT or gives_round_step(views):
        return
    for count, cause in ((views + 1, "an image is missing at one end"), (views - 1, "both ends were taken")):
        if gives_round_step(count):
            warn(
                "assumed",
                f"{views} images over {range_deg:g}° are taken as {range_deg / views:.5g}° apart; "
                f"if {cause}, give --angle-step {range_deg / count:g} instead",
            )
            return


def view_angles_deg(scan: InputScan, settings: Settings) -> Float[np.ndarray, " views"]:
    """The angle of each view, with the user's reversal and offset.

    Args:
        scan: What the files say.
        settings: What the user gave.
    """
    views = scan.images.count
    if sum(settings.gives_any(key) for key in ANGLE_KEYS) > 1:
        raise InputError("give only one of --angles, --angle-step and --angle-range")
    if settings.angle_step_deg is not None:
        angles_deg = _stepped_angles_deg(settings.angle_step_deg, views, settings)
    elif settings.angle_range_deg is not None:
        angles_deg = _stepped_angles_deg(settings.angle_range_deg / views, views, settings)
        _warn_if_one_image_off(settings.angle_range_deg, views)
    else:
        angles_deg = _listed_angles_deg(scan, settings)
    if settings.reverse:
        angles_deg = -angles_deg
    return angles_deg + (settings.angle_offset_deg or 0.0)
