"""The beam that a result was made with, as far as its file tells."""

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import optimize

from jdcbct.data.beam import Beam
from jdcbct.data.doubts import Doubt
from jdcbct.data.result import Result
from jdcbct.data.scan import AntiScatterGrid
from jdcbct.physics.lookup import CUTOFF_KEV
from jdcbct.physics.materials import material
from jdcbct.physics.spectrum import tube_spectrum
from jdcbct.physics.tabulate import behind_grid

_ENERGY_BINS = 100
_THINNEST_BOWTIE_SHARE = 0.02  # of the range of thicknesses; columns this near the least count as the axis

# These serve a result that does not hold its beam.
_USUAL_MEAN_KEV = 58.0
_MEAN_RANGE_KEV = (15, 150)
_KVP_PER_MEAN_KEV = 2.2  # of a tungsten tube with usual filters
_THICKEST_FILTER_MM = 200

_MALFORMED_SETTINGS = (AttributeError, KeyError, TypeError, ValueError)


class DetectedBeam(eqx.Module):
    """The beam as the panel detects it, in few enough energies for a quick prediction.

    Attributes:
        energy_kev: The mean energy of each bin.
        signal: The panel's signal in each bin, without the bowtie and in any scale.
        bowtie_per_mm: The bowtie's attenuation coefficient in each bin.
        distance_mm: The signed distance from the rotation axis of each column's ray.
        bowtie_mm: The bowtie's thickness on each of those rays.
    """

    energy_kev: Float[np.ndarray, " e"]
    signal: Float[np.ndarray, " e"]
    bowtie_per_mm: Float[np.ndarray, " e"]
    distance_mm: Float[np.ndarray, " columns"]
    bowtie_mm: Float[np.ndarray, " columns"]

    def spectrum_at(self, distance_mm: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n e"]:
        """The share of the signal in each bin, on lines at these distances from the rotation axis.

        A full turn measures each line from both ends, so the bowtie's two thicknesses are averaged. A half
        fan's panel reaches only one of the two rays, and then that one counts alone.
        """
        both_ways_mm = np.stack([distance_mm, -distance_mm])
        on_panel_mm = both_ways_mm.clip(self.distance_mm[0], self.distance_mm[-1])
        past_panel_mm = np.abs(both_ways_mm - on_panel_mm)
        is_measured = past_panel_mm == past_panel_mm.min(0)
        thicknesses_mm = np.interp(both_ways_mm, self.distance_mm, self.bowtie_mm)
        thickness_mm = np.average(thicknesses_mm, axis=0, weights=is_measured)
        signal = self.signal * np.exp(-thickness_mm[..., None] * self.bowtie_per_mm)
        return signal / signal.sum(-1, keepdims=True)


def detected_beam_of(result: Result) -> tuple[DetectedBeam, list[Doubt]]:
    """The result's beam. If its file does not hold one, a beam is assumed, and a doubt says so."""
    if result.beam is None:
        beam, doubt = _assumed_beam(result)
        doubts = [doubt]
    else:
        beam = result.beam
        doubts = []
    beam = behind_grid(beam, _anti_scatter_grid_of(result))
    energy_kev, signal = _binned_signal(beam)
    bowtie_mm = np.zeros(2) if beam.bowtie_mm is None else beam.bowtie_mm
    detected = DetectedBeam(
        energy_kev=energy_kev,
        signal=signal,
        bowtie_per_mm=material(beam.bowtie_material).attenuation_per_mm(energy_kev),
        distance_mm=_ray_distances_mm(bowtie_mm, _field_radius_mm(result)),
        bowtie_mm=bowtie_mm,
    )
    return detected, doubts


def _binned_signal(beam: Beam) -> tuple[Float[np.ndarray, " e"], Float[np.ndarray, " e"]]:
    """The mean energy and the signal of each bin that has any."""
    energy_kev = beam.energy_kev
    signal = beam.photon_fraction * beam.signal_per_photon(energy_kev)
    signal = np.where(energy_kev >= CUTOFF_KEV, signal, 0)
    bin_signal, _ = np.histogram(energy_kev, _ENERGY_BINS, weights=signal)
    bin_moment, _ = np.histogram(energy_kev, _ENERGY_BINS, weights=signal * energy_kev)
    filled = bin_signal > 0
    return bin_moment[filled] / bin_signal[filled], bin_signal[filled]


def _ray_distances_mm(
    bowtie_mm: Float[np.ndarray, " columns"], field_radius_mm: float
) -> Float[np.ndarray, " columns"]:
    """A result holds no geometry, but a bowtie is thinnest on the axis and ends with the field of view."""
    columns = np.arange(len(bowtie_mm))
    is_thinnest = bowtie_mm <= bowtie_mm.min() + _THINNEST_BOWTIE_SHARE * np.ptp(bowtie_mm)
    from_axis = columns - columns[is_thinnest].mean()
    return from_axis / max(np.abs(from_axis).max(), 1) * field_radius_mm


def _field_radius_mm(result: Result) -> float:
    """The distance from the rotation axis of the furthest voxel that the scan determines."""
    radii_mm = np.hypot(result.grid.coordinates(1)[:, None], result.grid.coordinates(2))
    if result.determined is not None:
        radii_mm = radii_mm[result.determined.any(0)]
    return float(radii_mm.max(initial=1))


def _anti_scatter_grid_of(result: Result) -> AntiScatterGrid | None:
    try:
        recorded = result.settings["panel"]["grid"]
        return AntiScatterGrid(**{name: value for name, value in recorded.items() if name != "class"})
    except _MALFORMED_SETTINGS:
        return None


def _recorded_mean_kev(result: Result) -> float:
    try:
        mean_kev = float(result.settings["beam"]["mean_kev"])
    except _MALFORMED_SETTINGS:
        return _USUAL_MEAN_KEV
    return float(np.clip(np.nan_to_num(mean_kev), *_MEAN_RANGE_KEV))


def _assumed_beam(result: Result) -> tuple[Beam, Doubt]:
    """A tungsten tube's beam, filtered by aluminium to the mean energy that the result records."""
    mean_kev = _recorded_mean_kev(result)
    kvp = round(_KVP_PER_MEAN_KEV * mean_kev, -1)
    energy_kev, unfiltered = tube_spectrum(kvp)
    aluminium_per_mm = material("Al").attenuation_per_mm(energy_kev)

    def photons_behind(filter_mm: float) -> Float[np.ndarray, " e"]:
        return unfiltered * np.exp(-aluminium_per_mm * filter_mm)

    def excess_energy(filter_mm: float) -> float:
        return float(photons_behind(filter_mm) @ (energy_kev - mean_kev))

    filter_mm = optimize.brentq(excess_energy, 0, _THICKEST_FILTER_MM)
    message = (
        f"the result does not hold its beam, so the predictions assume {kvp:g} kVp with a mean of "
        f"{mean_kev:.0f} keV, an ideal panel and no bowtie; reconstruct it again for exact ones"
    )
    return Beam(energy_kev, photons_behind(filter_mm)), Doubt("qa-beam", message)
