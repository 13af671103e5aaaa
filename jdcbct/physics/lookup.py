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
CUTOFF_KEV = 4.0
ENERGIES_KEV = np.geomspace(CUTOFF_KEV, MAX_ENERGY_KEV, 2048)
_MAX_MOMENTUM = MAX_ENERGY_KEV / HC_KEV_ANGSTROM
MOMENTA = np.linspace(0, 1, 2048) ** 2 * _MAX_MOMENTUM  # sin(θ/2)/λ in 1/Å, dense where form factors fall


def _energy_position(energy_kev: Any, count: int) -> Array:
    return jnp.log(energy_kev / CUTOFF_KEV) * float((count - 1) / np.log(MAX_ENERGY_KEV / CUTOFF_KEV))


def energy_index(energy_kev: Float[Any, "*n"], count: int = len(ENERGIES_KEV)) -> Int[Array, "*n"]:
    """The nearest of `count` logarithmic steps over the range of `ENERGIES_KEV`."""
    return materialise(jnp.clip(_energy_position(energy_kev, count) + 0.5, 0, count - 1).astype(jnp.int32))


def at_energies(table: Float[Any, "*k energies"], energy_kev: Float[Any, " e"]) -> Float[Array, "*k e"]:
    """A table over `ENERGIES_KEV`, interpolated."""
    count = table.shape[-1]
    position = jnp.clip(_energy_position(energy_kev, count), 0, count - 1)
    below = jnp.minimum(jnp.floor(position), count - 2)
    low, high = (take(table, below.astype(jnp.int32) + n, table.ndim - 1) for n in (0, 1))
    return low + (position - below) * (high - low)


def momentum_index(energy_kev: Float[Array, "*n"], cosine: Float[Array, "*m"]) -> Int[Array, "..."]:
    momentum = energy_kev / HC_KEV_ANGSTROM * jnp.sqrt(jnp.maximum(1 - cosine, 0) / 2)
    position = jnp.sqrt(momentum / _MAX_MOMENTUM) * (len(MOMENTA) - 1)
    return materialise(jnp.clip(position + 0.5, 0, len(MOMENTA) - 1).astype(jnp.int32))


def slope_changes(knots: Float[Any, " k"], values: Float[Any, "*c k"]) -> Float[Array, "*c k-1"]:
    """The changes of slope of a line through (0, 0) and the other knots."""
    return materialise(jnp.diff(jnp.diff(values) / jnp.diff(knots), prepend=0))


def sum_of_ramps(
    x: Float[Any, "*n"], knots: Float[Any, " k"], changes: Float[Array, " k-1"]
) -> Float[Array, "*n"]:
    """That line, continued beyond both ends. A sum of ramps needs no gather."""
    return sum((changes[k] * jnp.maximum(x - knots[k], 0) for k in range(1, len(changes))), changes[0] * x)


def piecewise(x: Float[Any, "*n"], knots: Float[Any, " k"], values: Float[Any, " k"]) -> Float[Array, "*n"]:
    return sum_of_ramps(x, knots, slope_changes(knots, values))


def compton_ratio(energy_kev: Any, cosine: Any) -> Any:
    """Equation 7b: the energy after Compton scatter, over that before."""
    return 1 / (1 + energy_kev / ELECTRON_KEV * (1 - cosine))


def klein_nishina(energy_kev: Any, cosine: Any) -> Any:
    """Equation 7a: the differential cross-section of a free electron, in r_e² per steradian."""
    ratio = compton_ratio(energy_kev, cosine)
    return ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2


def thomson(cosine: Any) -> Any:
    """Equation 8: the same for Rayleigh scatter, which keeps its energy."""
    return (1 + cosine**2) / 2
