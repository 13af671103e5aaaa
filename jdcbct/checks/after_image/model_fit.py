"""Whether the iteration settled, and whether its final model explains the data."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.tolerances import FitTolerances


def has_converged(reconstruction: Reconstructed) -> bool:
    """Whether the last iteration changed the image little. A method of one iteration always has converged."""
    max_change_red = FitTolerances.max_last_change_red * reconstruction.step_length
    return reconstruction.last_change_red < max_change_red or reconstruction.planned_iterations == 1


def check_convergence(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the image settled. A method that does not fit sound data is not expected to."""
    reconstruction = evidence.reconstruction
    if reconstruction.fits_data and not has_converged(reconstruction):
        yield Doubt(
            "convergence",
            f"the image still changed by {reconstruction.last_change_red:.3f} RED in the last iteration; the "
            "data may not fit the stated geometry or beam, or the schedule may be too short",
        )


def check_starved_rays(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the scatter leaves a primary. A method that does not fit sound data is not expected to."""
    reconstruction = evidence.reconstruction
    if not reconstruction.fits_data:
        return
    shadow = _shadow(evidence)
    if not shadow.any():
        return
    starved = reconstruction.scatter > FitTolerances.starved_scatter_share * reconstruction.measured
    share = float(np.mean(starved[shadow]))
    if share > FitTolerances.max_starved_share:
        yield Doubt(
            "scatter",
            f"the scatter estimate takes up the whole signal in {share:.0%} of the shadow; the rays starve, "
            "or the scanner has an anti-scatter grid or a collimator that the scan file does not state",
        )


def check_misfit(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the final model predicts the line integrals in the shadow."""
    shadow = _shadow(evidence)
    if not shadow.any():
        return
    median_misfit = float(np.median(np.abs(evidence.residuals.misfit)[shadow]))
    noise = evidence.reconstruction.cleaned.inspection.line_noise
    if median_misfit > FitTolerances.max_median_misfit + noise:
        yield Doubt(
            "misfit",
            f"no image explains these data: line integrals are typically missed by {median_misfit:.3f}. If "
            "no other warning says why, suspect the spectrum or a background, and run `jdcbct commission`",
        )


def _shadow(evidence: ImageEvidence) -> Bool[np.ndarray, "views r c"]:
    """The lit nodes that lie behind the object."""
    lines = evidence.reconstruction.cleaned.inspection.lines
    return evidence.residuals.lit & (lines > FitTolerances.shadow_line_integral)
