"""The short names of materials, and what each is made of. docs/materials.md gives the sources in full."""

from __future__ import annotations

import functools
import re
from importlib import resources
from typing import NamedTuple


class Recipe(NamedTuple):
    """What a short name stands for.

    Attributes:
        made_of: A name from SpekPy's list, a formula, or each element's percentage by mass.
        density: In g/cm³; by default that of SpekPy's list.
    """

    made_of: str | dict[str, float]
    density: float | None = None


def _by_mass(density: float, **percent: float) -> Recipe:
    return Recipe(percent, density)


# A key is a name and then its synonyms.
_RECIPES = {
    # SpekPy's list, which has them from EGSnrc's PEGS4.
    "water": Recipe("Water, Liquid"),
    "air": Recipe("Air Dry (Near Sea Level)"),
    "lung": Recipe("Lung Inflated (ICRU)"),
    "adipose fat": Recipe("Adipose Tissue (ICRU)"),
    "muscle": Recipe("Muscle Skeletal (ICRU)"),
    "brain": Recipe("Brain, Grey and White Matter (ICRU)"),
    "spongiosa": Recipe("Skeletal Spongiosa (ICRU)"),
    "bone cortical-bone": Recipe("Bone, Cortical (ICRU)"),
    "csi": Recipe("Cesium Iodide"),
    "gos": Recipe("Gadolinium Oxysulfide"),
    "cdte": Recipe("Cadmium Telluride"),
    "aluminium aluminum": Recipe("Al"),
    "carbon": Recipe("C"),
    "copper": Recipe("Cu"),
    "titanium": Recipe("Ti"),
    "acrylic pmma perspex lucite plexiglas plexiglass": Recipe(
        "Polymethyl Methacrylate (Lucite Perspex or Plexiglas)"
    ),
    "polystyrene ps": Recipe("Polystyrene"),
    "delrin pom acetal polyoxymethylene": Recipe("Polyoxymethylene (Delrin)"),
    "polyethylene pe": Recipe("Polyethylene"),
    "polypropylene pp": Recipe("Polypropylene"),
    "polycarbonate pc lexan makrolon": Recipe("Polycarbonate (Makrolon or Lexan)"),
    "nylon nylon-6 nylon-66 pa6 pa66": Recipe("Nylon (Type 6 And Type 66)"),
    "pvc polyvinyl-chloride": Recipe("Polyvinyl Chloride"),
    "pvdf kynar": Recipe("Polyvinylidene Fluoride (Kynar)"),
    "pet mylar": Recipe("Polyethylene Terephthalate (Mylar)"),
    "paraffin": Recipe("Wax, Paraffin"),
    "a-150": Recipe("A-150 Tissue-Equivalent Plastic"),
    "b-100": Recipe("Bone-Equivalent Plastic (B-100)"),
    "c-552": Recipe("Air-Equivalent Plastic (C-552)"),
    "solid-water wt1": Recipe("WT1 Water Substitute (Epoxy-based)"),
    # The Catphan 503 manual's table of sensitometry targets.
    "pmp polymethylpentene tpx catphan-pmp": Recipe("C6H12", 0.83),
    "ldpe low-density-polyethylene catphan-ldpe": Recipe("Polyethylene", 0.92),
    "teflon ptfe polytetrafluoroethylene catphan-teflon": Recipe("Polytetrafluoroethylene (Teflon)", 2.16),
    "catphan-polystyrene": Recipe("Polystyrene", 1.03),
    "catphan-acrylic": Recipe("Perspex", 1.18),
    "catphan-delrin": Recipe("Delrin", 1.42),
    # The repeat units, at the densities of XCIST's and XrayDB's lists.
    "hdpe high-density-polyethylene": Recipe("Polyethylene", 0.941),
    "peek polyetheretherketone": Recipe("C19H12O3", 1.32),
    # The Gammex 467's inserts, as GATE 10's model of that phantom has them.
    "gammex-ln-300 ln-300": _by_mass(0.30, H=8.46, C=59.38, N=1.96, O=18.14, Mg=11.19, Si=0.78, Cl=0.10),
    "gammex-ln-450 ln-450": _by_mass(0.45, H=8.47, C=59.57, N=1.97, O=18.11, Mg=11.21, Si=0.58, Cl=0.10),
    "gammex-adipose ap6": _by_mass(0.94, H=9.06, C=72.30, N=2.25, O=16.27, Cl=0.13),
    "gammex-breast br-12": _by_mass(0.98, H=8.59, C=70.11, N=2.33, O=17.90, Cl=0.13, Ca=0.95),
    "gammex-solid-water": _by_mass(1.02, H=8.00, C=67.30, N=2.39, O=19.87, Cl=0.14, Ca=2.31),
    "gammex-brain brn-sr2": _by_mass(1.05, H=10.83, C=72.54, N=1.69, O=14.86, Cl=0.08),
    "gammex-liver lv1": _by_mass(1.10, H=8.06, C=67.01, N=2.47, O=20.01, Cl=0.14, Ca=2.31),
    "gammex-inner-bone ib3": _by_mass(1.14, H=6.67, C=55.64, N=1.96, O=23.52, P=3.23, Cl=0.11, Ca=8.86),
    "gammex-cb2-30 cb2-30": _by_mass(1.34, H=6.68, C=53.48, N=2.12, O=25.61, Cl=0.11, Ca=12.01),
    "gammex-cb2-50 cb2-50": _by_mass(1.56, H=4.77, C=41.63, N=1.52, O=32.00, Cl=0.08, Ca=20.02),
    "gammex-cortical-bone sb3": _by_mass(1.82, H=3.41, C=31.41, N=1.84, O=36.50, Cl=0.04, Ca=26.81),
    # CIRS's figures, as XCIST's list quotes them.
    "cirs-lung-inhale": _by_mass(0.205, H=8.59, C=65.90, N=3.52, O=19.29, Cl=1.69, Ca=1.01),
    "cirs-adipose": _by_mass(0.962, H=10.06, C=69.84, N=1.63, O=16.64, Mg=1.65, Cl=0.18),
    "cirs-plastic-water-lr plastic-water-lr": _by_mass(
        1.029, H=7.91, C=53.62, N=1.74, O=27.21, Mg=9.29, Cl=0.23
    ),
    "cirs-liver": _by_mass(1.072, H=9.01, C=69.47, N=2.10, O=17.12, Cl=0.10, Ca=2.20),
    "cirs-adult-bone": _by_mass(1.60, H=4.83, C=37.04, N=0.97, O=35.67, Mg=6.19, Cl=0.05, Ca=15.24),
}
SHORT_NAMES = {name: recipe for names, recipe in _RECIPES.items() for name in names.split()}


