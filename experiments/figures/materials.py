"""What follows from the attenuation curve alone: the readings of plastics, and proton stopping power."""

import numpy as np
from scipy.optimize import brentq

import jdcbct
from experiments.figures.record import Row, Table, Tables
from experiments.figures.workspace import Workspace

_SURROUNDING_WATER_MM = 200.0
_PROTON_ENERGIES_MEV = (70, 100, 200)
# The electronic stopping power at those energies in MeV cm²/g, from NIST's PSTAR (ICRU 49).
_PSTAR_WATER = (9.55488, 7.28614, 4.49061)
_PSTAR_TISSUES = {
    "adipose, 0.92 g/cm³": ("Adipose Tissue (ICRP)@0.92", (9.83389, 7.49157, 4.60985)),
    "muscle, 1.04 g/cm³": ("Muscle Skeletal (ICRP)@1.04", (9.45164, 7.20756, 4.44233)),
    "cortical bone, 1.85 g/cm³": ("Bone, Cortical (ICRP)@1.85", (8.54948, 6.53399, 4.04156)),
}


def _reading(substance: jdcbct.Material, kvp: float) -> float:
    """A small insert reads as the tissue that attenuates as much, over the spectrum that reaches it."""
    energy_kev, photons = jdcbct.tube_spectrum(kvp, {"Al": 6.0})
    water_per_mm = jdcbct.material("water").attenuation_per_mm(energy_kev)
    signal = photons * energy_kev * np.exp(-water_per_mm * _SURROUNDING_WATER_MM)
    curve = jdcbct.tissue_curve()
    own_per_mm = substance.attenuation_per_mm(energy_kev)
    return brentq(lambda red: (curve.attenuation_per_mm(red, energy_kev) - own_per_mm) @ signal, 0, 5)


def _curve_errors() -> Table:
    substances = {
        "acrylic": jdcbct.material("acrylic"),
        "Teflon": jdcbct.material("teflon"),
        "iodine, 10 mg/ml in water": jdcbct.mixture("iodine", {"water": 0.998, "I": 0.01}, 1.008),
        "a carbon couch's shell, 1.7 g/cm³": jdcbct.material("carbon"),
    }
    rows = {}
    for label, substance in substances.items():
        errors = {
            f"error_{kvp}_kvp": 100 * (_reading(substance, kvp) / substance.red - 1) for kvp in (80, 120)
        }
        rows[label] = {"red": substance.red, **errors}
    return rows


def _stopping_powers(material_name: str, pstar: tuple[float, ...]) -> Row:
    tissue = jdcbct.material(material_name)
    row = {}
    for mev, of_tissue, of_water in zip(_PROTON_ENERGIES_MEV, pstar, _PSTAR_WATER, strict=True):
        ours = float(jdcbct.stopping_power_ratio(jdcbct.tissue_curve(), tissue.red, mev))
        theirs = tissue.density * of_tissue / of_water
        row[f"ours_{mev}_mev"] = ours
        row[f"pstar_{mev}_mev"] = theirs
        row[f"difference_{mev}_mev"] = 100 * (ours / theirs - 1)
    return row


def _two_segment_miss_percent() -> float:
    """How far the paper's curve is from the attenuation of water at 60 keV."""
    on_curve = jdcbct.polyquant_curve(2).attenuation_per_mm(1.0, 60.0)
    return 100 * abs(float(on_curve / jdcbct.material("water").attenuation_per_mm(60.0)) - 1)


def measure(_: Workspace) -> Tables:
    return {
        "curve errors": _curve_errors(),
        "stopping power": {label: _stopping_powers(*tissue) for label, tissue in _PSTAR_TISSUES.items()},
        "two-segment curve": {"water": {"miss_percent": _two_segment_miss_percent()}},
    }
