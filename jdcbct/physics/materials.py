"""Materials by name or formula, and their cross-sections from xraylib."""

from __future__ import annotations

import dataclasses
import difflib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xraylib
import xraylib_np
from jaxtyping import Float, Real
from scipy import constants

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_ENERGY_KEV
from jdcbct._util.validation import validated
from jdcbct.physics.material_names import SHORT_NAMES, listed_materials, recipe_for

Numbers = float | Sequence[float]
"""What serves in place of an array: one number, or a list of them."""

_COMPOUNDS = ("CO", "HF")  # formulas that differ from an element's symbol only in case
_ONE_LETTER_SYMBOLS = "BCFHIKNOPSUVWY"
_ELEMENT_DENSITY_TOLERANCE = 0.1  # further from an element's own density, its symbol may be a formula
_MOST_SUGGESTIONS = 4


@dataclasses.dataclass(frozen=True)
class Material:
    """A composition at a density. Get one from `material` or `mixture`.

    Attributes:
        name: What messages call it.
        density: Mass density in g/cm³.
        composition: Pairs of atomic number and mass fraction.
    """

    name: str
    density: float
    composition: tuple[tuple[int, float], ...]

    def _per_mm(self, per_gram: Callable[[np.ndarray, np.ndarray], np.ndarray], at: Any) -> np.ndarray:
        """A coefficient in 1/mm, from each element's in cm²/g, which is `per_gram(atomic_numbers, at)`."""
        atomic_numbers = np.array([z for z, _ in self.composition])
        mass_fractions = np.array([fraction for _, fraction in self.composition])
        at = np.asarray(at, float)
        per_mm = self.density / 10 * mass_fractions @ per_gram(atomic_numbers, at.ravel())
        return per_mm.reshape(at.shape)

    @validated
    def attenuation_per_mm(self, energy_kev: Real[Any, "*e"] | Numbers) -> Float[np.ndarray, "*e"]:
        """The linear attenuation coefficient, Rayleigh scatter included.

        Args:
            energy_kev: Photon energies in keV, clipped to the range from 1 to 800.

        Returns:
            The coefficient in 1/mm, in the shape of the energies.
        """
        return self._per_mm(xraylib_np.CS_Total, _tabulated_energy(energy_kev))

    @validated
    def compton_per_mm(self, energy_kev: Real[Any, "*e"] | Numbers) -> Float[np.ndarray, "*e"]:
        """The part of the attenuation that is Compton scatter.

        Args:
            energy_kev: Photon energies in keV, clipped to the range from 1 to 800.

        Returns:
            The coefficient in 1/mm, in the shape of the energies.
        """
        return self._per_mm(xraylib_np.CS_Compt, _tabulated_energy(energy_kev))

    @validated
    def rayleigh_per_mm(self, energy_kev: Real[Any, "*e"] | Numbers) -> Float[np.ndarray, "*e"]:
        """The part of the attenuation that is Rayleigh scatter.

        Args:
            energy_kev: Photon energies in keV, clipped to the range from 1 to 800.

        Returns:
            The coefficient in 1/mm, in the shape of the energies.
        """
        return self._per_mm(xraylib_np.CS_Rayl, _tabulated_energy(energy_kev))

    @validated
    def incoherent_per_mm(self, momentum: Real[Any, "*q"] | Numbers) -> Float[np.ndarray, "*q"]:
        """The incoherent scattering function S(q), times r_e², summed over the atoms in a volume.

        Args:
            momentum: The momentum transfer q = sin(θ/2)/λ, in 1/Å.

        Returns:
            The sum in 1/mm, in the shape of `momentum`.
        """
        return self._per_mm(
            lambda z, q: _atomic_area(z) * xraylib_np.SF_Compt(z, q), _tabulated_momentum(momentum)
        )

    @validated
    def coherent_per_mm(self, momentum: Real[Any, "*q"] | Numbers) -> Float[np.ndarray, "*q"]:
        """The squared form factor F²(q), times r_e², summed over the independent atoms in a volume.

        Args:
            momentum: The momentum transfer q = sin(θ/2)/λ, in 1/Å.

        Returns:
            The sum in 1/mm, in the shape of `momentum`.
        """
        return self._per_mm(
            lambda z, q: _atomic_area(z) * xraylib_np.FF_Rayl(z, q) ** 2, _tabulated_momentum(momentum)
        )

    @property
    def red(self) -> float:
        """Electron density relative to water."""
        return _electrons(self) / _electrons(material("water"))

    def at_density(self, density: float) -> Material:
        """The same composition at another density.

        Args:
            density: Mass density in g/cm³.

        Returns:
            A material of the same name.
        """
        return dataclasses.replace(self, density=float(density))


def _tabulated_energy(energy_kev: Real[Any, "*e"] | Numbers) -> Float[Any, "*e"]:
    return np.clip(energy_kev, 1.0, MAX_ENERGY_KEV)


def _tabulated_momentum(momentum: Real[Any, "*q"] | Numbers) -> Float[Any, "*q"]:
    return np.maximum(momentum, 2e-3)  # xraylib's tables start just below


