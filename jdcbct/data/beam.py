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

# Values past these limits are taken for a mistake, such as a wrong unit.
_MAX_HEEL_DEPTH_MM = 0.1
_MAX_ANODE_ANGLE_DEG = 60
_MIN_TOP_ENERGY_KEV = 8.0
_MAX_BACKGROUND_FRACTION = 0.5
# A spectrum ends at its last bin with this share of the photons of its fullest one.
_EMPTY_BIN = 1e-6
# The detector response must reach this share of that energy. Its last value is carried on from there.
_MIN_RESPONSE_REACH = 0.9


def refuse_traced(name: str, *values: Any) -> None:
    """Refuse traced values in a record that is turned into tables on the host."""
    if is_traced(values):
        raise NoGradientError(
            f"{name} is host data and cannot be traced; build the model outside jit and grad, and "
            "differentiate in its source, strips or effects (docs/python.md)"
        )


def _by_rising_energy(energy_kev: Any, values: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Check a table of values by energy, and return both columns sorted."""
    energy_kev = np.asarray(energy_kev, float)
    values = np.asarray(values, float)
    if energy_kev.ndim != 1 or energy_kev.shape != values.shape or energy_kev.size == 0:
        raise InputError(
            f"{name} needs two lists of one length, not shapes {energy_kev.shape} and {values.shape}"
        )
    finite = np.isfinite(energy_kev).all() and np.isfinite(values).all()
    if not finite or values.min() < 0 or values.max() == 0:
        raise InputError(f"{name} must be finite, not negative and not all zero")
    order = np.argsort(energy_kev)
    return energy_kev[order], values[order]


def _are_thicknesses(values: np.ndarray) -> bool:
    return bool(values.ndim == 1 and np.isfinite(values).all() and values.min() >= 0)


class Heel(eqx.Module):
    """The heel effect: rays toward the anode's side leave it through more tungsten.

    Args:
        depth_mm: The tungsten that the central ray passes, in mm. The stated spectrum already holds it.
        anode_angle_deg: The angle between the anode's face and the central ray, in degrees.
        anode_side: "-z" or "+z" toward the first or last row, "-u" or "+u" toward the first or last column.
    """

    depth_mm: float
    anode_angle_deg: float = 12.0
    anode_side: str = eqx.field(static=True, default="-z")

    def __check_init__(self) -> None:
        refuse_traced("a Heel", self)
        plausible_depth = 0 <= self.depth_mm < _MAX_HEEL_DEPTH_MM
        plausible_angle = 0 < self.anode_angle_deg < _MAX_ANODE_ANGLE_DEG
        if not (plausible_depth and plausible_angle and self.anode_side in ANODE_SIDES):
            raise InputError(
                f"the heel effect needs a depth from 0 to {_MAX_HEEL_DEPTH_MM:g} mm, an anode angle from 0 "
                f"to {_MAX_ANODE_ANGLE_DEG:g} degrees, and a side among {', '.join(ANODE_SIDES)}"
            )


class Screen(eqx.Module):
    """The panel's scintillator, which stops more of the photons that cross it at a slant.

    Args:
        material: Its name, such as "CsI".
        thickness_mm: Its thickness, in mm.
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
        photon_fraction: The photons in each bin, in any scale.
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
        self.energy_kev, photons = _by_rising_energy(energy_kev, photon_fraction, "the spectrum")
        self.photon_fraction = photons / photons.sum()
        self.detector_energy_kev, self.detector_response = _by_rising_energy(
            detector_energy_kev, detector_response, "the detector response"
        )
        self.bowtie_mm = None if bowtie_mm is None else np.asarray(bowtie_mm, float)
        self.bowtie_material = bowtie_material
        self.background_fraction = float(background_fraction)
        self.heel = heel
        self.screen = screen

    def __check_init__(self) -> None:
        require(self.heel, Heel | None, "heel")
        require(self.screen, Screen | None, "screen")
        self._check_energies()
        if self.bowtie_mm is not None and not _are_thicknesses(self.bowtie_mm):
            raise InputError("the bowtie must be one finite thickness, zero or more, for each column")
        if not 0 <= self.background_fraction < _MAX_BACKGROUND_FRACTION:
            raise InputError(
                f"the background fraction must be from 0 to {_MAX_BACKGROUND_FRACTION:g}, not "
                f"{self.background_fraction}"
            )

    def _check_energies(self) -> None:
        has_photons = self.photon_fraction > _EMPTY_BIN * self.photon_fraction.max()
        top_kev = self.energy_kev[has_photons].max()
        if not _MIN_TOP_ENERGY_KEV <= top_kev <= MAX_ENERGY_KEV:
            raise InputError(
                f"the spectrum ends at {top_kev:g} keV, outside {_MIN_TOP_ENERGY_KEV:g} to "
                f"{MAX_ENERGY_KEV:g} keV; give energies in keV"
            )
        response_top_kev = self.detector_energy_kev[-1]
        if self.detector_energy_kev.size > 1 and response_top_kev < _MIN_RESPONSE_REACH * top_kev:
            raise InputError(
                f"the detector response ends at {response_top_kev:g} keV but the spectrum at "
                f"{top_kev:g} keV; extend the response, in keV"
            )
        if self.signal_per_photon(self.energy_kev) @ self.photon_fraction <= 0:
            raise InputError("the detector response is zero over the whole spectrum; check its energies")

    def signal_per_photon(self, energy_kev: Any) -> Any:
        """Return the detector response, interpolated linearly.

        Args:
            energy_kev: Photon energies, in keV.
        """
        return np.interp(energy_kev, self.detector_energy_kev, self.detector_response)
