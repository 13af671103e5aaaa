"""A curve's cross-sections as device tables."""

from __future__ import annotations

import functools
from typing import Any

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
_CHANNEL_TOLERANCE = 0.005


class Matter(eqx.Module):
    """Everything about matter as a function of RED, tabulated at the curve's knots.

    Attenuation is factored as μ(RED, E) = Σ channel(RED) · basis(E), so a few projections serve all
    energies. Basis 0 is water's μ, and the others vanish at the beam's reference energy: channel 0 is
    attenuation relative to water there.
    """

    red: Float[Any, " knots"]
    channel_values: Float[Any, "channels knots"]
    basis_per_mm: Float[Any, "channels energies"]
    scatter_per_mm: Float[Any, "2 knots energies"]
    """Compton, then Rayleigh, here and below."""
    form_per_mm: Float[Any, "2 knots momenta"]
    """Multiplies the Klein-Nishina or Thomson factor."""
    form_values: Float[Any, "2 2 knots"]
    form_basis: Float[Any, "2 2 momenta"]
    """`form_per_mm` in two factors, for the fast single scatter."""
    deflection: Float[Any, "2 knots coarse_energies quantiles"]
    """Quantiles of sin(θ/2)."""

    def channels(self, red: Float[Any, "*n"]) -> Float[Array, "channels *n"]:
        """The factors of attenuation that depend on RED, each piecewise linear in it."""
        return jnp.stack([piecewise(red, self.red, values) for values in self.channel_values])

    def basis_at(self, energy_kev: Float[Any, " e"]) -> Float[Array, "channels e"]:
        """The factors that depend on energy, per mm."""
        return at_energies(self.basis_per_mm, energy_kev)

    def attenuation_per_mm(self, red: Float[Any, "*n"], energy_index: Int[Array, "*n"]) -> Float[Array, "*n"]:
        """Equation 1: μ(RED, E), for one energy of `ENERGIES_KEV` at each point."""
        return dot(self.channels(red), take(self.basis_per_mm, energy_index, 1))

    def segment_of(self, red: Float[Any, "*n"]) -> Int[Array, "*n"]:
        """The curve's segment that holds each RED. A knot belongs to the segment above."""
        return sum(
            ((red >= knot).astype(jnp.int32) for knot in self.red[1:-1]), jnp.zeros(red.shape, jnp.int32)
        )

    def segment_slopes(self) -> Float[Array, "channels segments"]:
        """The derivative of each channel in RED."""
        return materialise(jnp.diff(self.channel_values) / jnp.diff(self.red))

    def slopes_at(self, red: Float[Any, "*n"]) -> list[Float[Array, "*n"]]:
        """The same in each voxel."""
        segment = self.segment_of(red)
        return [
            functools.reduce(jnp.add, [jnp.where(segment == k, slope, 0) for k, slope in enumerate(slopes)])
            for slopes in self.segment_slopes()
        ]

    def relative_attenuation(self, red: Float[Any, "*n"]) -> Float[Array, "*n"]:
        """Channel 0."""
        return piecewise(red, self.red, self.channel_values[0])

    def red_from(self, relative_attenuation: Float[Any, "*n"]) -> Float[Array, "*n"]:
        """The inverse of channel 0."""
        return piecewise(relative_attenuation, self.channel_values[0], self.red)


