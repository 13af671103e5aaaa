"""Proton stopping power relative to water, by the Bethe formula and Bragg's additivity rule."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from jaxtyping import Float32, Real
from scipy import constants

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import Material, Numbers, electrons_by_element, material

ENERGY_RANGE_MEV = (10.0, 1000.0)  # shell corrections matter below it, and the density effect above
_PROTON_MEV = constants.value("proton mass energy equivalent in MeV")
_ELECTRON_EV = 1e6 * constants.value("electron mass energy equivalent in MeV")
_VOXELS_AT_ONCE = 2**16

# The mean excitation energy I of each element, from hydrogen to californium, as in NIST's STAR tables.
_ELEMENT_EV = (
    19.2, 41.8, 40, 63.7, 76, 81, 82, 95, 115, 137, 149, 156, 166, 173, 173, 180, 174, 188, 190, 191,
    216, 233, 245, 257, 272, 286, 297, 311, 322, 330, 334, 350, 347, 348, 343, 352, 363, 366, 379, 393,
    417, 424, 428, 441, 449, 470, 470, 469, 488, 488, 487, 485, 491, 482, 488, 491, 501, 523, 535, 546,
    560, 574, 580, 591, 614, 628, 650, 658, 674, 684, 694, 705, 718, 727, 736, 746, 757, 790, 790, 800,
    810, 823, 823, 830, 825, 794, 827, 826, 841, 847, 878, 890, 902, 921, 934, 939, 952, 966,
)  # fmt: skip
# ICRU 37's rule for an atom bound in a liquid or a solid: these values, or else 13% above the element's.
_BOUND_EV = {1: 19.2, 6: 81.0, 7: 82.0, 8: 106.0, 9: 112.0, 17: 180.0}
_BOUND_FACTOR = 1.13


def mean_excitation_ev(matter: Material) -> float:
    """The I-value: the geometric mean of the atoms' own, weighted by their electrons."""
    electrons = {z: moles for z, moles in electrons_by_element(matter).items() if moles}
    if max(electrons) > len(_ELEMENT_EV):
        raise InputError(
            f"no stopping power is known for {matter.name!r}; leave out elements past californium"
        )
    atoms_ev = [_ELEMENT_EV[z - 1] for z in electrons]
    if len(electrons) > 1:
        atoms_ev = [_BOUND_EV.get(z, _BOUND_FACTOR * _ELEMENT_EV[z - 1]) for z in electrons]
    mean_logarithm = np.average(np.log(atoms_ev), weights=list(electrons.values()))
    return float(np.exp(mean_logarithm))


def _stopping_number(matter: Material, energy_mev: float) -> float:
    """The part of the Bethe formula that depends on the material: ln(2 mc² β² / (1 - β²) / I) - β²."""
    beta_squared = 1 - (1 + energy_mev / _PROTON_MEV) ** -2
    transfer_ev = 2 * _ELECTRON_EV * beta_squared / (1 - beta_squared)
    return np.log(transfer_ev / mean_excitation_ev(matter)) - beta_squared


@validated
def stopping_power_ratio(
    curve: Curve, red: Real[Any, "*r"] | Numbers, energy_mev: float
) -> Float32[np.ndarray, "*r"]:
    """The proton stopping power, relative to water's, of the matter that each RED stands for.

    Water's mean excitation energy follows the same rule as every material's, and is 75.4 eV.

    Args:
        curve: What each RED is made of. For a result, `curve_of(result.settings)`.
        red: Electron density relative to water, in any shape.
        energy_mev: The protons' kinetic energy in MeV, from 10 to 1000.

    Returns:
        The ratio of the energies lost in a millimetre, as float32 in the shape of `red`.
    """
    low, high = ENERGY_RANGE_MEV
    if not (isinstance(energy_mev, numbers.Real) and low <= energy_mev <= high):
        raise InputError(
            f"the protons' energy must be one number from {low:g} to {high:g} MeV, not {energy_mev!r}; "
            "100 MeV is usual"
        )
    water = _stopping_number(material("water"), energy_mev)
    ratios = [matter.red * _stopping_number(matter, energy_mev) / water for matter in curve.materials]
    # Stopping powers add by volume, so between the knots they are linear in RED as the attenuation is.
    at_knots = np.dot(curve.blend, ratios)
    values = np.ravel(red)
    ratio = np.empty(values.shape, np.float32)
    for start in range(0, values.size, _VOXELS_AT_ONCE):
        part = slice(start, start + _VOXELS_AT_ONCE)
        ratio[part] = curve.between_knots(values[part], at_knots)
    return ratio.reshape(np.shape(red))
