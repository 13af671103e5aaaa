"""What every check after the image is given."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.checks.after_image.residuals import PatternFit, Residuals, fit_in_open_beam, residuals_of
from jdcbct.checks.after_image.tissue import red_in_uniform_regions
from jdcbct.checks.check import codes_found_in
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Finding
from jdcbct.data.tolerances import FitTolerances, ResidualTolerances
from jdcbct.projection.coverage import determined


class ImageEvidence:
    """A finished reconstruction, and what several checks need of it. Each quantity is worked out once.

    Attributes:
        reconstruction: The final image and model, beside the data.
        scan: The cleaned scan.
        findings: What the checks after the image have found so far.
    """

    def __init__(self, reconstruction: Reconstructed) -> None:
        self.reconstruction = reconstruction
        self.scan = reconstruction.cleaned.scan
        self.findings: list[Finding] = []

    @property
    def raised_codes(self) -> list[str]:
        """The codes of the doubts that the checks have raised so far, before or after the image."""
        return codes_found_in(self.scan, [*self.reconstruction.findings, *self.findings])

    @functools.cached_property
    def residuals(self) -> Residuals:
        """The data and the final model at the nodes."""
        return residuals_of(self.reconstruction)

    @functools.cached_property
    def shadow(self) -> Bool[np.ndarray, "views r c"]:
        """The lit nodes that lie behind the object."""
        lines = self.reconstruction.cleaned.inspection.lines
        return self.residuals.lit & (lines > FitTolerances.shadow_line_integral)

    @functools.cached_property
    def open_beam(self) -> Bool[np.ndarray, "views r c"]:
        """The nodes at which the beam was measured clear of the object."""
        if self.reconstruction.saturated:
            # Where the panel saturates, the open beam was filled in and not measured.
            return np.zeros(self.residuals.signal.shape, bool)
        return self.residuals.clear_of_object(self.reconstruction.cleaned.inspection.node_noise)

    @property
    def has_open_beam(self) -> bool:
        """Whether there are enough such nodes to judge by."""
        return bool(self.open_beam.mean() >= ResidualTolerances.min_open_share)

    @functools.cached_property
    def scatter_fit(self) -> PatternFit:
        """How much more scatter than predicted the shape of the open beam shows, as a share of it."""
        if not self.has_open_beam:
            return PatternFit(amount=0.0, explained=0.0)
        return fit_in_open_beam(self.residuals, self.open_beam, self.residuals.scatter)

    @functools.cached_property
    def uniform_red(self) -> Float[np.ndarray, " n"]:
        """The RED of the uniform regions that the scan determines."""
        reconstruction = self.reconstruction
        in_view = determined(reconstruction.domain, reconstruction.cleaned.coverage)
        return red_in_uniform_regions(reconstruction.red, in_view)
