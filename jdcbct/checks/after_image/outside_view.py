"""Matter that lies in the beam but that the panel does not show. A couch is ordinary, and raises nothing."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.tolerances import TruncationTolerances
from jdcbct.physics.tabulate import beyond_panel_mm
from jdcbct.projection.coverage import determined, whole_slices


def check_truncation(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether a body is wider than the field of view, unless a planning CT accounts for its outer part."""
    reconstruction = evidence.reconstruction
    if not reconstruction.body_is_truncated:
        return
    if reconstruction.ct_red is None:
        yield Doubt(
            "truncation",
            f"truncation: the body is wider than the {2 * reconstruction.cleaned.coverage.radius:.0f} mm "
            "field of view. Its outer part is a guess, so densities may be off by 1%, and by 3% or more if "
            "bone or lung is cut. Offset the panel or centre the object",
        )
        return
    difference = _difference_from_ct(reconstruction, reconstruction.ct_red)
    if difference > TruncationTolerances.max_difference_from_ct:
        yield Doubt(
            "truncation",
            f"truncation: {difference:.0%} of the matter lies outside the field of view and is not as in the "
            "planning CT, so densities may be off by 1% or more. It may be the couch, or the patient has "
            "changed or lies otherwise. Offset the panel",
        )


def check_length(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the beam lights a body past the stored rows, and no planning CT shows that part."""
    reconstruction = evidence.reconstruction
    if reconstruction.ct_red is None and body_is_lit_past_rows(reconstruction):
        yield Doubt(
            "length",
            "the beam lights more of the body than the stored rows show, so its scatter is that of a body as "
            "long as it is wide; if it is not, densities may be off by a few percent. Keep all the rows",
        )


def body_is_lit_past_rows(reconstruction: Reconstructed) -> bool:
    """Whether both the body and the beam go on past the top or the bottom of the stored panel."""
    if not reconstruction.extent.long:
        return False
    geometry = reconstruction.cleaned.scan.geometry
    below_mm, above_mm, _, _ = beyond_panel_mm(geometry, reconstruction.field_mm)
    return max(below_mm, above_mm) > TruncationTolerances.max_beam_past_rows * geometry.panel_size[0]


def _difference_from_ct(reconstruction: Reconstructed, ct_red: Float[np.ndarray, "z y x"]) -> float:
    """Σ |RED − the CT's RED| outside the field of view, over Σ RED in the same slices."""
    in_view = determined(reconstruction.whole_grid, reconstruction.cleaned.coverage)
    slices = whole_slices(in_view)
    difference = np.abs(reconstruction.whole_red - ct_red)[slices & ~in_view].sum()
    return float(difference / (reconstruction.whole_red * slices).sum())
