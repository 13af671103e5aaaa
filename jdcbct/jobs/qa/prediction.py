"""What each part of a phantom must read, when a beam and a curve turn its attenuation into RED.

Matter that is not on the curve reads as the curve's matter that attenuates this beam alike. The phantom
hardens the beam, differently on each ray, so the match is made on the line integrals of its whole section.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jdcbct.geometry.grid import centred
from jdcbct.jobs.qa.conditions import Rays
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import Material, material

_DIRECTIONS = np.exp(1j * np.pi * np.arange(60) / 60)
_RAYS = 256
_ITERATIONS = 6
_LIKE_WATER_RED = 0.015


def _scale(curve: Curve, rays: Rays, diameter_mm: float) -> tuple[Any, Any, Any]:
    """Weights from μ(E) to attenuation relative to water, in the body; then the knots in that and in RED."""
    water = material("water").attenuation_per_mm(rays.energy_kev)
    weight = rays.signal_at(np.zeros(())) * np.exp(-(water - water.min()) * 0.8 * diameter_mm)
    weight /= weight @ water
    red = np.array([*curve.red, curve.red[-1] + 100])
    return weight, np.maximum.accumulate(curve.attenuation_per_mm(red, rays.energy_kev) @ weight), red


def rough_reading(substance: Material, curve: Curve, rays: Rays, diameter_mm: float) -> float:
    """For a thin rod in a water cylinder."""
    weight, relative, red = _scale(curve, rays, diameter_mm)
    return float(np.interp(substance.attenuation_per_mm(rays.energy_kev) @ weight, relative, red))


def likely_body(measured: float, curve: Curve, rays: Rays, diameter_mm: float) -> Material:
    """Water if it reads so, or else a plastic, which hardens the beam less than tissue of that reading."""
    water, plastic = material("water"), material("acrylic")
    if abs(measured - rough_reading(water, curve, rays, diameter_mm)) < _LIKE_WATER_RED:
        return water
    weight, relative, red = _scale(curve, rays, diameter_mm)
    share = np.interp(measured, red, relative) / (plastic.attenuation_per_mm(rays.energy_kev) @ weight)
    return plastic.at_density(plastic.density * share)


def predict(
    curve: Curve,
    rays: Rays,
    matter: list[Material | float],
    centers_mm: Complex[np.ndarray, " discs"],
    diameters_mm: Float[np.ndarray, " discs"],
    spots_mm: Complex[np.ndarray, " spots"],
) -> tuple[Float[np.ndarray, " inserts"], Float[np.ndarray, " spots"]]:
    """The RED at the centre of each insert, and at some spots of the body.

    The first disc is the body, and places are from the rotation axis. A number in `matter` stands for the
    curve's own matter of that RED.
    """
    energy, pitch_mm = rays.energy_kev, diameters_mm[0] / _RAYS
    offsets = centred(_RAYS, pitch_mm).astype(float)

    def from_rays(places_mm: Any) -> Float[np.ndarray, "directions rays places"]:
        return np.outer(_DIRECTIONS.conj(), places_mm - centers_mm[0]).real[:, None] - offsets[:, None]

    chords_mm = np.sqrt(np.maximum(diameters_mm**2 - 4 * from_rays(centers_mm) ** 2, 0))
    chords_mm[..., 0] -= chords_mm[..., 1:].sum(-1)
    emitted = rays.signal_at((_DIRECTIONS.conj() * centers_mm[0]).real[:, None] + offsets)

    def passed(mu_per_mm: Any) -> Float[np.ndarray, "directions rays e"]:
        return emitted * np.exp(-np.minimum(chords_mm @ mu_per_mm, 600))

    # Filtered back projection at a few points: the ramp's kernel, blurred by a Gaussian.
    sigma_mm, frequency = max(diameters_mm.min() / 12, pitch_mm), np.linspace(0, 0.5 / pitch_mm, 8 * _RAYS)
    apart_mm = np.linspace(0, diameters_mm[0], 2 * _RAYS)
    ramp = 2 * frequency * np.exp(-2 * (np.pi * sigma_mm * frequency) ** 2) * frequency[1]
    kernel = np.cos(2 * np.pi * np.outer(apart_mm, frequency)) @ ramp * pitch_mm * np.pi / len(_DIRECTIONS)
    back = np.interp(np.abs(from_rays(np.append(centers_mm[1:], spots_mm))), apart_mm, kernel)

    true_per_mm = np.array(
        [
            m.attenuation_per_mm(energy) if isinstance(m, Material) else curve.attenuation_per_mm(m, energy)
            for m in matter
        ]
    )
    signal = passed(true_per_mm)
    water_per_mm = signal @ material("water").attenuation_per_mm(energy) / signal.sum(-1)
    weight, relative, red = _scale(curve, rays, diameters_mm[0])
    values = true_per_mm @ weight
    for _ in range(_ITERATIONS):
        modelled = passed(curve.attenuation_per_mm(np.interp(values, relative, red), energy))
        missing_water_mm = np.log(modelled.sum(-1) / signal.sum(-1)) / water_per_mm
        inserts, spots = np.split(np.tensordot(missing_water_mm, back, 2), [len(matter) - 1])
        inserts, spots = inserts + values[1:], spots + values[0]
        values = np.append(spots.mean(), inserts.clip(0))
    return np.interp(inserts, relative, red), np.interp(spots, relative, red)
