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

_USUAL_MEAN_KEV = 58.0
_ENERGY_BINS = 100
_MALFORMED = (AttributeError, KeyError, TypeError, ValueError)


class Rays(eqx.Module):
    """The signal by energy, and the bowtie by a ray's signed distance from the rotation axis."""

    energy_kev: Float[np.ndarray, " e"]
    signal: Float[np.ndarray, " e"]
    bowtie_per_mm: Float[np.ndarray, " e"]
    distance_mm: Float[np.ndarray, " columns"]
    bowtie_mm: Float[np.ndarray, " columns"]

    def signal_at(self, distance_mm: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n e"]:
        """A full turn sees each line from both ends, unless a half fan's panel stops short."""
        ends = np.stack([distance_mm, -distance_mm])
        beyond = np.abs(ends - ends.clip(*self.distance_mm[[0, -1]]))
        thickness = np.interp(ends, self.distance_mm, self.bowtie_mm)
        thickness = np.average(thickness, 0, beyond == beyond.min(0))
        signal = self.signal * np.exp(-thickness[..., None] * self.bowtie_per_mm)
        return signal / signal.sum(-1, keepdims=True)


def _guessed_beam(result: Result) -> tuple[Beam, Doubt]:
    """A tungsten tube's, filtered to the mean energy that older files record."""
    try:
        mean_kev = float(np.clip(np.nan_to_num(float(result.settings["beam"]["mean_kev"])), 15, 150))
    except _MALFORMED:
        mean_kev = _USUAL_MEAN_KEV
    kvp = round(2.2 * mean_kev, -1)
    energy, photons = tube_spectrum(kvp)
    aluminium = material("Al").attenuation_per_mm(energy)
    mm = optimize.brentq(lambda mm: photons * np.exp(-aluminium * mm) @ (energy - mean_kev), 0, 200)
    message = (
        f"the result does not hold its beam, so the predictions assume {kvp:g} kVp with a mean of "
        f"{mean_kev:.0f} keV, an ideal panel and no bowtie; reconstruct it again for exact ones"
    )
    return Beam(energy, photons * np.exp(-aluminium * mm)), Doubt("qa-beam", message)


def _field_radius_mm(result: Result) -> float:
    seen = np.ones(result.grid.shape[1:], bool) if result.determined is None else result.determined.any(0)
    return float(
        np.hypot(result.grid.coordinates(1)[:, None], result.grid.coordinates(2))[seen].max(initial=1)
    )


def _grid_of(result: Result) -> AntiScatterGrid | None:
    try:
        return AntiScatterGrid(**{k: v for k, v in result.settings["panel"]["grid"].items() if k != "class"})
    except _MALFORMED:
        return None


def rays_of(result: Result) -> tuple[Rays, list[Doubt]]:
    beam, *doubts = _guessed_beam(result) if result.beam is None else (result.beam,)
    beam = behind_grid(beam, _grid_of(result))
    energy = beam.energy_kev
    weight = beam.photon_fraction * beam.signal_per_photon(energy) * (energy >= CUTOFF_KEV)
    signal, moment = (np.histogram(energy, _ENERGY_BINS, weights=w)[0] for w in (weight, weight * energy))
    energy = moment[signal > 0] / signal[signal > 0]
    # A result holds no geometry. The bowtie is thinnest on the axis, and ends with the field of view.
    bowtie_mm = np.zeros(2) if beam.bowtie_mm is None else beam.bowtie_mm
    columns = np.arange(len(bowtie_mm))
    columns = columns - columns[bowtie_mm <= bowtie_mm.min() + 0.02 * np.ptp(bowtie_mm)].mean()
    distance_mm = columns / max(np.abs(columns).max(), 1) * _field_radius_mm(result)
    bowtie_per_mm = material(beam.bowtie_material).attenuation_per_mm(energy)
    return Rays(energy, signal[signal > 0], bowtie_per_mm, distance_mm, bowtie_mm), doubts
