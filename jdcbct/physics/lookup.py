"""The energy and momentum axes that all device tables share, and look-ups that vectorise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import constants

from jdcbct._util.fusion import materialise, take
from jdcbct._util.limits import MAX_ENERGY_KEV

ELECTRON_KEV = 1e3 * constants.value("electron mass energy equivalent in MeV")
HC_KEV_ANGSTROM = float(constants.h * constants.c / constants.e * 1e7)
CUTOFF_KEV = 4.0  # softer photons are taken to be absorbed where they are
ENERGIES_KEV = np.geomspace(CUTOFF_KEV, MAX_ENERGY_KEV, 2048)
_MAX_MOMENTUM = MAX_ENERGY_KEV / HC_KEV_ANGSTROM
MOMENTA = np.linspace(0, 1, 2048) ** 2 * _MAX_MOMENTUM  # sin(θ/2)/λ in 1/Å, dense where form factors fall


def _energy_position(energy_kev: Any, count: int) -> Array:
    """The fractional index of an energy among `count` logarithmic steps."""
    steps_per_e_fold = float((count - 1) / np.log(MAX_ENERGY_KEV / CUTOFF_KEV))
    return jnp.log(energy_kev / CUTOFF_KEV) * steps_per_e_fold


def _nearest_index(position: Array, count: int) -> Array:
    return materialise(jnp.clip(position + 0.5, 0, count - 1).astype(jnp.int32))


def energy_index(energy_kev: Float[Any, "*n"], count: int = len(ENERGIES_KEV)) -> Int[Array, "*n"]:
    """The nearest of `count` logarithmic steps over the range of `ENERGIES_KEV`."""
    return _nearest_index(_energy_position(energy_kev, count), count)


def at_energies(table: Float[Any, "*k energies"], energy_kev: Float[Any, " e"]) -> Float[Array, "*k e"]:
    """A table over `ENERGIES_KEV`, interpolated."""
    count = table.shape[-1]
    position = jnp.clip(_energy_position(energy_kev, count), 0, count - 1)
    below = jnp.minimum(jnp.floor(position), count - 2)
    index = below.astype(jnp.int32)
    low = take(table, index, table.ndim - 1)
    high = take(table, index + 1, table.ndim - 1)
    return low + (position - below) * (high - low)


def momentum_index(energy_kev: Float[Array, "*n"], cosine: Float[Array, "*m"]) -> Int[Array, "..."]:
    """The nearest of `MOMENTA` to the momentum transfer sin(θ/2)/λ of scatter by an angle of this cosine."""
    momentum = energy_kev / HC_KEV_ANGSTROM * jnp.sqrt(jnp.maximum(1 - cosine, 0) / 2)
    position = jnp.sqrt(momentum / _MAX_MOMENTUM) * (len(MOMENTA) - 1)
    return _nearest_index(position, len(MOMENTA))


def slope_changes(knots: Float[Any, " k"], values: Float[Any, "*c k"]) -> Float[Array, "*c k-1"]:
    """The changes of slope of a line through (0, 0) and the other knots."""
    slopes = jnp.diff(values) / jnp.diff(knots)
    return materialise(jnp.diff(slopes, prepend=0))


def sum_of_ramps(
    x: Float[Any, "*n"], knots: Float[Any, " k"], changes: Float[Array, " k-1"]
) -> Float[Array, "*n"]:
    """The line with these changes of slope, continued beyond both ends. A sum of ramps needs no gather."""
    total = changes[0] * x
    for k in range(1, len(changes)):
        total = total + changes[k] * jnp.maximum(x - knots[k], 0)
    return total


def piecewise(x: Float[Any, "*n"], knots: Float[Any, " k"], values: Float[Any, " k"]) -> Float[Array, "*n"]:
    """Linear interpolation through (0, 0) and the other knots, continued beyond both ends."""
    return sum_of_ramps(x, knots, slope_changes(knots, values))


def compton_ratio(energy_kev: Any, cosine: Any) -> Any:
    """Equation 7b, the energy left after Compton scatter: E' / E = 1 / (1 + E / mc² · (1 - cos θ))."""
    return 1 / (1 + energy_kev / ELECTRON_KEV * (1 - cosine))


def klein_nishina(energy_kev: Any, cosine: Any) -> Any:
    """Equation 7a, the differential cross-section of a free electron, in r_e² per steradian.

    It is P² · (P + 1 / P - sin² θ) / 2, where P is `compton_ratio`.
    """
    ratio = compton_ratio(energy_kev, cosine)
    return ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2


def thomson(cosine: Any) -> Any:
    """Equation 8, the cross-section for Rayleigh scatter, in r_e² per steradian: (1 + cos² θ) / 2."""
    return (1 + cosine**2) / 2
