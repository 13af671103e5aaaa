"""Whether opposite rays agree with the stated rotation axis and direction."""

from collections.abc import Iterator

import numpy as np

from jdcbct.checks.before_image.orbit import overlap_columns, slant_deg
from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.tolerances import AxisTolerances, OppositeRayTolerances, SlantTolerances
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.axis import Alignment, find_alignment
from jdcbct.preprocess.pipeline import Preprocessed

_REMEDY = "correct the scan, or use `jdcbct convert --find-axis`"


def check_alignment(cleaned: Preprocessed) -> Iterator[Finding]:
    """One search finds the offset, the direction and the tilt, so they are judged together."""
    alignment = Alignment(offset_mm=None, tilt_deg=None, reversed=None)
    if _has_opposite_rays(cleaned):
        alignment = find_alignment(cleaned.scan)
    yield from _judge_offset(alignment, cleaned.scan.geometry)
    yield from _judge_direction(alignment)
    yield from _judge_tilt(alignment, cleaned.scan.geometry)


def _has_opposite_rays(cleaned: Preprocessed) -> bool:
    """With next to none, the best match would be a chance one."""
    overlaps = overlap_columns(cleaned) > OppositeRayTolerances.min_overlap_columns
    return overlaps and slant_deg(cleaned.coverage) < SlantTolerances.max_angle_deg


def _judge_offset(alignment: Alignment, geometry: Geometry) -> Iterator[Finding]:
    if alignment.offset_mm is None:
        yield Skipped("axis", "no opposite rays show matching detail")
        return
    shift_mm = alignment.offset_mm - np.mean(geometry.detector_offset[:, 1])
    if abs(shift_mm) > AxisTolerances.max_offset_pixels * geometry.pixel_size[1]:
        yield Doubt(
            "axis",
            f"the rotation axis is misplaced: the data put the column offset {shift_mm:+.3g} mm from the "
            f"stated one, at {alignment.offset_mm:z.2f} mm; {_REMEDY}",
        )


def _judge_direction(alignment: Alignment) -> Iterator[Finding]:
    if alignment.reversed is None:
        yield Skipped("direction", "opposite rays fit both directions of rotation alike, or there are none")
    elif alignment.reversed:
        yield Doubt("direction", f"the data fit the opposite direction of rotation better; {_REMEDY}")


def _judge_tilt(alignment: Alignment, geometry: Geometry) -> Iterator[Finding]:
    if alignment.tilt_deg is None:
        return
    lean_mm = abs(np.deg2rad(alignment.tilt_deg)) * geometry.panel_size[0]
    if lean_mm > AxisTolerances.max_lean_pixels * geometry.pixel_size[1]:
        yield Doubt("tilt", f"the axis leans by {alignment.tilt_deg:.2f}° on the panel; {_REMEDY}")
