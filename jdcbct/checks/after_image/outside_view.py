"""What the orbit sees poorly or not at all, and how far that may put the densities off."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.tissue import is_tissue, sensitivity, typical_red
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Doubt, Finding
from jdcbct.data.tolerances import ConeTolerances, ResidualTolerances, TruncationTolerances, VolumeTolerances
from jdcbct.physics.tabulate import beyond_panel_mm
from jdcbct.projection.coverage import determined, whole_slices

# These are in radii of the field of view.
_RIM_WIDTH = 0.05
_DETAIL_OUTSIDE = 0.1

_LENGTH_DEVIATIONS = 1.25  # the standard deviations by which the fitted length may be off


def check_truncation(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether so much lies outside the field of view that it may spoil the densities inside."""
    reconstruction = evidence.reconstruction
    error = truncation_error(reconstruction)
    if error <= TruncationTolerances.max_density_error:
        return
    if reconstruction.ct_red is None:
        yield Doubt(
            "truncation",
            f"truncation: the body is wider than the {2 * reconstruction.cleaned.coverage.radius:.0f} mm "
            f"field of view. Its outer part is fitted, and the densities inside may be off by {error:.1%} on "
            "average, and by more near the rim. Offset the panel, centre the object or give a planning CT",
        )
        return
    difference = _difference_from_ct(reconstruction, reconstruction.ct_red)
    if difference > TruncationTolerances.max_difference_from_ct:
        yield Doubt(
            "truncation",
            f"truncation: {difference:.0%} of the matter lies outside the field of view and is not as in the "
            f"planning CT, so densities may be off by {error:.1%} on average. It may be the couch, or the "
            "patient has changed or lies otherwise. Offset the panel",
        )


def truncation_error(reconstruction: Reconstructed) -> float:
    """The mean relative error of RED that the matter outside the view may leave, by an empirical formula.

    Air at the rim pins the image down, so the shading grows with the share of the rim that the body covers.
    It is an error in RED, and so counts more in lung. Coarse voxels hide it from the fit.
    """
    if not reconstruction.extent.truncated:
        return 0.0
    grid = reconstruction.whole_grid
    coverage = reconstruction.cleaned.coverage
    in_view = reconstruction.whole_in_view
    slices = whole_slices(in_view)[:, 0, 0]
    red = reconstruction.whole_red[slices]
    inside = np.where(in_view[slices], red, 0)
    is_matter = is_tissue(inside)
    if not is_matter.any():
        return 0.0
    past_rim_mm = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) - coverage.radius
    width_mm = max(_RIM_WIDTH * coverage.radius, grid.voxel_size[2])
    at_rim = (past_rim_mm > 0) & (past_rim_mm < width_mm)
    covered = np.minimum(red[:, at_rim] / typical_red(inside), 1).sum(1) / max(at_rim.sum(), 1)
    mean_covered = np.average(covered, weights=is_matter.sum((1, 2)))
    coarseness = max(ResidualTolerances.min_voxels_per_radius * grid.voxel_size[2] / coverage.radius, 1)
    return float(TruncationTolerances.error_of_covered_rim * mean_covered * sensitivity(inside) * coarseness)


def check_length(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the data leave in doubt how much of the body is lit past the rows, and no planning CT says."""
    reconstruction = evidence.reconstruction
    if reconstruction.ct_red is not None or not body_is_lit_past_rows(reconstruction):
        return
    residuals = evidence.residuals
    error = _LENGTH_DEVIATIONS * reconstruction.scatter_spread * residuals.density_error_of(residuals.scatter)
    if error > TruncationTolerances.max_density_error:
        yield Doubt(
            "length",
            "the beam lights more of the body than the stored rows show, and the data hardly tell how much. "
            f"Its scatter may put the densities off by {error:.1%}. Keep all the rows, or give a planning CT",
        )


def check_cone(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the result holds matter too far from the plane of the orbit for a circle to determine."""
    reconstruction = evidence.reconstruction
    coverage = reconstruction.cleaned.coverage
    grid = reconstruction.requested_grid
    reach_mm = coverage.source_to_axis * np.tan(np.deg2rad(ConeTolerances.max_angle_deg))
    is_far = np.abs(grid.coordinates(0) - coverage.source_z) > reach_mm
    if not is_far.any():
        return
    is_matter = determined(grid, coverage) & (reconstruction.requested_red > VolumeTolerances.matter_red)
    share = is_matter[is_far].sum() / max(is_matter.sum(), 1)
    low_mm = coverage.source_z - reach_mm
    high_mm = coverage.source_z + reach_mm
    if share > ConeTolerances.max_share:
        yield Doubt(
            "cone",
            f"the cone is wide: {share:.0%} of the object lies below z = {low_mm:.0f} mm or above z = "
            f"{high_mm:.0f} mm, over {ConeTolerances.max_angle_deg:g}° from the plane of the orbit. There, "
            "surfaces that face along the axis are smeared, and densities near them may be off by several "
            "percent. Bring the part of interest nearer to that plane",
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
    in_view = reconstruction.whole_in_view
    slices = whole_slices(in_view)
    outside = np.where(slices & ~in_view, reconstruction.whole_red - ct_red, 0)
    # The fit cannot see the outer part's detail, so only a broad difference counts.
    blur_mm = _DETAIL_OUTSIDE * reconstruction.cleaned.coverage.radius
    difference = np.abs(
        ndimage.gaussian_filter(outside, blur_mm / np.array(reconstruction.whole_grid.voxel_size))
    ).sum()
    return float(difference / (reconstruction.whole_red * slices).sum())
