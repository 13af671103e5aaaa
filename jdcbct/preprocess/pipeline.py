"""The one pass that cleans a scan, in `convert`, `info`, `prepare` and `reconstruct` alike."""

from typing import NamedTuple

import numpy as np

from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.scan import Scan
from jdcbct.physics.bowtie import hides_a_bowtie, infer_bowtie
from jdcbct.preprocess.corners import with_corners_continued
from jdcbct.preprocess.defects import FEWEST_VIEWS, without_bad_frames, without_bad_pixels
from jdcbct.preprocess.inspection import Inspection, inspect
from jdcbct.preprocess.outer_effects import without_outer_effects
from jdcbct.projection.coverage import Coverage, coverage

_BOWTIE = Doubt(
    "bowtie",
    "the flat field shows a bowtie that the scan does not state, so one of aluminium is inferred; state "
    "beam/bowtie_mm, or give `jdcbct reconstruct` --scanner or --bowtie",
)


class Preprocessed(NamedTuple):
    """A scan as the solver takes it, and what was learnt on the way."""

    scan: Scan
    inspection: Inspection
    coverage: Coverage
    masked_pixels: int
    named_pixels: int
    findings: list[Finding]


def preprocess(scan: Scan) -> Preprocessed:
    """Leave out bad pixels and frames, undo the panel's outer effects, and infer a bowtie."""
    coverage(scan.geometry, scan.field_mm)  # refuses an axis off the panel before the long work
    stated_flat, findings = scan.flat, list[Finding](scan.doubts)
    scan, corners, guessed = with_corners_continued(scan)
    scan, pixels = without_bad_pixels(scan)
    named_pixels = int(np.isnan(scan.flat).sum() - np.isnan(stated_flat).sum())
    scan, effects = without_outer_effects(scan)
    if hides_a_bowtie(scan):
        scan, findings = infer_bowtie(scan), [*findings, _BOWTIE]
    scan, frames, dropped = without_bad_frames(scan, inspection := inspect(scan))
    inspection, seen = inspect(scan) if dropped else inspection, coverage(scan.geometry, scan.field_mm)
    findings += [*corners, *pixels, *effects, *frames]
    if len(scan.data) < FEWEST_VIEWS:
        findings.append(Skipped("frames", "there are too few views to compare each with its neighbours"))
    masked = inspection.masked_pixels + guessed + dropped * scan.flat.size
    return Preprocessed(scan, inspection, seen, masked, named_pixels, findings)