def _atomic_area(atomic_numbers: np.ndarray) -> np.ndarray:
    """The classical electron radius squared, times the number of atoms in a gram, in cm²."""
    radius_cm = 100 * constants.value("classical electron radius")
    return (constants.Avogadro * radius_cm**2 / xraylib_np.AtomicWeight(atomic_numbers))[:, None]


def electrons_by_element(matter: Material) -> dict[int, float]:
    """Moles of electrons in a gram, by atomic number."""
    return {z: fraction * z / xraylib.AtomicWeight(z) for z, fraction in matter.composition}


def _electrons(matter: Material) -> float:
    """Moles of electrons in a cubic centimetre."""
    return matter.density * sum(electrons_by_element(matter).values())


def _reads_as_formula(name: str) -> bool:
    """Whether a symbol in capitals also spells two elements, as CU does and AL does not."""
    return len(name) == 2 and all(letter in _ONE_LETTER_SYMBOLS for letter in name)


def _suggestion(name: str) -> str:
    """A question that offers the known names that are spelt nearly so, then those that hold this one."""
    typed = name.lower()
    known = [*SHORT_NAMES, *sorted(listed_materials())]
    similar = difflib.get_close_matches(typed, known, cutoff=0.7)
    if len(typed) > 2:
        similar += [other for other in known if typed in other]
    if not similar:
        return ""
    distinct = list(dict.fromkeys(similar))
    choices = " or ".join(map(repr, distinct[:_MOST_SUGGESTIONS]))
    return f"did you mean {choices}? If not, "


def _name_and_density(text: str, density: float | None) -> tuple[str, float | None]:
    """The two parts of `name@density`. Without an `@`, the density is the one given."""
    name, _, stated = (part.strip() for part in text.partition("@"))
    try:
        density = float(stated) if stated else density
    except ValueError:
        raise InputError(f"the density of {name!r} must be a number in g/cm³, not {stated!r}") from None
    if density is not None and not (density == 0 or 1e-9 <= density < 30):
        raise InputError(f"the density of {name!r} must be from 0 to 30 g/cm³, not {density}")
    return name, density


def _parse_formula(formula: str, name: str) -> list[tuple[int, float]]:
    """Pairs of atomic number and mass fraction. `name` is what the user typed."""
    try:
        parsed = xraylib.CompoundParser(formula)
    except ValueError:
        raise InputError(
            f"unknown material {name!r}; {_suggestion(name)}give a short name such as water, bone or "
            "acrylic (docs/materials.md lists them), an element, a name from SpekPy's list, or a formula "
            "with its density such as C2H4@0.94"
        ) from None
    return list(zip(parsed["Elements"], parsed["massFractions"], strict=True))


@functools.cache
def material(name: str, density: float | None = None) -> Material:
    """Look up a material.

    Args:
        name: A short name such as "bone", "ldpe" or "solid-water", an element's symbol, a name from SpekPy's
            list, or a chemical formula. A density in g/cm³ may follow, as in "C2H4@0.94", and then overrides
            `density`. Case matters only in a formula: "CO" is carbon monoxide and "Co" is cobalt. A short
            name goes before a formula of the same letters, such as PVC.
        density: Mass density in g/cm³; by default the tabulated one. A formula has none, so it needs one.

    Returns:
        The material.
    """
    name, density = _name_and_density(name, density)
    made_of, usual_density = recipe_for(name)
    if density is None:
        density = usual_density
    if isinstance(made_of, dict):
        pairs = [(xraylib.SymbolToAtomicNumber(symbol), share) for symbol, share in made_of.items()]
    elif made_of.lower() in listed_materials() and name not in _COMPOUNDS:
        listed = listed_materials()[made_of.lower()]
        pairs = list(listed.composition)
        if density is None:
            density = listed.density
        if _reads_as_formula(made_of) and abs(density / listed.density - 1) > _ELEMENT_DENSITY_TOLERANCE:
            raise InputError(
                f"{name!r} at {density:g} g/cm³ may be an element or a formula; write {name.title()} or "
                f"{name[0]}1{name[1]}1"
            )
    else:
        pairs = _parse_formula(made_of, name)
    if density is None:
        hint = f"; the element is {name.title()}" if name in _COMPOUNDS else ""
        raise InputError(f"the formula {name!r} needs a density in g/cm³, as in {name}@1.0{hint}")
    total = sum(fraction for _, fraction in pairs)
    composition = tuple((int(z), fraction / total) for z, fraction in pairs)
    return Material(name, float(density), composition)


def as_material(value: Material | str) -> Material:
    """The material itself, or the one that a name stands for."""
    return material(value) if isinstance(value, str) else value


def mixture(name: str, mass_fractions: Mapping[Material | str, float], density: float) -> Material:
    """A blend by mass of materials or elements.

    Args:
        name: What to call it.
        mass_fractions: The share of each material, or of each name that `material` takes, in any scale.
        density: The blend's mass density in g/cm³.

    Returns:
        The blend as one material.
    """
    total = sum(mass_fractions.values())
    shares: dict[int, float] = {}
    for part, weight in mass_fractions.items():
        for z, fraction in as_material(part).composition:
            shares[z] = shares.get(z, 0.0) + weight * fraction / total
    return Material(name, float(density), tuple(sorted(shares.items())))
