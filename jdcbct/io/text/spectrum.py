"""Spectra as text: two columns in eV, keV or MeV, MC-GPU's `.spc`, and Spektr's files."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_ENERGY_KEV
from jdcbct.data.doubts import warn
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.table import NumberTable, counts_rows, read_table

_Column = Float[np.ndarray, " bins"]

_KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_ENERGY_UNIT = re.compile(r"(?<![a-z/*])(?<!per )(?<!\d )(?<!\d)([km]?ev)(?![a-z])")  # not as in "per keV"
_PHOTON_NAME = re.compile(r"photon(?!.energ)|fluen|flux|count|prob")
_ENERGY_NAME = re.compile(r"energy|^\W*(e|[km]?ev)\b")
_SPEKTR_BINS = 150  # of 1 keV each, with no column of energies
_LOWEST_END_KEV = 8
_HIGHEST_LINAC_MEV = 25  # a spectrum that ends below this number may be a treatment beam's
_NEGLIGIBLE_SHARE = 1e-6  # of the strongest bin
_EVEN_WIDTH_SPREAD = 0.05  # of the mean width, which allows for rounded energies
# A tube's spectrum falls to zero at its end, unless a few lines or wide bins stand for it.
_STRONG_END_SHARE = 0.15
_MOST_LINES = 10


def _unit_in_header(header: tuple[str, ...]) -> str | None:
    """The unit of energy that is named nearest above the numbers, if any."""
    for line in reversed(header):
        if found := _ENERGY_UNIT.search(line.lower()):
            return found[1]
    return None


def _kev_per_unit(end: float, stated_unit: str | None, path: PathLike) -> float:
    """Tubes end between 8 and 800 keV, less than a factor of 1000 apart, so only one unit can fit."""
    fitting = [unit for unit, kev in _KEV_PER_UNIT.items() if _LOWEST_END_KEV <= end * kev <= MAX_ENERGY_KEV]
    if not fitting or (stated_unit and stated_unit != fitting[0]):
        raise InputError(
            f"{path}: the spectrum ends at {end:g} {stated_unit or 'in its own unit'}, and must end between "
            f"{_LOWEST_END_KEV} and {MAX_ENERGY_KEV:g} keV; energy goes in the first column, and "
            "--spectrum-unit names its unit"
        )
    if not stated_unit and fitting == ["kev"] and end <= _HIGHEST_LINAC_MEV:
        raise InputError(
            f"{path}: a spectrum that ends at {end:g} may be in keV or MeV; give --spectrum-unit"
        )
    return _KEV_PER_UNIT[fitting[0]]


def _energy_and_photons(table: NumberTable, path: PathLike) -> tuple[_Column, _Column]:
    """The two columns, known by their names or else by their order."""
    values = table.values
    if values.shape in ((_SPEKTR_BINS, 1), (1, _SPEKTR_BINS)) and not counts_rows(values.ravel()):
        return np.arange(1.0, _SPEKTR_BINS + 1), values.ravel()
    photon_columns = [column for column, name in enumerate(table.names) if _PHOTON_NAME.search(name)]
    energy_columns = [
        column
        for column, name in enumerate(table.names)
        if _ENERGY_NAME.search(name) and column not in photon_columns
    ]
    if len(energy_columns) == 1:
        [energy_column] = energy_columns
        if values.shape[1] == 2:
            return values[:, energy_column], values[:, 1 - energy_column]
        if len(photon_columns) == 1:
            return values[:, energy_column], values[:, photon_columns[0]]
    if values.shape[1] == 3 and len(values) > 2 and np.array_equal(values[:, 0], np.arange(len(values))):
        values = values[:, 1:]  # without the row index that pandas writes
    if values.shape[1] != 2:
        raise InputError(
            f"{path} has {values.shape[1]} columns of numbers; a spectrum has two, energy then photons"
        )
    return values[:, 0], values[:, 1]


def _check_columns(energy: _Column, photons: _Column, path: PathLike) -> None:
    if energy.min() < 0 or photons.min() < 0 or not 0 < photons.max() < 1e300:
        raise InputError(f"{path}: energies and photon numbers must not be negative, nor all zero")
    steps = np.diff(energy)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"{path}: the energies repeat or are out of order; they go in the first column")


def _photons_per_bin(energy_kev: _Column, photons: _Column, values: str | None, path: PathLike) -> _Column:
    """In any scale. Photons per keV differ from photons per bin only where the bins differ in width."""
    if len(energy_kev) <= 2:
        return photons
    widths_kev = np.gradient(energy_kev)
    if np.ptp(widths_kev) <= _EVEN_WIDTH_SPREAD * widths_kev.mean():
        return photons
    if values is None:
        raise InputError(
            f"{path}: the energies are unevenly spaced; give --spectrum-values per-bin or per-kev"
        )
    return photons * widths_kev if values == "per-kev" else photons


def read_spectrum(
    path: PathLike, unit: str | None = None, values: str | None = None
) -> tuple[_Column, _Column]:
    """Read a spectrum.

    Args:
        path: The text file.
        unit: "eV", "keV" or "MeV". By default it comes from the header, or from the range of the energies.
        values: "per-bin" or "per-kev". It is needed only where the bins differ in width.

    Returns:
        The energies in keV at the bins' centres, and the fraction of the photons in each bin.
    """
    table = read_table(path)
    if any(re.search(r"energy.?(fluen|flux)", name) for name in table.names):
        raise InputError(f"{path} lists energy fluence; divide it by the energy to give numbers of photons")
    energy, photons = _energy_and_photons(table, path)

    # MC-GPU and penEasy list each bin's lower edge in eV, and close the last bin with a negative value.
    if len(photons) > 1 and photons[-1] < 0:
        if (np.diff(energy) < 0).any():
            raise InputError(f"{path}: the energies of an MC-GPU spectrum must rise")
        energy = (energy[1:] + energy[:-1]) / 2
        photons = photons[:-1]
        if not values:
            values = "per-bin"
    elif Path(path).suffix.lower() == ".spc" and energy.max() >= 1000 * _LOWEST_END_KEV:
        raise InputError(f"{path} lacks the negative value that ends an MC-GPU spectrum; is it truncated?")
    _check_columns(energy, photons, path)

    order = np.argsort(energy)
    energy = energy[order]
    photons = photons[order] / photons.max()
    end = energy[photons > _NEGLIGIBLE_SHARE].max()
    stated_unit = unit.lower() if unit else _unit_in_header(table.header)
    energy_kev = energy * _kev_per_unit(end, stated_unit, path)
    photons = _photons_per_bin(energy_kev, photons, values, path)
    if len(energy_kev) > _MOST_LINES and photons[-1] > _STRONG_END_SHARE * photons.max():
        message = f"{path} stops at {energy_kev[-1]:g} keV while still strong; check that it is not cut short"
        warn("values", message)
    return energy_kev, photons / photons.sum()
