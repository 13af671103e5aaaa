"""A curve's cross-sections as device tables."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.integrate import cumulative_trapezoid

from jdcbct._util.fusion import dot, materialise, take
from jdcbct.physics.curve import Curve
from jdcbct.physics.interference import molecular_per_mm
from jdcbct.physics.lookup import (
    ENERGIES_KEV,
    HC_KEV_ANGSTROM,
    MOMENTA,
    at_energies,
    klein_nishina,
    piecewise,
    thomson,
)
from jdcbct.physics.materials import Material, material

DEFLECTION_ENERGIES = 128
DEFLECTION_QUANTILES = 129
_CHANNEL_TOLERANCE = 0.005  # the relative RMS error over the spectrum that any knot's attenuation may have
_FORM_FACTORS = 2  # the terms in which the single scatter's form factors are held
_MOST_MOMENTUM = 4  # in 1/Å; scatter with a larger momentum transfer seldom reaches a panel
_DEFLECTION_ANGLES = 400


class Matter(eqx.Module):
    """Everything about matter as a function of RED, tabulated at the curve's knots.

    Attenuation is factored as μ(RED, E) = Σ channel(RED) · basis(E), so a few projections serve all
    energies. Basis 0 is water's μ, and the others vanish at the beam's reference energy: channel 0 is
    attenuation relative to water there. The first axis of each scatter table holds Compton, then Rayleigh.

    Attributes:
        red: The RED of each knot.
        channel_values: Each channel at each knot.
        basis_per_mm: Each channel's function of energy.
        scatter_per_mm: The coefficient of each kind of scatter.
        form_per_mm: What multiplies the Klein-Nishina or Thomson factor, by momentum transfer.
        form_values: With `form_basis`, `form_per_mm` as a sum of two products, for the fast single scatter.
        form_basis: The factors of those products that depend on the momentum transfer.
        deflection: The quantiles of sin(θ/2), from which the Monte Carlo draws.
    """

    red: Float[Any, " knots"]
    channel_values: Float[Any, "channels knots"]
    basis_per_mm: Float[Any, "channels energies"]
    scatter_per_mm: Float[Any, "2 knots energies"]
    form_per_mm: Float[Any, "2 knots momenta"]
    form_values: Float[Any, "2 2 knots"]
    form_basis: Float[Any, "2 2 momenta"]
    deflection: Float[Any, "2 knots coarse_energies quantiles"]

    def channels(self, red: Float[Any, "*n"]) -> Float[Array, "channels *n"]:
        """The factors of attenuation that depend on RED, each piecewise linear in it."""
        return jnp.stack([piecewise(red, self.red, values) for values in self.channel_values])

    def basis_at(self, energy_kev: Float[Any, " e"]) -> Float[Array, "channels e"]:
        """The factors that depend on energy, per mm."""
        return at_energies(self.basis_per_mm, energy_kev)

    def attenuation_per_mm(self, red: Float[Any, "*n"], energy_index: Int[Array, "*n"]) -> Float[Array, "*n"]:
        """Equation 1, μ(RED, E) = Σ channel(RED) · basis(E), for one of `ENERGIES_KEV` at each point."""
        return dot(self.channels(red), take(self.basis_per_mm, energy_index, 1))

    def segment_of(self, red: Float[Any, "*n"]) -> Int[Array, "*n"]:
        """The curve's segment that holds each RED. A knot belongs to the segment above."""
        segment = jnp.zeros(red.shape, jnp.int32)
        for knot in self.red[1:-1]:
            segment = segment + (red >= knot).astype(jnp.int32)
        return segment

    def segment_slopes(self) -> Float[Array, "channels segments"]:
        """The derivative of each channel in RED, on each segment of the curve."""
        return materialise(jnp.diff(self.channel_values) / jnp.diff(self.red))

    def slopes_at(self, red: Float[Any, "*n"]) -> list[Float[Array, "*n"]]:
        """The derivative of each channel in RED, at each of these values."""
        segment = self.segment_of(red)
        by_channel = []
        for slopes in self.segment_slopes():
            terms = [jnp.where(segment == k, slope, 0) for k, slope in enumerate(slopes)]
            by_channel.append(functools.reduce(jnp.add, terms))
        return by_channel

    def relative_attenuation(self, red: Float[Any, "*n"]) -> Float[Array, "*n"]:
        """The attenuation relative to water's at the beam's reference energy, which is channel 0."""
        return piecewise(red, self.red, self.channel_values[0])

    def red_from(self, relative_attenuation: Float[Any, "*n"]) -> Float[Array, "*n"]:
        """The RED that has this attenuation: the inverse of `relative_attenuation`."""
        return piecewise(relative_attenuation, self.channel_values[0], self.red)


class _Factors(NamedTuple):
    """A table by knot, approximated as `values.T @ basis`."""

    values: Float[np.ndarray, "terms knots"]
    basis: Float[np.ndarray, "terms n"]


def _factor(
    table: np.ndarray, first_values: np.ndarray, first_basis: np.ndarray, weight: np.ndarray, terms: int
) -> _Factors:
    """Approximate `table` by a given first term and further ones, in weighted least squares.

    The table's first knot is vacuum, where all values are zero. `first_values` are those of the other knots.
    """
    remainder = table[1:] - np.outer(first_values, first_basis)
    # Each knot is scaled to a norm of one, so that light matter is fitted as well as dense matter.
    norm = np.maximum(np.linalg.norm(table[1:] * weight, axis=1), 1e-30)[:, None]
    singular_vectors = np.linalg.svd(remainder * weight / norm, full_matrices=False).U
    directions = singular_vectors[:, : terms - 1]
    further_values = directions * norm
    scale = np.abs(further_values).max(0)
    further_basis = (directions * scale).T @ (remainder / norm)
    values = np.vstack([first_values, (further_values / scale).T])
    return _Factors(values=np.pad(values, ((0, 0), (1, 0))), basis=np.vstack([first_basis, further_basis]))


