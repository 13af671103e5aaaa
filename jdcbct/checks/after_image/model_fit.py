"""Whether the iteration settled, and whether its final model explains the data."""

from collections.abc import Iterator

import numpy as np

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.tolerances import FitTolerances, ResidualTolerances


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


def check_voxel_size(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the voxels are the cause of a misfit. They would also set off most other checks."""
    reconstruction = evidence.reconstruction
    largest_voxel_mm = reconstruction.extent.radius / FitTolerances.min_voxels_per_radius
    voxel_mm = reconstruction.domain.voxel_size[2]
    if reconstruction.fits_data and voxel_mm > largest_voxel_mm and _excessive_misfit(evidence):
        yield Doubt(
            "coarse",
            f"voxels of {voxel_mm:.3g} mm are too coarse for this object, so no image on them explains the "
            f"data, and densities may be far off; {_smaller_voxels(reconstruction)}",
        )


def check_misfit(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the final model predicts the line integrals in the shadow."""
    misfit = _excessive_misfit(evidence)
    if not misfit:
        return
    reconstruction = evidence.reconstruction
    remedy = "suspect the spectrum or a background, and run `jdcbct commission`"
    voxel_mm = reconstruction.domain.voxel_size[2]
    if voxel_mm > fine_voxel_mm(reconstruction):
        remedy = f"first {_smaller_voxels(reconstruction)}; then {remedy}"
    yield Doubt(
        "misfit",
        f"no image explains these data: line integrals are typically missed by {misfit:.3f}. If no other "
        f"warning says why, {remedy}",
    )


def fine_voxel_mm(reconstruction: Reconstructed) -> float:
    """The largest voxel that leaves the model's errors as they are on fine ones."""
    return reconstruction.extent.radius / ResidualTolerances.min_voxels_per_radius


def _smaller_voxels(reconstruction: Reconstructed) -> str:
    return f"use a --voxel-size of {fine_voxel_mm(reconstruction):.2g} mm or less, or a larger --shape"


def _excessive_misfit(evidence: ImageEvidence) -> float:
    """The median misfit of the line integrals in the shadow, or zero if a sound scan may have as much."""
    shadow = evidence.shadow
    if not shadow.any():
        return 0.0
    median_misfit = float(np.median(np.abs(evidence.residuals.misfit)[shadow]))
    noise = evidence.reconstruction.cleaned.inspection.line_noise
    return median_misfit if median_misfit > FitTolerances.max_median_misfit + noise else 0.0
