"""Molecular interference, which moves Rayleigh scatter away from the forward direction.

The squared form factor of the free atoms is multiplied by a structure factor: a rise to one, and two
Gaussians. The coefficients are our fit to the measurements of Peplow and Verghese (Phys. Med. Biol. 43, 2431,
1998) on water and on fat. Both keep the total cross-section within 1%, so attenuation stays as tabulated.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jdcbct.physics.materials import Material

_HYDROGEN = 1
_CARBON = 6
_OXYGEN = 8
_LEAST_HYDROGEN = 0.01  # by mass; matter with less, such as a metal or air, is left as free atoms
_CARBON_IN_FAT = 0.68  # as a share of the mass of its carbon and oxygen
_HEAVIEST_BOUND = 9  # atoms of a higher atomic number, such as bone's calcium, are taken as free


class _Peak(NamedTuple):
    """A Gaussian in the momentum transfer, whose middle and width are in 1/Å."""

    height: float
    middle: float
    width: float


class _StructureFactor(NamedTuple):
    """A logistic rise from `floor` to one, plus peaks. The rise's middle and width are in 1/Å."""

    floor: float
    rise_middle: float
    rise_width: float
    peaks: tuple[_Peak, ...]

    def at(self, momentum: Float[np.ndarray, " q"]) -> Float[np.ndarray, " q"]:
        factor = self.floor + (1 - self.floor) * expit((momentum - self.rise_middle) / self.rise_width)
        for peak in self.peaks:
            factor = factor + peak.height * np.exp(-(((momentum - peak.middle) / peak.width) ** 2) / 2)
        return factor


_WATER = _StructureFactor(
    floor=0.094,
    rise_middle=0.138,
    rise_width=0.009,
    peaks=(_Peak(height=0.63, middle=0.167, width=0.029), _Peak(height=0.579, middle=0.232, width=0.016)),
)
_FAT = _StructureFactor(
    floor=0.179,
    rise_middle=0.081,
    rise_width=0.013,
    peaks=(_Peak(height=1.876, middle=0.115, width=0.010), _Peak(height=-0.212, middle=0.175, width=0.020)),
)


def molecular_per_mm(matter: Material, momentum: Float[np.ndarray, " q"]) -> Float[np.ndarray, " q"]:
    """`Material.coherent_per_mm` with interference, between water's and fat's by the share of carbon."""
    free_atoms = matter.coherent_per_mm(momentum)
    by_mass = dict(matter.composition)
    if by_mass.get(_HYDROGEN, 0) < _LEAST_HYDROGEN:
        return free_atoms
    light_elements = tuple((z, share) for z, share in by_mass.items() if z <= _HEAVIEST_BOUND)
    bound_atoms = Material(matter.name, matter.density, light_elements)
    carbon = by_mass.get(_CARBON, 0)
    carbon_share = carbon / (carbon + by_mass.get(_OXYGEN, 0) + 1e-9)
    fat_share = min(1, carbon_share / _CARBON_IN_FAT)
    factor = (1 - fat_share) * _WATER.at(momentum) + fat_share * _FAT.at(momentum)
    return free_atoms + (factor - 1) * bound_atoms.coherent_per_mm(momentum)
