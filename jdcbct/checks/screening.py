"""The one set of checks that a scan goes through, in `convert`, `info`, `prepare` and `reconstruct` alike."""

from typing import NamedTuple

import numpy as np

from jdcbct.checks import data_doubts
from jdcbct.checks.corners import with_corners_continued
from jdcbct.checks.defects import FEWEST_VIEWS, without_bad_frames, without_bad_pixels
from jdcbct.checks.inspection import Inspection, inspect
from jdcbct.checks.outer_effects import without_outer_effects
from jdcbct.checks.verdict import Finding, Skipped, ranked
from jdcbct.errors import InputError
from jdcbct.physics.bowtie import hides_a_bowtie, infer_bowtie
from jdcbct.projection.coverage import Coverage, coverage
from jdcbct.result import Doubt
from jdcbct.scan import Scan

_BOWTIE = Doubt(
    "bowtie",
    "the flat field shows a bowtie that the scan does not state, so one of aluminium is inferred; state "
    "beam/bowtie_mm, or give `jdcbct reconstruct` --scanner or --bowtie",
)


class Screened(NamedTuple):
    """A scan as the solver takes it, and what was learnt on the way."""

    scan: Scan
    inspection: Inspection
    coverage: Coverage
    masked_pixels: int
    findings: list[Finding]


def screen(scan: Scan) -> Screened:
    """Leave out bad pixels and frames, undo the panel's outer effects, infer a bowtie, and doubt the rest."""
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
    findings += [
        *corners,
        *pixels,
        *effects,
        *frames,
        *data_doubts.doubts_about_masks(scan, inspection, named_pixels),
        *data_doubts.doubts_about_flat(scan, inspection),
        *data_doubts.doubts_about_coverage(scan, inspection, seen),
        *data_doubts.doubts_about_alignment(scan, seen),
    ]
    if len(scan.data) < FEWEST_VIEWS:
        findings.append(Skipped("frames", "there are too few views to compare each with its neighbours"))
    masked = inspection.masked_pixels + guessed + dropped * scan.flat.size
    return Screened(scan, inspection, seen, masked, findings)


def doubts_about_scan(scan: Scan) -> tuple[tuple[Doubt, ...], tuple[Doubt, ...]]:
    """The warnings and the checks that could not run. What `reconstruct` would refuse is a warning here."""
    try:
        return ranked(screen(scan).findings)
    except InputError as error:
        return (Doubt("refused", f"this scan cannot be reconstructed: {error}"),), ()