def _plain(name: str) -> str:
    """The name without its case, spaces, hyphens, underscores and percent signs."""
    return re.sub(r"[\s_%-]", "", name.lower())


_BY_PLAIN_NAME = {_plain(name): recipe for name, recipe in SHORT_NAMES.items()}


def recipe_for(name: str) -> Recipe:
    """What a short name stands for, in any case and with or without its hyphens; any other, for itself."""
    return _BY_PLAIN_NAME.get(_plain(name), Recipe(name))


class ListedMaterial(NamedTuple):
    """An entry of SpekPy's list: a density in g/cm³, and pairs of atomic number and mass fraction."""

    density: float
    composition: tuple[tuple[int, float], ...]


@functools.cache
def listed_materials() -> dict[str, ListedMaterial]:
    """SpekPy's list by lower-case name. The package holds a copy, since even water is on it."""
    table = resources.files("jdcbct.physics") / "spekpy_materials.tsv"
    materials = {}
    for line in table.read_text(encoding="utf-8").splitlines():
        if line.startswith("#"):
            continue
        name, density, elements = line.split("\t")
        pairs = [element.split(":") for element in elements.split()]
        composition = tuple((int(z), float(fraction)) for z, fraction in pairs)
        materials[name.lower()] = ListedMaterial(float(density), composition)
    return materials
