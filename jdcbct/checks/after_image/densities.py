"""Whether the densities in the image are possible, and are those of the expected materials."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.image_doubts import doubts_about_volume
from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.tolerances import MaterialTolerances
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import Material


def check_volume(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the result's densities are possible at all."""
    yield from doubts_about_volume(evidence.reconstruction.requested_red)


def check_metal(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the image holds metal."""
    metal = evidence.reconstruction.curve.metal
    if evidence.reconstruction.has_metal and metal is not None:
        yield Doubt(
            "metal",
            f"metal was found and is read as {metal.name}; any other metal has the wrong density, and "
            "tissue near it may be streaked",
        )


def check_materials(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether the image has the densities of the attenuation curve's materials."""
    reconstruction = evidence.reconstruction
    curve = reconstruction.curve.with_metal() if reconstruction.has_metal else reconstruction.curve
    level_error = evidence.residuals.density_error_of_level
    yield from doubts_about_materials(evidence.uniform_red, curve, level_error)


def doubts_about_materials(
    uniform_red: Float[np.ndarray, " n"], curve: Curve, level_error: float
) -> list[Finding]:
    """Whether enough of the mass in uniform regions has the density of one of the curve's materials.

    Args:
        uniform_red: The RED of the voxels in those regions.
        curve: The attenuation curve.
        level_error: The share of the density that the additive level is worth.
    """
    if len(uniform_red) < MaterialTolerances.min_voxels:
        return [Skipped("materials", "too little of the image is even")]

    if _is_recognised(uniform_red, curve):
        return []

    materials = _materials_of_known_density(curve)
    known_red = np.array([material.red for material in materials])
    median_red = float(np.quantile(uniform_red, 0.5, weights=uniform_red, method="inverted_cdf"))
    nearest = materials[np.abs(np.log(median_red / known_red)).argmin()]
    error = median_red / nearest.red - 1
    if abs(error) < abs(level_error):
        return [Skipped("materials", "the additive level may have moved the densities by as much")]
    message = (
        f"the bulk of the image, at RED {median_red:.3f}, lies near none of the curve's materials: it is "
        f"{error:+.0%} from {nearest.name}. Likely the beam's spectrum is not the stated one, or a dark "
        "field or a background is missing: run `jdcbct commission`. If the object is of other materials, "
        "give them with --materials"
    )
    if abs(error) > MaterialTolerances.max_error_with_right_beam:
        return [Doubt("beam", message)]
    return [Doubt("materials", message)]


def densities_rule_out(evidence: ImageEvidence, factor: float) -> bool:
    """Whether the image has the densities of the curve's materials, and would not, times this `factor`."""
    uniform_red = evidence.uniform_red
    if len(uniform_red) < MaterialTolerances.min_voxels:
        return False
    curve = evidence.reconstruction.curve
    return _is_recognised(uniform_red, curve) and not _is_recognised(factor * uniform_red, curve)


def _materials_of_known_density(curve: Curve) -> list[Material]:
    """Lung has any density, so it vouches for none."""
    solids = [material for material in curve.materials if "lung" not in material.name.lower()]
    return solids or list(curve.materials)


def _is_recognised(uniform_red: Float[np.ndarray, " n"], curve: Curve) -> bool:
    known_red = np.array([material.red for material in _materials_of_known_density(curve)])
    from_nearest = np.abs(uniform_red[:, None] / known_red - 1).min(1)
    recognised = from_nearest < MaterialTolerances.max_density_error
    return bool(np.average(recognised, weights=uniform_red) >= MaterialTolerances.min_recognised_mass)
