"""The list of the checks that run after the image, when the final model can be set against the data."""

from jdcbct.checks.after_image import dark_rays, densities, model_fit, outside_view, poses, stray_signal
from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.model_fit import has_converged
from jdcbct.checks.check import Check
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Finding, Skipped
from jdcbct.data.scan import Scan

__all__ = ["CHECKS_AFTER_IMAGE", "check_reconstruction", "has_converged"]

# Commissioning measures these, so it is no loss if one scan cannot confirm them.
_KNOWN_BY_COMMISSIONING = ("spectrum", "glare", "grid")

# Each takes an `ImageEvidence`. They run in this order, so a doubt can hide only the checks below its own.
CHECKS_AFTER_IMAGE = [
    Check(model_fit.check_voxel_size, ("coarse",)),
    Check(outside_view.check_truncation, ("truncation",)),
    Check(outside_view.check_length, ("length",)),
    Check(outside_view.check_cone, ("cone",)),
    Check(densities.check_volume, ("not-finite", "empty", "too-dense")),
    Check(densities.check_metal, ("metal",)),
    Check(densities.check_materials, ("materials",), needs_fit=True),
    Check(model_fit.check_convergence, ("convergence",)),
    Check(dark_rays.check_dark_rays, ("scatter",)),
    Check(model_fit.check_misfit, ("misfit",), needs_fit=True),
    Check(poses.check_poses, ("angles", "motion"), needs_fit=True),
    Check(stray_signal.check_glare_and_grid, ("glare", "grid"), needs_fit=True),
    Check(stray_signal.check_cropped_rows, ("field",), needs_fit=True),
    Check(stray_signal.check_spectrum, ("spectrum",), needs_fit=True),
    Check(stray_signal.check_level, ("level",), needs_fit=True),
]


def check_reconstruction(reconstruction: Reconstructed) -> list[Finding]:
    """What looks wrong in a finished reconstruction, besides what was found before the image."""
    evidence = ImageEvidence(reconstruction)
    for check in CHECKS_AFTER_IMAGE:
        if check.needs_fit and not reconstruction.fits_data:
            findings = check.skipped(f"the method {reconstruction.method_name} misfits sound data too")
        else:
            findings = check.run_unless_hidden(evidence, evidence.raised_codes)
        evidence.findings += findings
    return [finding for finding in evidence.findings if _matters(finding, evidence.scan)]


def _matters(finding: Finding, scan: Scan) -> bool:
    is_skipped = isinstance(finding, Skipped)
    return not (is_skipped and scan.commissioned and finding.code in _KNOWN_BY_COMMISSIONING)
