"""Molecular interference, which moves Rayleigh scatter away from the forward direction.

The squared form factor of the free atoms is multiplied by a structure factor: a rise to one, and two
Gaussians. The coefficients are our fit to the measurements of Peplow and Verghese (Phys. Med. Biol. 43, 2431,
1998) on water and on fat. Both keep the total cross-section within 1%, so attenuation stays as tabulated.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jdcbct.physics.materials import Material

# The value at zero; the rise's middle and width; each Gaussian's height, middle and width. Momenta in 1/Å.
_WATER = 0.094, (0.138, 0.009), ((0.63, 0.167, 0.029), (0.579, 0.232, 0.016))
_FAT = 0.179, (0.081, 0.013), ((1.876, 0.115, 0.010), (-0.212, 0.175, 0.020))
_CARBON_IN_FAT = 0.68  # of the carbon and oxygen, by mass
_HEAVIEST_BOUND = 9  # heavier atoms, such as bone's calcium, are taken as free


def _structure_factor(momentum: np.ndarray, floor: float, rise: Any, peaks: Any) -> np.ndarray:
    bumps = (height * np.exp(-(((momentum - middle) / width) ** 2) / 2) for height, middle, width in peaks)
    return sum(bumps, floor + (1 - floor) * expit((momentum - rise[0]) / rise[1]))


def molecular_per_mm(matter: Material, momentum: Float[np.ndarray, " q"]) -> Float[np.ndarray, " q"]:
    """`Material.coherent_per_mm` with interference, between water's and fat's by the share of carbon.

    Matter without hydrogen, such as a metal or air, is left as free atoms.
    """
    free, mass = matter.coherent_per_mm(momentum), dict(matter.composition)
    if mass.get(1, 0) < 0.01:
        return free
    light = Material(matter.name, matter.density, tuple(p for p in mass.items() if p[0] <= _HEAVIEST_BOUND))
    fatty = min(1, mass.get(6, 0) / (mass.get(6, 0) + mass.get(8, 0) + 1e-9) / _CARBON_IN_FAT)
    factor = (1 - fatty) * _structure_factor(momentum, *_WATER) + fatty * _structure_factor(momentum, *_FAT)
    return free + (factor - 1) * light.coherent_per_mm(momentum)
