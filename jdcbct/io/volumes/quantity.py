"""What an export's voxels hold: RED itself, HU, or proton stopping power."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct.physics.curve import curve_of
from jdcbct.physics.hounsfield import DEFAULT_ENERGY_KEV, continued, extended, hounsfield_table
from jdcbct.physics.stopping import stopping_power_ratio

DEFAULT_PROTON_MEV = 100.0


class Quantity(NamedTuple):
    """`label` is the name in short, for a list of series. Only HU have a `table`, in rows of HU and RED."""

    name: str
    label: str
    rescale_type: str
    from_red: Callable[[np.ndarray], Any]
    table: Float[np.ndarray, "knots 2"] | None = None


# EDW is DICOM's term for electron density relative to water.
ELECTRON_DENSITY = Quantity("relative electron density", "RED", "EDW", np.asarray)


def hounsfield_units(energy_kev: float | None, ct_table: Float[np.ndarray, "knots 2"] | None) -> Quantity:
    if ct_table is None:
        energy_kev = DEFAULT_ENERGY_KEV if energy_kev is None else energy_kev
        name, label, (hu, red) = (
            f"HU at {energy_kev:g} keV",
            f"HU {energy_kev:g}keV",
            hounsfield_table(energy_kev),
        )
    else:
        name, label, (hu, red) = "HU on the CT's table", "HU", continued(*ct_table.T)
    return Quantity(name, label, "HU", functools.partial(extended, knots=red, values=hu), np.c_[hu, red])


def stopping_power(energy_mev: float | None, settings: dict[str, Any]) -> Quantity:
    """On the curve that a result with these settings was made with."""
    energy_mev = DEFAULT_PROTON_MEV if energy_mev is None else energy_mev
    ratio = functools.partial(stopping_power_ratio, curve_of(settings), energy_mev=energy_mev)
    ratio(np.ones(1))  # refuses a bad energy before any long work
    # DICOM has no term for it, and allows others than its own.
    return Quantity(
        f"proton stopping power ratio at {energy_mev:g} MeV", f"SPR {energy_mev:g}MeV", "SPR", ratio
    )
