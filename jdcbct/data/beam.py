"""The beam as plain data: its spectrum, what shapes it, and the panel's signal per photon."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError, NoGradientError
from jdcbct._util.limits import MAX_ENERGY_KEV
from jdcbct._util.precision import is_traced
from jdcbct._util.validation import require

ANODE_SIDES = ("-z", "+z", "-u", "+u")


def refuse_traced(name: str, *values: Any) -> None:
    if is_traced(values):
        raise NoGradientError(
            f"{name} is host data and cannot be traced; build the model outside jit and grad, and "
            "differentiate in its source, strips or effects (docs/python.md)"
        )


def _table(energy: Any, value: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    energy, value = np.asarray(energy, float), np.asarray(value, float)
    if energy.ndim != 1 or energy.shape != value.shape or energy.size == 0:
        raise InputError(f"{name} needs two lists of one length, not shapes {energy.shape} and {value.shape}")
    if not (np.isfinite(energy).all() and np.isfinite(value).all()) or value.min() < 0 or value.max() == 0:
        raise InputError(f"{name} must be finite, not negative and not all zero")
    order = np.argsort(energy)
    return energy[order], value[order]


class Heel(eqx.Module):
    """The heel effect: rays toward the anode's side leave it through more tungsten.

    Args:
        depth_mm: The tungsten that the central ray passes, in mm. The stated spectrum already holds it.
        anode_angle_deg: In degrees.
        anode_side: "-z" or "+z" toward the first or last row, "-u" or "+u" toward the first or last column.
    """

    depth_mm: float
    anode_angle_deg: float = 12.0
    anode_side: str = eqx.field(static=True, default="-z")

    def __check_init__(self) -> None:
        refuse_traced("a Heel", self)
        if not (
            0 <= self.depth_mm < 0.1 and 0 < self.anode_angle_deg < 60 and self.anode_side in ANODE_SIDES
        ):
            raise InputError(
                "the heel effect needs a depth from 0 to 0.1 mm, an anode angle from 0 to 60 degrees, and a "
                f"side among {', '.join(ANODE_SIDES)}"
            )


class Screen(eqx.Module):
    """The panel's scintillator, which stops more of the photons that cross it at a slant.

    Args:
        material: Its name, such as "CsI".
        thickness_mm: In mm.
    """

    material: str = eqx.field(static=True)
    thickness_mm: float

    def __check_init__(self) -> None:
        refuse_traced("a Screen", self)
        if not 0 < self.thickness_mm < np.inf:
            raise InputError(
                f"the screen's thickness must be a positive number of mm, not {self.thickness_mm}"
            )


class Beam(eqx.Module):
    """The spectrum before any bowtie, the panel's signal per photon, and what else shapes the beam.

    Args:
        energy_kev: The centres of the spectrum's bins, in keV.
        photon_fraction: Photons in each bin, in any scale.
        detector_energy_kev: The energies at which the response is given, in keV.
        detector_response: The signal of one photon, in any scale; by default an ideal integrating panel.
        bowtie_mm: The bowtie's thickness on the ray to each column, in mm.
        bowtie_material: Its material, by name.
        background_fraction: The share of the open signal that stays behind any object: off-focal
            radiation and long-range glare.
        heel: The heel effect, if it is known.
        screen: The scintillator, if it is known. The response stays as stated for photons that hit it square.
    """

    energy_kev: Float[np.ndarray, " bins"]
    photon_fraction: Float[np.ndarray, " bins"]
    detector_energy_kev: Float[np.ndarray, " samples"]
    detector_response: Float[np.ndarray, " samples"]
    bowtie_mm: Float[np.ndarray, " columns"] | None
    bowtie_material: str = eqx.field(static=True)
    background_fraction: float
    heel: Heel | None
    screen: Screen | None

    def __init__(
        self,
        energy_kev: Any,
        photon_fraction: Any,
        detector_energy_kev: Any = (0.0, MAX_ENERGY_KEV),
        detector_response: Any = (0.0, MAX_ENERGY_KEV),
        bowtie_mm: Any = None,
        bowtie_material: str = "Al",
        background_fraction: float = 0.0,
        heel: Heel | None = None,
        screen: Screen | None = None,
    ):
        refuse_traced(
            "a Beam", energy_kev, photon_fraction, detector_response, bowtie_mm, background_fraction
        )
        self.energy_kev, fraction = _table(energy_kev, photon_fraction, "the spectrum")
        self.photon_fraction = fraction / fraction.sum()
        self.detector_energy_kev, self.detector_response = _table(
            detector_energy_kev, detector_response, "the detector response"
        )
        self.bowtie_mm = None if bowtie_mm is None else np.asarray(bowtie_mm, float)
        self.bowtie_material = bowtie_material
        self.background_fraction = float(background_fraction)
        self.heel, self.screen = heel, screen

    def __check_init__(self) -> None:
        require(self.heel, Heel | None, "heel")
        require(self.screen, Screen | None, "screen")
        lit = self.energy_kev[self.photon_fraction > 1e-6 * self.photon_fraction.max()]
        if not 8.0 <= lit.max() <= MAX_ENERGY_KEV:
            raise InputError(
                f"the spectrum ends at {lit.max():g} keV, outside 8 to {MAX_ENERGY_KEV:g} keV; give energies "
                "in keV"
            )
        if self.detector_energy_kev.size > 1 and self.detector_energy_kev[-1] < 0.9 * lit.max():
            raise InputError(
                f"the detector response ends at {self.detector_energy_kev[-1]:g} keV but the spectrum at "
                f"{lit.max():g} keV; extend the response, in keV"
            )
        if self.signal_per_photon(self.energy_kev) @ self.photon_fraction <= 0:
            raise InputError("the detector response is zero over the whole spectrum; check its energies")
        bowtie = self.bowtie_mm
        if bowtie is not None and (bowtie.ndim != 1 or not np.isfinite(bowtie).all() or bowtie.min() < 0):
            raise InputError("the bowtie must be one finite thickness, zero or more, for each column")
        if not 0 <= self.background_fraction < 0.5:
            raise InputError(f"the background fraction must be from 0 to 0.5, not {self.background_fraction}")

    def signal_per_photon(self, energy_kev: Any) -> Any:
        """The detector response, interpolated.

        Args:
            energy_kev: Photon energies, in keV.
        """
        return np.interp(energy_kev, self.detector_energy_kev, self.detector_response)
