"""Whether scatter and noise leave enough primary in the darkest rays."""

from collections.abc import Iterator

import numpy as np

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.tissue import sensitivity
from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.tolerances import DarkRayTolerances

_USUAL_VIEWS = 360
_NOISE_PATCH = 0.04  # of the panel's width; noise counts as its mean over a square of this side


def check_dark_rays(evidence: ImageEvidence) -> Iterator[Finding]:
    """A method that does not fit sound data is not expected to leave a primary."""
    reconstruction = evidence.reconstruction
    if not (reconstruction.fits_data and evidence.shadow.any()):
        return
    starved = reconstruction.scatter > DarkRayTolerances.starved_scatter_share * reconstruction.measured
    share = float(np.mean(starved[evidence.shadow]))
    if share > DarkRayTolerances.max_starved_share:
        yield Doubt(
            "scatter",
            f"the scatter estimate takes up the whole signal in {share:.0%} of the shadow; the rays starve, "
            "or the scanner has an anti-scatter grid or a collimator that the scan file does not state",
        )
        return
    error = error_of_dark_rays(evidence)
    if error > DarkRayTolerances.max_density_error:
        yield Doubt(
            "scatter",
            "scatter and noise drown the primary in the longest rays, so the image may have streaks along "
            f"them, and the densities may be off by {error:.1%} on average. Use an anti-scatter grid, a "
            "shorter field or a higher dose, and keep the arms out of the beam",
        )


def error_of_dark_rays(evidence: ImageEvidence) -> float:
    """The mean relative error of RED that doubtful line integrals may leave, by an empirical formula.

    It is their RMS error over their mean. That is an error in RED, and so counts more in lung.
    """
    reconstruction = evidence.reconstruction
    residuals = evidence.residuals
    geometry = residuals.geometry
    pixels = (_NOISE_PATCH * geometry.panel_size[1]) ** 2 / np.prod(geometry.pixel_size)
    counts_per_signal = residuals.open_signal * pixels * geometry.views / _USUAL_VIEWS
    gain = reconstruction.cleaned.inspection.noise_gain
    noise_variance = gain * np.abs(residuals.signal) / counts_per_signal
    scatter_error = DarkRayTolerances.scatter_error * residuals.scatter
    line_errors = np.sqrt(noise_variance + scatter_error**2) / residuals.primary
    line_errors = np.minimum(line_errors[evidence.shadow], DarkRayTolerances.lost_line_error)
    lines = residuals.line_integrals[evidence.shadow]
    mean_line = max(lines.mean(), DarkRayTolerances.shortest_line_integral)
    return float(np.sqrt(np.mean(line_errors**2)) / mean_line * sensitivity(reconstruction.whole_red))
