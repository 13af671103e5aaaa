"""What each part of a phantom must read, when a beam and a curve turn its attenuation into RED.

A material that is not on the curve reads as the RED at which the curve attenuates this beam equally. The
phantom hardens the beam, differently on each ray, so that RED is found from the line integrals through the
whole cross-section. The section is modelled as discs in an ellipse, and is projected with parallel rays.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jdcbct.geometry.grid import centred
from jdcbct.jobs.qa.beam import DetectedBeam
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import Material, material
from jdcbct.simulate.ellipse import Ellipse

_VIEW_NORMALS = np.exp(1j * np.pi * np.arange(60) / 60)  # the direction across the rays of each view
_RAYS_PER_VIEW = 256
_ITERATIONS = 6
_BLUR_DIAMETERS = 1 / 12  # of the smallest insert; enough to stop ringing, and too little to reach its centre
_BLUR_WIDTHS = 0.01  # of the body, at most, so that its surface does not blur into the strips at the rim
_MOST_LINE_INTEGRAL = 600  # so that the transmission does not underflow to zero
_MEAN_CHORD_DIAMETERS = 0.8  # about π/4, the mean chord of a disc
_EXTRAPOLATED_RED = 100  # beyond the curve's last knot, so that no material falls off its end
_LIKE_WATER_RED = 0.015


class _ReadingScale(NamedTuple):
    """The relation between RED and attenuation relative to water, in the beam that leaves a water cylinder.

    Attributes:
        weights: The relative attenuation of a material is Σ weights(E) · μ(E).
        knots_relative, knots_red: The curve's knots, in relative attenuation and in RED.
    """

    weights: Float[np.ndarray, " _"]
    knots_relative: Float[np.ndarray, " _"]
    knots_red: Float[np.ndarray, " _"]

    def red_of(self, relative: Any) -> Any:
        return np.interp(relative, self.knots_relative, self.knots_red)

    def relative_of(self, red: Any) -> Any:
        return np.interp(red, self.knots_red, self.knots_relative)


def _reading_scale(curve: Curve, beam: DetectedBeam, diameter_mm: float) -> _ReadingScale:
    water_per_mm = material("water").attenuation_per_mm(beam.energy_kev)
    hardening = np.exp(-(water_per_mm - water_per_mm.min()) * _MEAN_CHORD_DIAMETERS * diameter_mm)
    weights = beam.spectrum_at(np.zeros(())) * hardening
    weights /= weights @ water_per_mm
    knots_red = np.array([*curve.red, curve.red[-1] + _EXTRAPOLATED_RED])
    knots_relative = curve.attenuation_per_mm(knots_red, beam.energy_kev) @ weights
    return _ReadingScale(weights, np.maximum.accumulate(knots_relative), knots_red)


def rough_reading(substance: Material, curve: Curve, beam: DetectedBeam, diameter_mm: float) -> float:
    """The RED that a thin rod of a material reads in a water cylinder of this diameter."""
    scale = _reading_scale(curve, beam, diameter_mm)
    return float(scale.red_of(substance.attenuation_per_mm(beam.energy_kev) @ scale.weights))


def likely_body(measured_red: float, curve: Curve, beam: DetectedBeam, diameter_mm: float) -> Material:
    """A stand-in for a body of unknown material.

    It is water if it reads so. Otherwise it is acrylic at the density that gives this reading, since a
    plastic hardens the beam less than a tissue that reads the same.
    """
    water = material("water")
    if abs(measured_red - rough_reading(water, curve, beam, diameter_mm)) < _LIKE_WATER_RED:
        return water
    scale = _reading_scale(curve, beam, diameter_mm)
    acrylic = material("acrylic")
    acrylic_relative = acrylic.attenuation_per_mm(beam.energy_kev) @ scale.weights
    return acrylic.at_density(acrylic.density * (scale.relative_of(measured_red) / acrylic_relative))


class SectionModel(NamedTuple):
    """A phantom's cross-section. Places are x + iy, in mm from the body's axis.

    Attributes:
        outline: The body's.
        center_mm: Where the body's axis lies, from the rotation axis.
        places_mm, diameters_mm: The inserts'.
        contents: The material of the body and then of each insert, or an RED for the curve's own matter.
    """

    outline: Ellipse
    center_mm: complex
    places_mm: Complex[np.ndarray, " _"]
    diameters_mm: Float[np.ndarray, " _"]
    contents: list[Material | float]


class Predictions(NamedTuple):
    """The RED that each part must read."""

    inserts: Float[np.ndarray, " _"]
    spots: Float[np.ndarray, " _"]
    rim: Float[np.ndarray, " _"]


def predict(
    curve: Curve,
    beam: DetectedBeam,
    model: SectionModel,
    spots_mm: Complex[np.ndarray, " spots"],
    rim_mm: Complex[np.ndarray, " rim"],
) -> Predictions:
    """The RED that is read at the centre of each insert, and at some places of the body.

    Each part is filled with the curve's matter of some RED. The line integrals that this lacks against the
    true materials are reconstructed by filtered backprojection, and added, until the two agree.

    Args:
        curve: The curve of the reconstruction.
        beam: Its beam.
        model: The phantom.
        spots_mm: The places at which the body is read among the inserts. Their mean fills the body.
        rim_mm: Further places, near its surface.
    """
    energy_kev = beam.energy_kev
    contents = model.contents
    pitch_mm = model.outline.longest_mm / _RAYS_PER_VIEW
    offsets_mm = centred(_RAYS_PER_VIEW, pitch_mm).astype(float)  # of the rays, from the body's centre

    chords_mm = _chords_mm(model, offsets_mm)
    from_axis_mm = (_VIEW_NORMALS.conj() * model.center_mm).real[:, None] + offsets_mm
    spectra = beam.spectrum_at(from_axis_mm)
    read_at_mm = np.concatenate([model.places_mm, spots_mm, rim_mm])
    blur_mm = np.min(_BLUR_DIAMETERS * model.diameters_mm, initial=_BLUR_WIDTHS * model.outline.longest_mm)
    fbp_weights = _fbp_weights(_distances_to_rays(read_at_mm, offsets_mm), max(blur_mm, pitch_mm), pitch_mm)

    def transmitted(parts_per_mm: Float[np.ndarray, "parts e"]) -> Float[np.ndarray, "views rays e"]:
        line_integrals = np.minimum(chords_mm @ parts_per_mm, _MOST_LINE_INTEGRAL)
        return spectra * np.exp(-line_integrals)

    true_per_mm = np.array([_attenuation_per_mm(content, curve, energy_kev) for content in contents])
    true_spectra = transmitted(true_per_mm)
    true_signal = true_spectra.sum(-1)
    water_per_mm = true_spectra @ material("water").attenuation_per_mm(energy_kev) / true_signal

    # The iteration works in attenuation relative to water, in which it is nearly linear.
    scale = _reading_scale(curve, beam, 2 * model.outline.radius_mm)
    parts = true_per_mm @ scale.weights
    splits = np.cumsum([len(model.places_mm), len(spots_mm)])
    for _ in range(_ITERATIONS):
        modelled_signal = transmitted(curve.attenuation_per_mm(scale.red_of(parts), energy_kev)).sum(-1)
        missing_water_mm = np.log(modelled_signal / true_signal) / water_per_mm
        at_inserts, at_spots, at_rim = np.split(np.tensordot(missing_water_mm, fbp_weights, 2), splits)
        inserts = parts[1:] + at_inserts
        spots = parts[0] + at_spots
        rim = parts[0] + at_rim
        parts = np.append(spots.mean(), inserts.clip(0))
    return Predictions(scale.red_of(inserts), scale.red_of(spots), scale.red_of(rim))


def _attenuation_per_mm(
    content: Material | float, curve: Curve, energy_kev: Float[np.ndarray, " e"]
) -> Float[Any, " e"]:
    if isinstance(content, Material):
        return content.attenuation_per_mm(energy_kev)
    return curve.attenuation_per_mm(content, energy_kev)


def _distances_to_rays(
    places_mm: Complex[np.ndarray, " places"], offsets_mm: Float[np.ndarray, " rays"]
) -> Float[np.ndarray, "views rays places"]:
    """The distance from each ray to each place. Both are given from the body's centre."""
    projected_mm = np.outer(_VIEW_NORMALS.conj(), places_mm).real
    return np.abs(projected_mm[:, None] - offsets_mm[:, None])


