"""Signal that the model lacks or has too much of: glare, a grid, a larger beam, another spectrum, a level.

These faults look much alike in the image, and each sets off the tests of those after it. So only the first
that is found is named. Glare and a grid hide the other three, as the registry of codes says. Those three are
rival explanations of one excess of signal, so each of them gives way to the ones before it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct._util.nodes import NODES
from jdcbct.checks.after_image.densities import densities_rule_out
from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.model_fit import fine_voxel_mm
from jdcbct.checks.after_image.outside_view import body_is_lit_past_rows
from jdcbct.checks.after_image.residuals import PatternFit, Residuals, fit_in_open_beam
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubt_codes import hidden_by
from jdcbct.data.doubts import Doubt, Finding, Skipped, warned
from jdcbct.data.tolerances import (
    FieldTolerances,
    GlareTolerances,
    GridTolerances,
    LevelTolerances,
    SpectrumTolerances,
)

_GLARE_WIDTHS = (0.03, 0.06, 0.12, 0.24)  # the standard deviations that are tried, over the panel's width
_NO_OPEN_BEAM = "too little open beam is measured beside the object"


def check_glare_and_grid(evidence: ImageEvidence) -> Iterator[Finding]:
    """Both darken the open beam toward the object: glare as its blurred shadow, a grid as its scatter."""
    if not evidence.has_open_beam:
        yield Skipped("glare", _NO_OPEN_BEAM)
        yield Skipped("grid", _NO_OPEN_BEAM)
        return
    scatter = evidence.scatter_fit
    missing_scatter = -scatter.amount
    sigma_mm, glare = _best_glare(evidence)
    shaped_as_scatter = scatter.explained > max(glare.explained, GridTolerances.min_explained)
    shaped_as_glare = glare.explained > max(scatter.explained, GlareTolerances.min_explained)
    if shaped_as_scatter and missing_scatter > GridTolerances.min_missing_scatter:
        yield Doubt(
            "grid",
            f"the scatter beside the object is {min(missing_scatter, 1):.0%} below the model's: there is an "
            "anti-scatter grid or a collimator that the scan does not state, or wide glare, or the views "
            "were corrected for scatter already",
        )
    elif shaped_as_glare and glare.amount > _faintest_credible_glare(evidence):
        yield Doubt(
            "glare",
            f"the panel has glare that the scan does not state: some {glare.amount:.1%} of the signal or "
            f"more spreads over about {sigma_mm:.0f} mm, which blurs the image and lowers its densities. Run "
            "`jdcbct commission`, or state the glare",
        )


def check_cropped_rows(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether there is more scatter than a beam the size of the stored rows can give."""
    if _rows_look_cropped(evidence):
        yield Doubt(
            "field",
            "the rows were likely cropped from a larger beam: the body goes on past them, and there is "
            "more scatter than a beam of their size can give. State the beam's size as geometry/field_mm "
            "(`jdcbct convert --field`); if the rows are whole, check the dark field",
        )
    elif _may_be_cropped(evidence) and _panel_is_short(evidence) and _obstacle_to_mean_scatter(evidence):
        yield Skipped("field", "the beam is taken to end at the stored rows, and nothing can confirm it")


