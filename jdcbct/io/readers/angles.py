"""Arithmetic on angles that several readers need."""

from typing import Any


def wrapped_deg(angle_deg: Any) -> Any:
    """The same direction as an angle from −180° up to 180°, for one angle or an array."""
    return (angle_deg + 180) % 360 - 180