def _factor(
    table: np.ndarray, anchor: np.ndarray, first: np.ndarray, weight: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Approximate `table` by `first` ⊗ `anchor` plus `rank` - 1 further terms, in weighted least squares."""
    rest = table - np.outer(first, anchor)
    size = np.maximum(np.linalg.norm(table * weight, axis=1), 1e-30)[:, None]
    directions = np.linalg.svd(rest * weight / size, full_matrices=False)[0][:, : rank - 1]
    values = directions * size
    scale = np.abs(values).max(0)
    values = np.vstack([first, (values / scale).T])
    basis = np.vstack([anchor, (directions * scale).T @ (rest / size)])
    return values, basis


def _attenuation_factors(
    curve: Curve, energy_kev: np.ndarray, signal: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Channel values, basis, and the worst knot's relative RMS error over the spectrum."""
    table, water = curve.at_knots("attenuation_per_mm", ENERGIES_KEV), material("water")
    reference = energy_kev @ signal / signal.sum()
    relative = curve.at_knots("attenuation_per_mm", reference) / water.attenuation_per_mm(reference)
    nearest = np.minimum(np.searchsorted(ENERGIES_KEV, energy_kev), len(ENERGIES_KEV) - 1)
    weight = np.sqrt(np.bincount(nearest, signal, len(ENERGIES_KEV)))
    values, basis = _factor(table[1:], water.attenuation_per_mm(ENERGIES_KEV), relative[1:], weight, rank)
    miss = np.linalg.norm((values.T @ basis - table[1:]) * weight, axis=1) / np.linalg.norm(
        table[1:] * weight, axis=1
    )
    return np.pad(values, ((0, 0), (1, 0))), basis, float(miss.max())


def channels_needed(curve: Curve, energy_kev: np.ndarray, signal: np.ndarray) -> int:
    """Two for tissues; more for materials with an absorption edge in the spectrum."""
    ranks = range(2, len(curve.red) + 1)
    return next(
        n for n in ranks if _attenuation_factors(curve, energy_kev, signal, n)[2] < _CHANNEL_TOLERANCE
    )


def tabulate_matter(
    curve: Curve,
    energy_kev: np.ndarray,
    signal: np.ndarray,
    channels: int | None = None,
    molecular: bool = True,
) -> Matter:
    """`signal` weights each energy by what it adds to the image; the factoring follows it."""
    channels = channels or channels_needed(curve, energy_kev, signal)
    values, basis, _ = _attenuation_factors(curve, energy_kev, signal, channels)
    tables = (np.array(curve.red), values, basis, *_scatter_tables(curve, molecular))
    return Matter(*(np.asarray(table, np.float32) for table in tables))


@functools.lru_cache(8)
def _scatter_tables(curve: Curve, molecular: bool) -> tuple[np.ndarray, ...]:
    total = [curve.at_knots(name, ENERGIES_KEV) for name in ("compton_per_mm", "rayleigh_per_mm")]
    forms, values, bases = [], [], []
    for form_of in (Material.incoherent_per_mm, molecular_per_mm if molecular else Material.coherent_per_mm):
        form = np.maximum(np.array(curve.blend) @ [form_of(m, MOMENTA) for m in curve.materials], 0)
        water = form_of(material("water"), MOMENTA)
        weight = np.sqrt(MOMENTA) * (MOMENTA < 4)  # by solid angle, over what can reach a panel
        first = (form[1:] * weight**2) @ water / np.sum((water * weight) ** 2)
        value, basis = _factor(form[1:], water, first, weight, 2)
        forms.append(form)
        values.append(np.pad(value, ((0, 0), (1, 0))))
        bases.append(basis)
    return (
        np.maximum(total, 0),
        np.array(forms),
        np.array(values),
        np.array(bases),
        _deflections(np.array(forms)),
    )


def _deflections(forms: np.ndarray) -> np.ndarray:
    energy = np.geomspace(ENERGIES_KEV[0], ENERGIES_KEV[-1], DEFLECTION_ENERGIES)[:, None]
    half_sine = np.linspace(0, 1, 400) ** 2
    cosine, levels = 1 - 2 * half_sine**2, np.linspace(0, 1, DEFLECTION_QUANTILES)
    table = np.zeros((*forms.shape[:2], len(energy), len(levels)))
    for kind, knot in np.ndindex(forms.shape[:2]):
        form = np.interp(energy * half_sine / HC_KEV_ANGSTROM, MOMENTA, forms[kind, max(knot, 1)])
        density = form * (thomson(cosine) if kind else klein_nishina(energy, cosine)) * half_sine
        cumulative = cumulative_trapezoid(density, half_sine, initial=0)
        table[kind, knot] = [np.interp(levels, row / row[-1], half_sine) for row in cumulative]
    return table
