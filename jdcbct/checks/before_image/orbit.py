"""Whether the views and the panel measure every line through the object."""

from collections.abc import Iterator

import numpy as np

from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.tolerances import ArcTolerances, OverlapTolerances, SlantTolerances
from jdcbct.preprocess.extent import shadow_radius
from jdcbct.preprocess.pipeline import Preprocessed
from jdcbct.projection.coverage import Coverage


def check_arc(cleaned: Preprocessed) -> Iterator[Finding]:
    """A short scan needs 180° plus the fan angle of the object, and an offset panel needs a whole turn."""
    coverage = cleaned.coverage
    # This is needed for a whole turn too, because it refuses a scan that shows no object.
    radius_mm, truncated = shadow_radius(cleaned.scan.geometry, coverage, cleaned.inspection)
    if coverage.orbit.closed:
        return
    arc_deg = np.rad2deg(coverage.orbit.arc)
    half_fan_rad = np.arcsin(min(radius_mm, coverage.radius) / coverage.source_to_axis)
    needed_deg = 180 + 2 * np.rad2deg(half_fan_rad)
    on_long_side = radius_mm > ArcTolerances.max_object_radius * coverage.radius
    if arc_deg < needed_deg - ArcTolerances.max_shortfall_deg:
        yield Doubt(
            "arc",
            f"the views cover {arc_deg:.0f}° and this object needs {needed_deg:.0f}°; check the angles, or "
            "expect streaks and shading",
        )
    elif on_long_side and (_is_half_fan(coverage) or not truncated):
        yield Doubt(
            "arc",
            f"the views cover {arc_deg:.0f}° and an offset panel needs a full turn; the outer part of the "
            "image is not determined",
        )


def check_slant(cleaned: Preprocessed) -> Iterator[Finding]:
    """Whether the beam is about perpendicular to the rotation axis."""
    angle_deg = slant_deg(cleaned.coverage)
    if angle_deg >= SlantTolerances.max_angle_deg:
        yield Doubt(
            "slant",
            f"the beam meets the rotation axis {angle_deg:.0f}° from square, toward laminography, so "
            "surfaces that face along the axis are smeared and densities near them are wrong; scan with the "
            "object in the plane of the source's orbit",
        )


def check_overlap(cleaned: Preprocessed) -> Iterator[Finding]:
    """Whether a half fan reaches far enough past the axis.

    The depth of the rings is about k × radius / overlap³, with the radius and the overlap in columns.
    """
    if not _is_half_fan(cleaned.coverage):
        return
    geometry = cleaned.scan.geometry
    radius_mm, _ = shadow_radius(geometry, cleaned.coverage, cleaned.inspection)
    radius_columns = radius_mm / geometry.pixel_at_axis[1]
    needed = np.cbrt(OverlapTolerances.ring_coefficient * radius_columns / OverlapTolerances.max_ring_depth)
    overlap = overlap_columns(cleaned)
    if overlap < needed:
        yield Doubt(
            "overlap",
            f"the half fan's overlap is too narrow: {overlap:.1f} columns lie past the axis, and this object "
            f"needs {np.ceil(needed):.0f}. Expect rings and wrong densities near the axis; offset the panel "
            "less, or bin it less",
        )


def overlap_columns(cleaned: Preprocessed) -> float:
    """How many columns the panel's shorter side reaches past the rotation axis."""
    short_side_rad = np.abs(cleaned.coverage.orbit.fan).min()
    overlap_mm = cleaned.coverage.source_to_axis * np.tan(short_side_rad)
    return float(overlap_mm / cleaned.scan.geometry.pixel_at_axis[1])


def slant_deg(coverage: Coverage) -> float:
    """The angle between the beam's middle and the plane of the source's orbit."""
    middle_rad = np.arctan(coverage.slopes).mean()
    return abs(float(np.rad2deg(middle_rad)))


def _is_half_fan(coverage: Coverage) -> bool:
    sides_rad = np.abs(coverage.orbit.fan)
    return bool(sides_rad.max() > OverlapTolerances.min_offset_ratio * sides_rad.min())
