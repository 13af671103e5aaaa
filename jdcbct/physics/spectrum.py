"""Tube spectra and detector responses, as tables for a `Beam`."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_ENERGY_KEV
from jdcbct._util.optional import optional_libraries
from jdcbct.physics.materials import material

Table = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]


def tube_spectrum(
    kvp: float, filters_mm: Mapping[str, float] | None = None, anode_angle_deg: float = 12.0, anode: str = "W"
) -> Table:
    """The spectrum of a filtered X-ray tube, from SpekPy.

    `jdcbct.Beam(*tube_spectrum(120, {"Al": 6.0}))` is a 120 kVp beam on an ideal panel.

    Args:
        kvp: The tube voltage in kV.
        filters_mm: The thickness in mm of each filter, by a name that `material` takes; by default none.
        anode_angle_deg: The anode angle in degrees.
        anode: The symbol of the anode's element.

    Returns:
        The energies of the bins in keV, and the fraction of the photons in each.

    Raises:
        InputError: SpekPy is not installed, or cannot model this tube.
    """
    with optional_libraries():
        import spekpy  # it is slow to import, and most runs read their spectrum from the scan

    if not (np.isfinite(kvp) and 0 < anode_angle_deg < 90):
        raise InputError("the tube voltage must be finite and the anode angle between 0 and 90 degrees")
    bin_width_kev = 1.0 if kvp > 60 else 0.5
    try:
        tube = spekpy.Spek(kvp=float(kvp), th=anode_angle_deg, targ=anode, dk=bin_width_kev)
    except Exception as error:  # SpekPy raises bare Exceptions
        raise InputError(f"SpekPy cannot model a {anode} anode at {kvp:g} kVp: {error}") from None
    energy_kev, fluence = tube.get_spectrum()
    for name, thickness in (filters_mm or {}).items():
        if not 0 <= thickness < np.inf:
            raise InputError(f"the thickness of the {name} filter must be zero or more mm, not {thickness}")
        fluence = fluence * np.exp(-material(name).attenuation_per_mm(energy_kev) * thickness)
    if fluence.sum() <= 0:
        raise InputError("no photon passes these filters; thicknesses are in mm")
    return energy_kev, fluence / fluence.sum()


def detector_response(kind: str = "integrating", thickness_mm: float | None = None) -> Table:
    """The signal that one photon gives in a panel.

    A scintillator's signal is the energy of each photon that it stops, E · (1 - exp(-μ · thickness)). None of
    that energy escapes.

    Args:
        kind: "integrating" or "counting" for an ideal panel, or a scintillator's material, such as "CsI".
        thickness_mm: The scintillator's thickness in mm. An ideal panel needs none.

    Returns:
        Energies in keV, and the mean signal of a photon at each: in keV, or 1 for a counting panel.
    """
    energy_kev = np.concatenate([np.arange(1.0, 160.0, 0.25), np.linspace(160.0, MAX_ENERGY_KEV, 65)])
    if kind == "integrating":
        return energy_kev, energy_kev.copy()
    if kind == "counting":
        return energy_kev, np.ones_like(energy_kev)
    scintillator = material(kind)
    if thickness_mm is None or not 0 < thickness_mm < np.inf:
        raise InputError(f"a {kind} scintillator needs a positive thickness in mm")
    stopped = -np.expm1(-scintillator.attenuation_per_mm(energy_kev) * thickness_mm)
    return energy_kev, energy_kev * stopped