def _chords_mm(
    model: SectionModel, offsets_mm: Float[np.ndarray, " rays"]
) -> Float[np.ndarray, "views rays parts"]:
    """Each ray's length in the body, less what the inserts take, and then in each insert, √(D² − 4d²)."""
    distances_mm = _distances_to_rays(model.places_mm, offsets_mm)
    in_inserts_mm = np.sqrt(np.maximum(model.diameters_mm**2 - 4 * distances_mm**2, 0))
    in_body_mm = model.outline.chord_mm(_VIEW_NORMALS[:, None], offsets_mm) - in_inserts_mm.sum(-1)
    return np.concatenate([in_body_mm[..., None], in_inserts_mm], -1)


def _fbp_weights(
    distances_mm: Float[np.ndarray, "views rays places"], sigma_mm: float, pitch_mm: float
) -> Float[np.ndarray, "views rays places"]:
    """The weight of each ray in the filtered backprojection at each place.

    It is the ramp filter's kernel, blurred by a Gaussian: h(d) = 2 ∫ f exp(−2π²σ²f²) cos(2πfd) df, from
    zero to the Nyquist frequency.
    """
    frequencies = np.linspace(0, 0.5 / pitch_mm, 8 * _RAYS_PER_VIEW)
    frequency_step = frequencies[1]
    ramp = 2 * frequencies * np.exp(-2 * (np.pi * sigma_mm * frequencies) ** 2)
    tabulated_mm = np.linspace(0, _RAYS_PER_VIEW * pitch_mm, 8 * _RAYS_PER_VIEW)
    kernel = np.cos(2 * np.pi * np.outer(tabulated_mm, frequencies)) @ ramp * frequency_step
    angle_step = np.pi / len(_VIEW_NORMALS)
    return np.interp(distances_mm, tabulated_mm, kernel * pitch_mm * angle_step)