def check_spectrum(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the scatter beside the object is as strong as predicted.

    The image absorbs a wrong spectrum almost wholly, as a wrong density, so the misfit stays small. But
    scatter goes with the true density, and beside the object it is measured directly.
    """
    obstacle = _obstacle_to_mean_scatter(evidence)
    if obstacle is not None:
        yield Skipped("spectrum", obstacle)
        return
    excess = _scatter_excess(evidence)
    if abs(excess) > SpectrumTolerances.max_scatter_difference:
        yield Skipped("spectrum", "the open beam is further from the model's than a spectrum can put it")
    elif _is_drift(evidence, excess):
        yield Skipped("spectrum", "a small level or the tube's drift has changed the open beam")
    elif _spectrum_looks_wrong(evidence) and not _rows_look_cropped(evidence):
        side = "above" if excess > 0 else "below"
        quality = "harder" if excess > 0 else "softer"
        yield Doubt(
            "spectrum",
            f"the scatter beside the object is {abs(excess):.0%} {side} the model's; the spectrum is likely "
            f"{quality} than stated, and RED off by about as much. Check the voltage and the "
            f"filters{_hint_at_cropping(evidence)}, or run `jdcbct commission`",
        )


def check_level(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the additive level that was removed is large enough to mean a wrong dark field."""
    if not _level_is_large(evidence) or _rows_look_cropped(evidence) or _spectrum_looks_wrong(evidence):
        return
    level = _relative_level(evidence.reconstruction)
    fault = "missing or too low" if level > 0 else "too high"
    if abs(evidence.residuals.density_error_of_level) < LevelTolerances.overwhelming_density_error:
        caveat = "not exactly"
    else:
        caveat = "it outweighs the darkest rays, so RED may be far off"
    yield Doubt(
        "level",
        f"the dark field is {fault}: an additive level of {level:+.2%} of the open beam was removed, but "
        f"{caveat}. Check the dark field{_hint_at_cropping(evidence)}. If it is right, run `jdcbct "
        "commission`: a wrong beam also looks like this",
    )


def _coarseness(reconstruction: Reconstructed) -> float:
    """The factor by which voxels that are coarse for the object multiply the model's own errors."""
    return max(1.0, reconstruction.domain.voxel_size[2] / fine_voxel_mm(reconstruction)) ** 2


def _best_glare(evidence: ImageEvidence) -> tuple[float, PatternFit]:
    """The width in mm of the glare that explains the open beam best, and its fit."""
    residuals = evidence.residuals
    fits = {}
    for width in _GLARE_WIDTHS:
        sigma_mm = width * residuals.geometry.panel_size[1]
        fits[sigma_mm] = fit_in_open_beam(residuals, evidence.open_beam, _glare_pattern(residuals, sigma_mm))
    best_sigma_mm = max(fits, key=lambda sigma_mm: fits[sigma_mm].explained)
    return best_sigma_mm, fits[best_sigma_mm]


def _glare_pattern(residuals: Residuals, sigma_mm: float) -> Float[np.ndarray, "views r c"]:
    """What a glare of the whole signal would add to each node, as a share of the open beam.

    With G the Gaussian blur, F the open beam and t the signal over it, that is (G(tF) − t G(F)) / F.
    """
    sigma_nodes = np.minimum(sigma_mm / residuals.node_mm, NODES[0])

    def blurred(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image * residuals.lit, sigma_nodes, mode="nearest", axes=(-2, -1))

    glare_in_view = blurred(residuals.signal * residuals.open_signal)
    glare_in_flat = blurred(residuals.open_signal)
    return residuals.lit * (glare_in_view - glare_in_flat * residuals.signal) / residuals.open_signal


def _faintest_credible_glare(evidence: ImageEvidence) -> float:
    """Coarse voxels, a large level or a far wrong beam leave what can pass for a faint glare."""
    faintest = GlareTolerances.min_fraction * _coarseness(evidence.reconstruction)
    found_in_image = warned(evidence.findings)
    if "beam" in found_in_image or "materials" in found_in_image:
        faintest *= GlareTolerances.wrong_beam_factor
    return max(faintest, GlareTolerances.min_fraction_of_level * float(evidence.residuals.level.min()))


def _obstacle_to_mean_scatter(evidence: ImageEvidence) -> str | None:
    """Why the mean scatter beside the object cannot be compared with the model's, if it cannot."""
    reconstruction = evidence.reconstruction
    if not evidence.has_open_beam:
        return _NO_OPEN_BEAM
    if reconstruction.extent.truncated or body_is_lit_past_rows(reconstruction):
        return "matter outside the field of view is a guess, and so is its scatter"
    if reconstruction.tube_moved:
        return "the tube's output was measured from the open beam, and must be known"
    return None


def _scatter_excess(evidence: ImageEvidence) -> float:
    """Measured over predicted scatter beside the object, less one; zero unless the difference is credible."""
    if _obstacle_to_mean_scatter(evidence) or hidden_by("spectrum", evidence.raised_codes):
        return 0.0
    reconstruction = evidence.reconstruction
    residuals = evidence.residuals
    # The fitted level is put back, since it may itself come from the spectrum.
    in_flat = reconstruction.level_in_flat / residuals.open_signal
    signal = (residuals.signal + residuals.level) / (1 + in_flat)
    predicted = residuals.scatter[evidence.open_beam].mean(dtype=float)
    difference = (signal - 1)[evidence.open_beam].mean(dtype=float) - predicted
    level = np.broadcast_to(residuals.level, signal.shape)[evidence.open_beam].mean(dtype=float)
    if abs(difference - level) < SpectrumTolerances.level_error * abs(level):
        return 0.0

    model_error = _scatter_model_error(evidence, difference) * predicted
    flat_counts = np.sum(reconstruction.open_signal) * evidence.open_beam.mean()
    flat_noise = np.sqrt(reconstruction.cleaned.inspection.noise_gain / flat_counts)
    least_difference = max(
        model_error, SpectrumTolerances.min_significance * flat_noise, SpectrumTolerances.min_difference
    )
    if predicted > 0 and abs(difference) > least_difference:
        return float(difference / predicted)
    return 0.0


def _scatter_model_error(evidence: ImageEvidence, difference: float) -> float:
    """The share by which the mean scatter beside the object may be missed in a sound scan."""
    reconstruction = evidence.reconstruction
    error = SpectrumTolerances.scatter_model_error * _coarseness(reconstruction)
    if difference > 0 or not reconstruction.extent.long:
        return error
    geometry = evidence.scan.geometry
    return error + SpectrumTolerances.overhang_error_mm / (geometry.panel_size[0] * geometry.scale_at_axis)


def _is_drift(evidence: ImageEvidence, excess: float) -> bool:
    """Whether an excess in the open beam has neither the shape of scatter nor a spectrum's effect on RED."""
    by_shape = evidence.scatter_fit.amount
    is_even = abs(by_shape) < abs(by_shape - excess)
    return is_even and densities_rule_out(evidence, 1 + excess)


def _spectrum_looks_wrong(evidence: ImageEvidence) -> bool:
    """Whether a spectrum can explain the excess of scatter, and would do more harm than the level."""
    level_error = abs(evidence.residuals.density_error_of_level)
    return level_error < abs(_scatter_excess(evidence)) <= SpectrumTolerances.max_scatter_difference


def _relative_level(reconstruction: Reconstructed) -> float:
    """The additive level over the brightest open beam."""
    return float(reconstruction.additive_level / reconstruction.open_signal.max())


def _level_is_large(evidence: ImageEvidence) -> bool:
    level = abs(_relative_level(evidence.reconstruction))
    if level > LevelTolerances.max_level:
        return True
    if evidence.scan.commissioned or level < LevelTolerances.usual_drift:
        return False  # a level drifts, and that is no fault
    return abs(evidence.residuals.density_error_of_level) > LevelTolerances.max_density_error


def _may_be_cropped(evidence: ImageEvidence) -> bool:
    """Whether the body goes on past rows of which neither the scan nor an earlier warning says anything."""
    already_warned = "field" in warned(evidence.reconstruction.findings)
    return evidence.reconstruction.extent.long and evidence.scan.field_mm is None and not already_warned


def _panel_is_short(evidence: ImageEvidence) -> bool:
    height_mm, width_mm = evidence.scan.geometry.panel_size
    return height_mm < FieldTolerances.min_aspect_ratio * width_mm


def _rows_look_cropped(evidence: ImageEvidence) -> bool:
    """Scatter from a beam past the rows shows in the open beam's mean or shape, or passes for a level."""
    if not (_may_be_cropped(evidence) and _panel_is_short(evidence)):
        return False
    fit = evidence.scatter_fit
    in_mean = _scatter_excess(evidence) > 0
    in_shape = (
        fit.amount > FieldTolerances.min_extra_scatter and fit.explained > FieldTolerances.min_explained
    )
    in_level = _level_is_large(evidence) and _relative_level(evidence.reconstruction) > 0
    return in_mean or in_shape or in_level


def _hint_at_cropping(evidence: ImageEvidence) -> str:
    return ", and that no rows were cropped from a larger beam" if _may_be_cropped(evidence) else ""
