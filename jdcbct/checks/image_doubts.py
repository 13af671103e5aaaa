"""What looks wrong in a reconstructed volume itself."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt, Finding, Skipped, warned
from jdcbct.data.result import Result
from jdcbct.physics.curve import Curve

_MOST_VOXELS = 2e6
_NEAR = 0.035  # the share by which matter may read off a material
_FAR = 0.25  # unstated scatter and glare do less than this
_BULK = 0.25  # the share of the even matter that must lie near the materials


def _even_matter(red: np.ndarray, seen: np.ndarray) -> Float[np.ndarray, " n"]:
    """The RED of voxels inside a solid, away from edges, and with less noise."""
    step = max(1, min(int(red.size / _MOST_VOXELS), len(red)))
    slices = np.arange(step // 2, len(red), step)
    image = ndimage.uniform_filter(red[slices], (1, 3, 3))
    even = ndimage.morphological_gradient(image, (1, 3, 3)) < 0.1 * image
    for side in (-1, 1):
        even &= red.take(slices + side, 0, mode="clip") > 0.7 * image
    return image[seen[slices] & even & (image > 0.1)]


def doubts_about_materials(
    red: Float[np.ndarray, "z y x"], seen: Bool[np.ndarray, "z y x"], curve: Curve, level_cost: float
) -> list[Finding]:
    """Whether the bulk of the matter, by mass, has the density of one of the curve's materials.

    `level_cost` is the share of the density that the additive level is worth.
    """
    if len(matter := _even_matter(red, seen)) < 50:
        return [Skipped("materials", "too little of the image is even")]
    # Lung has any density, so it vouches for none.
    materials = [m for m in curve.materials if "lung" not in m.name.lower()] or curve.materials
    known = np.array([m.red for m in materials])
    if np.average(np.abs(matter[:, None] / known - 1).min(1) < _NEAR, weights=matter) >= _BULK:
        return []
    bulk = float(np.quantile(matter, 0.5, weights=matter, method="inverted_cdf"))
    nearest = materials[np.abs(np.log(bulk / known)).argmin()]
    off = bulk / nearest.red - 1
    if abs(off) < abs(level_cost):
        return [Skipped("materials", "the additive level may have moved the densities by as much")]
    message = (
        f"the bulk of the image, at RED {bulk:.3f}, lies near none of the curve's materials: it is "
        f"{off:+.0%} from {nearest.name}. Likely the beam's spectrum is not the stated one, or a dark field "
        "or a background is missing: run `jdcbct commission`. If the object is of other materials, give "
        "them with --materials"
    )
    return [Doubt("beam" if abs(off) > _FAR else "materials", message)]


def doubts_about_volume(red: Float[np.ndarray, "z y x"]) -> Iterator[Doubt]:
    if not np.isfinite(red).all():
        yield Doubt("not-finite", "the volume holds NaN or infinite values; reconstruct it again")
    elif red.max() < 0.05:
        yield Doubt("empty", "the volume is nearly empty; check the flat field and the distances' unit")
    elif (dense := np.count_nonzero(red > 8)) > 0.01 * np.count_nonzero(red > 0.2):
        message = f"{dense} voxels are denser than steel; check the spectrum and that lengths are in mm"
        yield Doubt("too-dense", message)


def result_doubts(result: Result) -> list[Doubt]:
    """Its stored warnings, and what its volume shows, in case the file is older or was edited."""
    stored = result.status.warnings
    return [*stored, *(each for each in doubts_about_volume(result.red) if each.code not in warned(stored))]
