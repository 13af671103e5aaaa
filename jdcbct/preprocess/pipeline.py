"""The one pass that cleans a scan, in `convert`, `info`, `prepare` and `reconstruct` alike."""

from typing import NamedTuple

import numpy as np

from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.scan import Scan
from jdcbct.physics.bowtie import hides_a_bowtie, infer_bowtie
from jdcbct.preprocess.corners import with_corners_continued
from jdcbct.preprocess.defects import without_bad_pixels
from jdcbct.preprocess.frames import without_bad_frames
from jdcbct.preprocess.inspection import Inspection, inspect
from jdcbct.preprocess.outer_effects import without_outer_effects
from jdcbct.projection.coverage import Coverage, coverage


class Preprocessed(NamedTuple):
    """A scan as the solver takes it, and what was learnt on the way.

    Attributes:
        scan: The cleaned scan.
        inspection: What its counts show.
        coverage: What its orbit sees.
        masked_pixels: How many pixels, over all views, are masked, guessed, or in a frame that is left out.
        named_pixels: How many pixels of each view are masked as bad, and so have a warning of their own.
        findings: The doubts that the scan came with, and one for each repair that the user should know of.
    """

    scan: Scan
    inspection: Inspection
    coverage: Coverage
    masked_pixels: int
    named_pixels: int
    findings: list[Finding]


def preprocess(scan: Scan) -> Preprocessed:
    """Leave out bad pixels and frames, undo the panel's outer effects, and infer an unstated bowtie.

    It raises no warning: the caller does that with the findings, once the checks have added theirs.
    """
    # This comes first, because it refuses an axis off the panel before the long work.
    orbit_coverage = coverage(scan.geometry, scan.field_mm)
    findings: list[Finding] = list(scan.doubts)

    scan, corner_doubts, guessed_pixels = with_corners_continued(scan)
    findings += corner_doubts

    masked_in_flat = np.isnan(scan.flat).sum()
    scan, pixel_doubts = without_bad_pixels(scan)
    named_pixels = int(np.isnan(scan.flat).sum() - masked_in_flat)
    findings += pixel_doubts

    scan, effect_doubts = without_outer_effects(scan)
    findings += effect_doubts

    scan, bowtie_doubts = _with_unstated_bowtie(scan)
    findings += bowtie_doubts

    inspection = inspect(scan)
    scan, frame_findings, bad_frames = without_bad_frames(scan, inspection)
    findings += frame_findings
    if bad_frames:
        # They took part in the saturation level, the noise and the tube's output, and their angles are gone.
        inspection = inspect(scan)
        orbit_coverage = coverage(scan.geometry, scan.field_mm)

    return Preprocessed(
        scan=scan,
        inspection=inspection,
        coverage=orbit_coverage,
        masked_pixels=inspection.masked_pixels + guessed_pixels + bad_frames * scan.flat.size,
        named_pixels=named_pixels,
        findings=findings,
    )


def _with_unstated_bowtie(scan: Scan) -> tuple[Scan, list[Doubt]]:
    """The scan with the bowtie that its flat field shows, if it states none."""
    if not hides_a_bowtie(scan):
        return scan, []
    message = (
        "the flat field shows a bowtie that the scan does not state, so one of aluminium is inferred; state "
        "beam/bowtie_mm, or give `jdcbct reconstruct` --scanner or --bowtie"
    )
    return infer_bowtie(scan), [Doubt("bowtie", message)]
