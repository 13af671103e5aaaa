"""The checks of a scan that need no image."""

from jdcbct._util.errors import InputError
from jdcbct.checks import data_doubts
from jdcbct.data.doubts import Doubt, Finding, ranked
from jdcbct.data.scan import Scan
from jdcbct.preprocess.pipeline import Preprocessed, preprocess


def check_scan(cleaned: Preprocessed) -> list[Finding]:
    """What looks wrong in a cleaned scan's counts and geometry."""
    return [
        *data_doubts.doubts_about_masks(cleaned.scan, cleaned.inspection, cleaned.named_pixels),
        *data_doubts.doubts_about_flat(cleaned.scan, cleaned.inspection),
        *data_doubts.doubts_about_coverage(cleaned.scan, cleaned.inspection, cleaned.coverage),
        *data_doubts.doubts_about_alignment(cleaned.scan, cleaned.coverage),
    ]


def doubts_about_scan(scan: Scan) -> tuple[tuple[Doubt, ...], tuple[Doubt, ...]]:
    """The warnings and the checks that could not run. What `reconstruct` would refuse is a warning here."""
    try:
        cleaned = preprocess(scan)
        return ranked([*cleaned.findings, *check_scan(cleaned)])
    except InputError as error:
        return (Doubt("refused", f"this scan cannot be reconstructed: {error}"),), ()
