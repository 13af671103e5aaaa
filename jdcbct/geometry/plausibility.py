"""Refusals of orbits that cannot be right, or that are not circles. Traced values are not checked."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError, emit
from jdcbct._util.precision import is_traced

# How far the source may move along the axis, as shares of its distance from the axis. A linac's source sags
# by 0.1%, and a C-arm's wobbles by up to 3%.
_MAX_WOBBLE = 0.05
_MAX_CLIMB = 0.01
_HARMLESS_CLIMB = 0.002
# The source climbs steadily if its height correlates this well with the view's number or its angle.
_CLIMB_CORRELATION = 0.85
# Fewer views than this can follow a line, or span a few degrees, by chance.
_FEW_VIEWS = 8

# Angles in radians stay within two turns, and those of a short or a full scan span this range.
_LARGEST_RADIANS = 4.1 * np.pi
_SHORT_SCAN_RADIANS = 2.6
_FULL_SCAN_RADIANS = 2.05 * np.pi
# Angles that were typed in degrees are multiples of this step, to within float32's rounding.
_ROUND_STEP_DEG = 0.01
_ROUNDING_DEG = 2e-4


def are_known(*arrays: Any) -> bool:
    """Whether all are arrays with values that can be read: none is traced, empty or a placeholder."""
    if is_traced(arrays):
        return False
    return all(isinstance(array, np.ndarray | jax.Array) and array.size > 0 for array in arrays)


def check_distances(source_to_axis: Any, source_to_detector: Any) -> None:
    """Refuse a panel that lies between the source and the axis."""
    if not are_known(source_to_axis, source_to_detector):
        return
    sod_mm = np.asarray(source_to_axis)
    sdd_mm = np.asarray(source_to_detector)
    if (sod_mm <= 0).any() or (sdd_mm < sod_mm).any():
        raise InputError(
            f"the source-to-axis distance ({sod_mm.min():g} mm) must be positive and not above the "
            f"source-to-detector distance ({sdd_mm.min():g} mm); are the two swapped?"
        )


def check_wobble(source_to_axis: Any, source_offset: Any) -> None:
    """Refuse a source whose height varies by more than a C-arm's does."""
    if are_known(source_to_axis, source_offset) and source_offset.ndim > 1:
        height_mm = np.asarray(source_offset)[..., 0]
        _check_travel(height_mm, _MAX_WOBBLE * float(np.asarray(source_to_axis).max()))


def check_climb(
    height_mm: Float[np.ndarray, " views"],
    angles_deg: Float[np.ndarray, " views"],
    sod_mm: float,
    cone_rad: float,
) -> None:
    """Refuse a helix. A steady climb is allowed less than a wobble, and less still if the cone is thin."""
    if len(height_mm) < _FEW_VIEWS or np.ptp(height_mm) == 0:
        return
    orders = [order for order in (np.arange(len(height_mm)), angles_deg) if np.ptp(order) > 0]
    correlations = np.corrcoef(height_mm, orders)[0, 1:]
    if np.abs(correlations).max() > _CLIMB_CORRELATION:
        allowed = float(np.clip(cone_rad / 2, _HARMLESS_CLIMB, _MAX_CLIMB))
        _check_travel(height_mm, sod_mm * allowed)


def _check_travel(height_mm: Float[np.ndarray, "*views"], most_mm: float) -> None:
    travel_mm = np.ptp(height_mm, axis=-1).max()
    if travel_mm > most_mm:
        raise InputError(
            f"the source moves {travel_mm:.3g} mm along the axis, as on a helix, and only a circular orbit "
            f"is supported (within {most_mm:.2g} mm here); scan at one height, or correct the source offsets"
        )


def check_degrees(angles: Float[np.ndarray, " views"]) -> None:
    """Refuse angles that are surely radians, and warn of those that may be.

    A real orbit of a few degrees is told from radians by its round values.
    """
    span = np.ptp(angles)
    if span < _ROUND_STEP_DEG or np.abs(angles).max() > _LARGEST_RADIANS:
        return
    many = len(angles) > _FEW_VIEWS
    round_as_degrees = _are_multiples(angles, _ROUND_STEP_DEG)
    round_as_radians = _are_multiples(np.rad2deg(angles), 1)
    spans_a_scan = _SHORT_SCAN_RADIANS < span <= _FULL_SCAN_RADIANS
    message = (
        f"the {len(angles)} angles span only {span:.3g} degrees, and look like radians; give degrees "
        "(numpy.rad2deg), or add 360 to each if they are degrees"
    )
    if not round_as_degrees and (round_as_radians or (many and spans_a_scan)):
        raise InputError(message)
    if many and (span <= _FULL_SCAN_RADIANS or not round_as_degrees):
        emit("values", message)


def _are_multiples(angles_deg: Float[np.ndarray, " views"], step_deg: float) -> bool:
    nearest_deg = step_deg * np.round(angles_deg / step_deg)
    return bool(np.abs(angles_deg - nearest_deg).max() < _ROUNDING_DEG)
