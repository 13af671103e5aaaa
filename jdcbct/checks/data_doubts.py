"""What looks wrong in a scan's counts and geometry, before any reconstruction."""

from collections.abc import Iterator

import numpy as np

from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.scan import Scan
from jdcbct.preprocess.axis import Alignment, find_alignment
from jdcbct.preprocess.extent import shadow_radius
from jdcbct.preprocess.inspection import Inspection
from jdcbct.projection.coverage import Coverage

_MANY_MASKED = 0.05
_AXIS_PIXELS = 0.5
_STEEPEST_DEG = 12.0
_DEEPEST_RING = 0.06  # of the density; a ring reaches about half the object's radius over the overlap cubed


def doubts_about_masks(scan: Scan, inspection: Inspection, named_pixels: int) -> Iterator[Doubt]:
    """Of the masked pixels, `named_pixels` in each view have a warning of their own."""
    count = inspection.masked_pixels - inspection.saturated_pixels - named_pixels * len(scan.data)
    if count > 0:
        many = count > _MANY_MASKED * scan.data.size
        yield Doubt(
            "unusable" if many else "masked",
            f"{count} pixels ({100 * count / scan.data.size:.2g}%) are dead, not finite or not above the "
            "dark field, in the data or the flat field, and are masked"
            + ("; check the flat and dark fields, and state a collimated beam as geometry/field_mm" * many),
        )
    if count := inspection.saturated_pixels:
        yield Doubt(
            "saturation",
            f"{count} pixels ({100 * count / scan.data.size:.2g}%) are saturated and are masked; if they "
            "cover the object's edge, lower the exposure",
        )


def doubts_about_flat(scan: Scan, inspection: Inspection) -> Iterator[Finding]:
    """Whether the flat field has the views' exposure."""
    brightest = float(np.exp(-np.median(np.percentile(inspection.lines, 2, axis=(1, 2)))))
    level, stated = float(np.median(inspection.exposure)), scan.tube_output is not None
    if abs(level - 1) > 0.1 and not stated:
        yield Doubt(
            "flat",
            f"the open beam is {level:.2f} times as bright as the flat field, which has another exposure, "
            "and each view is scaled to match; if something covers the whole panel, state beam/tube_output",
        )
    elif brightest > 1.15:
        yield Doubt(
            "flat",
            f"the views are up to {brightest:.2f} times as bright as the flat field; take both at one "
            "exposure, and check the tube output and what the pixels hold",
        )
    elif brightest < 0.7:
        yield Doubt(
            "open-beam",
            f"the brightest pixels reach {brightest:.2g} of the flat field. Unless the object covers the "
            "whole panel, the flat field was taken at another exposure",
        )
    if not stated and not inspection.open_weight.any():
        yield Skipped(
            "flat", "no open beam is on the panel and no tube output is stated, so it is taken as steady"
        )


def _overlap_columns(scan: Scan, seen: Coverage) -> float:
    return float(seen.source_to_axis * np.tan(np.abs(seen.orbit.fan).min()) / scan.geometry.pixel_at_axis[1])


def _slant_deg(seen: Coverage) -> float:
    """The angle between the beam's middle and the plane of the source's orbit."""
    return abs(float(np.rad2deg(np.arctan(seen.slopes).mean())))


def doubts_about_coverage(scan: Scan, inspection: Inspection, seen: Coverage) -> Iterator[Doubt]:
    """Whether the views and the panel measure every line through the object."""
    radius, truncated = shadow_radius(scan.geometry, seen, inspection)
    needed = 180 + 2 * np.rad2deg(np.arcsin(min(radius, seen.radius) / seen.source_to_axis))
    arc, fan = np.rad2deg(seen.orbit.arc), np.abs(seen.orbit.fan)
    offset, pixel_mm = fan.max() > 1.5 * fan.min(), scan.geometry.pixel_at_axis[1]
    if not seen.orbit.closed and arc < needed - 3:
        yield Doubt(
            "arc",
            f"the views cover {arc:.0f}° and this object needs {needed:.0f}°; check the angles, or expect "
            "streaks and shading",
        )
    elif not seen.orbit.closed and radius > 1.15 * seen.radius and (offset or not truncated):
        yield Doubt(
            "arc",
            f"the views cover {arc:.0f}° and an offset panel needs a full turn; the outer part of the image "
            "is not determined",
        )
    if _slant_deg(seen) >= _STEEPEST_DEG:
        yield Doubt(
            "slant",
            f"the beam meets the rotation axis {_slant_deg(seen):.0f}° from square, toward laminography, so "
            "surfaces that face along the axis are smeared and densities near them are wrong; scan with the "
            "object in the plane of the source's orbit",
        )
    overlap = _overlap_columns(scan, seen)
    if offset and overlap < (least := np.cbrt(0.5 * radius / pixel_mm / _DEEPEST_RING)):
        yield Doubt(
            "overlap",
            f"the half fan's overlap is too narrow: {overlap:.1f} columns lie past the axis, and this object "
            f"needs {np.ceil(least):.0f}. Expect rings and wrong densities near the axis; offset the panel "
            "less, or bin it less",
        )


def doubts_about_alignment(scan: Scan, seen: Coverage) -> Iterator[Finding]:
    """Where opposite rays contradict the stated axis or direction."""
    geometry = scan.geometry
    # With next to no opposite rays, the best match is a chance one.
    opposed = _overlap_columns(scan, seen) > 3 and _slant_deg(seen) < _STEEPEST_DEG
    found = find_alignment(scan) if opposed else Alignment(None, None, None)
    remedy = "; correct the scan, or use `jdcbct convert --find-axis`"
    if found.offset_mm is None:
        yield Skipped("axis", "no opposite rays show matching detail")
    elif abs(shift := found.offset_mm - np.mean(geometry.detector_offset[:, 1])) > (
        _AXIS_PIXELS * geometry.pixel_size[1]
    ):
        yield Doubt(
            "axis",
            f"the rotation axis is misplaced: the data put the column offset {shift:+.3g} mm from the stated "
            f"one, at {found.offset_mm:z.2f} mm{remedy}",
        )
    if found.reversed is None:
        yield Skipped("direction", "opposite rays fit both directions of rotation alike, or there are none")
    elif found.reversed:
        yield Doubt("direction", f"the data fit the opposite direction of rotation better{remedy}")
    if found.tilt_deg and abs(np.deg2rad(found.tilt_deg)) * geometry.panel_size[0] > geometry.pixel_size[1]:
        yield Doubt("tilt", f"the axis leans by {found.tilt_deg:.2f}° on the panel{remedy}")
