"""Stored angles, whose unit is checked against their range."""

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError

# More angles than this within about one turn's worth of radians cannot be a scan's in degrees.
_MOST_ANGLES_IN_A_FEW_DEGREES = 8
_WIDEST_SPAN_LIKE_RADIANS = 2.05 * np.pi
_WIDEST_SPAN_RAD = 8 * np.pi  # four turns


def angles_in_degrees(
    theta: Float[np.ndarray, " views"], units: str, name: str
) -> Float[np.ndarray, " views"]:
    """Convert angles to degrees. A unit that is missing, or that their range contradicts, is refused.

    Args:
        theta: The angles as they are stored.
        units: Their stated unit, such as "deg" or "radians".
        name: Where they are stored, for a message.
    """
    span = np.ptp(theta)
    if units.lower() in ("deg", "degree", "degrees"):
        if len(theta) > _MOST_ANGLES_IN_A_FEW_DEGREES and span <= _WIDEST_SPAN_LIKE_RADIANS:
            raise InputError(
                f"{name} spans only {span:.3g} degrees; if these are radians, set the units to rad"
            )
        return theta
    if units.lower() in ("rad", "radian", "radians"):
        if span > _WIDEST_SPAN_RAD:
            raise InputError(f"{name} spans {span:.4g} radians; if these are degrees, set the units to deg")
        return np.rad2deg(theta)
    raise InputError(f"{name} needs `units` of deg or rad, not {units or 'none'}")