def _attenuation_factors(
    curve: Curve, energy_kev: np.ndarray, signal: np.ndarray, channels: int
) -> tuple[_Factors, float]:
    """The channels' values and basis, and the worst knot's relative RMS error over the spectrum."""
    water = material("water")
    table = curve.at_knots("attenuation_per_mm", ENERGIES_KEV)
    reference_kev = energy_kev @ signal / signal.sum()
    relative = curve.at_knots("attenuation_per_mm", reference_kev) / water.attenuation_per_mm(reference_kev)
    nearest = np.minimum(np.searchsorted(ENERGIES_KEV, energy_kev), len(ENERGIES_KEV) - 1)
    weight = np.sqrt(np.bincount(nearest, signal, len(ENERGIES_KEV)))
    factors = _factor(table, relative[1:], water.attenuation_per_mm(ENERGIES_KEV), weight, channels)
    error = (factors.values.T @ factors.basis - table)[1:]
    relative_error = np.linalg.norm(error * weight, axis=1) / np.linalg.norm(table[1:] * weight, axis=1)
    return factors, float(relative_error.max())


def channels_needed(curve: Curve, energy_kev: np.ndarray, signal: np.ndarray) -> int:
    """The fewest channels that hold the curve: two for tissues, more with an absorption edge in the beam."""
    for channels in range(2, len(curve.red)):
        _, error = _attenuation_factors(curve, energy_kev, signal, channels)
        if error < _CHANNEL_TOLERANCE:
            return channels
    return len(curve.red)  # with this many the factoring is exact


def tabulate_matter(
    curve: Curve, energy_kev: np.ndarray, signal: np.ndarray, channels: int, coherent_scatter: str
) -> Matter:
    """The tables of a curve for one beam.

    Args:
        curve: The matter that each RED stands for.
        energy_kev: The energies of the beam's bins, in keV.
        signal: What each bin adds to the image. The channels are most exact where this is largest.
        channels: The number of channels, as from `channels_needed`.
        coherent_scatter: "molecular" or "free-atom".
    """
    attenuation, _ = _attenuation_factors(curve, energy_kev, signal, channels)
    tables = {"red": curve.red, "channel_values": attenuation.values, "basis_per_mm": attenuation.basis}
    tables |= _scatter_tables(curve, coherent_scatter)
    return Matter(**{name: np.asarray(table, np.float32) for name, table in tables.items()})


@functools.lru_cache(8)
def _scatter_tables(curve: Curve, coherent_scatter: str) -> dict[str, np.ndarray]:
    """The fields of `Matter` that describe scatter. They do not depend on the beam."""
    rayleigh_form_of = molecular_per_mm if coherent_scatter == "molecular" else Material.coherent_per_mm
    weight = np.where(MOMENTA < _MOST_MOMENTUM, np.sqrt(MOMENTA), 0)  # by solid angle
    forms = []
    factors = []
    for form_of in (Material.incoherent_per_mm, rayleigh_form_of):
        by_material = [form_of(matter, MOMENTA) for matter in curve.materials]
        form = np.maximum(np.array(curve.blend) @ by_material, 0)
        water = form_of(material("water"), MOMENTA)
        relative_to_water = (form[1:] * weight**2) @ water / np.sum((water * weight) ** 2)
        forms.append(form)
        factors.append(_factor(form, relative_to_water, water, weight, _FORM_FACTORS))
    totals = [curve.at_knots(name, ENERGIES_KEV) for name in ("compton_per_mm", "rayleigh_per_mm")]
    return {
        "scatter_per_mm": np.maximum(totals, 0),
        "form_per_mm": np.array(forms),
        "form_values": np.array([factor.values for factor in factors]),
        "form_basis": np.array([factor.basis for factor in factors]),
        "deflection": _deflections(np.array(forms)),
    }


def _deflections(
    forms: Float[np.ndarray, "2 knots momenta"],
) -> Float[np.ndarray, "2 knots coarse_energies quantiles"]:
    """The quantiles of sin(θ/2) for each kind of scatter, knot and energy."""
    energy_kev = np.geomspace(ENERGIES_KEV[0], ENERGIES_KEV[-1], DEFLECTION_ENERGIES)[:, None]
    half_sine = np.linspace(0, 1, _DEFLECTION_ANGLES) ** 2
    cosine = 1 - 2 * half_sine**2
    momentum = energy_kev * half_sine / HC_KEV_ANGSTROM
    free_electron = (klein_nishina(energy_kev, cosine), thomson(cosine))
    probabilities = np.linspace(0, 1, DEFLECTION_QUANTILES)
    table = np.zeros((*forms.shape[:2], DEFLECTION_ENERGIES, DEFLECTION_QUANTILES))
    for kind, knot in np.ndindex(forms.shape[:2]):
        # Vacuum has no distribution of its own, so it takes the next knot's.
        form = np.interp(momentum, MOMENTA, forms[kind, max(knot, 1)])
        density = form * free_electron[kind] * half_sine
        cumulative = cumulative_trapezoid(density, half_sine, initial=0)
        table[kind, knot] = [np.interp(probabilities, row / row[-1], half_sine) for row in cumulative]
    return table
