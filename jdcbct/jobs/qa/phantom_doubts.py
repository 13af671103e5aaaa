"""The reasons to doubt a phantom's check, other than those that its result already has."""

from collections.abc import Iterator

from jdcbct.data.doubts import Doubt
from jdcbct.data.tolerances import PhantomTolerances
from jdcbct.jobs.qa.pattern import FoundPhantom
from jdcbct.jobs.qa.regions import ENOUGH_PIXELS
from jdcbct.simulate.layout import Layout


def doubts_about_body(predicted_red: float, true_red: float) -> Iterator[Doubt]:
    """Whether the body's material is far from the curve."""
    error = predicted_red / true_red - 1
    if abs(error) > PhantomTolerances.max_body_off_curve:
        yield Doubt(
            "qa-body",
            f"the body is not on the result's curve and reads {error:+.0%} from its RED, so its "
            "scatter was misjudged, which the predictions leave out. Inserts may be off by 1 to 3% for that "
            "alone; reconstruct with the phantom's plastics as --materials",
        )


def doubts_about_inserts(found: FoundPhantom) -> Iterator[Doubt]:
    """Whether each insert is at its place."""
    for insert in found.misplaced:
        yield Doubt(
            "qa-insert",
            f"the insert {insert.name!r} fails: no disc of its size and about its RED is at its place; check "
            "the phantom against its description",
        )


def doubts_about_size(found: FoundPhantom, layout: Layout) -> Iterator[Doubt]:
    """Whether the body and the pattern of inserts are as large as described."""
    remedy = "check the scan's distances and pixel size, and the phantom's description"
    width_mm = 2 * found.section.body.radius_mm
    if (
        layout.diameter_mm is not None
        and abs(width_mm / layout.diameter_mm - 1) > PhantomTolerances.max_size_error
    ):
        yield Doubt("qa-size", f"the body is {width_mm:.1f} mm wide, not {layout.diameter_mm:g}; {remedy}")
    scale_error = abs(found.pose.turn) - 1
    if abs(scale_error) > PhantomTolerances.max_size_error:
        message = f"the inserts' distances from the axis are off by {scale_error:+.1%}; {remedy}"
        yield Doubt("qa-size", message)


def doubts_about_voxels(layout: Layout, pixel_mm: float) -> Iterator[Doubt]:
    """Whether the voxels are small enough for the smallest insert."""
    if not layout.inserts:
        return
    smallest_mm = min(insert.diameter_mm for insert in layout.inserts)
    if smallest_mm < ENOUGH_PIXELS * pixel_mm:
        remedy = f"use voxels of {smallest_mm / ENOUGH_PIXELS:.2g} mm or less"
        yield Doubt("qa-coarse", f"blur may reach the cores of the inserts; {remedy}")
