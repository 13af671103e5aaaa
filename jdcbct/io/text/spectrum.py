"""Spectra as text: two columns in eV, keV or MeV, MC-GPU's `.spc`, and Spektr's files."""

import re
import warnings
from pathlib import Path

import numpy as np

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import MAX_ENERGY_KEV
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.table import counts_rows, read_table
from jdcbct.physics.spectrum import Table

_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3}
_SPEKTR_BINS = 150


def _kev_per_unit(top: float, header: tuple[str, ...], unit: str | None, path: PathLike) -> float:
    """Tubes end between 8 and 800 keV, less than a factor of 1000, so only one unit can fit."""
    # A unit after a slash or "per" belongs to the fluence.
    pattern = r"(?<![a-z/*])(?<!per )(?<!\d )(?<!\d)([km]?ev)(?![a-z])"
    named = next((m[1] for line in reversed(header) if (m := re.search(pattern, line.lower()))), None)
    stated = unit.lower() if unit else named
    fitting = [name for name, scale in _KEV.items() if 8 <= top * scale <= MAX_ENERGY_KEV]
    if not fitting or (stated and stated != fitting[0]):
        raise InputError(
            f"{path}: the spectrum ends at {top:g} {stated or 'in its own unit'}, and must end between 8 and "
            f"{MAX_ENERGY_KEV:g} keV; energy goes in the first column, and --spectrum-unit names its unit"
        )
    if not stated and fitting == ["kev"] and top <= 25:
        raise InputError(
            f"{path}: a spectrum that ends at {top:g} may be in keV or MeV; give --spectrum-unit"
        )
    return _KEV[fitting[0]]


def _columns(values: np.ndarray, names: tuple[str, ...], path: PathLike) -> np.ndarray:
    if values.shape in ((_SPEKTR_BINS, 1), (1, _SPEKTR_BINS)) and not counts_rows(values.ravel()):
        return np.stack([np.arange(1.0, _SPEKTR_BINS + 1), values.ravel()])
    photons = [
        k for k, name in enumerate(names) if re.search(r"photon(?!.energ)|fluen|flux|count|prob", name)
    ]
    energy = [
        k for k, name in enumerate(names) if re.search(r"energy|^\W*(e|[km]?ev)\b", name) and k not in photons
    ]
    if len(energy) == 1 and (len(names) == 2 or len(photons) == 1):
        return values.T[[energy[0], 1 - energy[0] if len(names) == 2 else photons[0]]]
    if values.shape[1] == 3 and len(values) > 2 and np.array_equal(values[:, 0], np.arange(len(values))):
        values = values[:, 1:]  # the row index that pandas writes
    if values.shape[1] != 2:
        raise InputError(
            f"{path} has {values.shape[1]} columns of numbers; a spectrum has two, energy then photons"
        )
    return values.T


def read_spectrum(path: PathLike, unit: str | None = None, values: str | None = None) -> Table:
    """Energies in keV at bin centres, and the fraction of photons in each bin.

    `unit` is "eV", "keV" or "MeV"; by default it comes from the header or the range. `values` is
    "per-bin" or "per-kev", and is needed only where the bins differ in width.
    """
    table = read_table(path)
    if any(re.search(r"energy.?(fluen|flux)", name) for name in table.names):
        raise InputError(f"{path} lists energy fluence; divide it by the energy to give numbers of photons")
    energy, photons = _columns(table.values, table.names, path)
    end_mark = len(photons) > 1 and photons[-1] < 0
    if end_mark:  # MC-GPU and penEasy list each bin's lower edge, and close the last with a negative value
        if (np.diff(energy) < 0).any():
            raise InputError(f"{path}: the energies of an MC-GPU spectrum must rise")
        energy, photons, values = (energy[1:] + energy[:-1]) / 2, photons[:-1], values or "per-bin"
    elif Path(path).suffix.lower() == ".spc" and energy.max() >= 8000:
        raise InputError(f"{path} lacks the negative value that ends an MC-GPU spectrum; is it truncated?")
    if energy.min() < 0 or photons.min() < 0 or not 0 < photons.max() < 1e300:
        raise InputError(f"{path}: energies and photon numbers must not be negative, nor all zero")
    if not ((np.diff(energy) > 0).all() or (np.diff(energy) < 0).all()):
        raise InputError(f"{path}: the energies repeat or are out of order; they go in the first column")
    order = np.argsort(energy)
    energy, photons = energy[order], photons[order] / photons.max()
    energy = energy * _kev_per_unit(energy[photons > 1e-6].max(), table.header, unit, path)
    if len(energy) > 2 and np.ptp(widths := np.gradient(energy)) > 0.05 * widths.mean():
        if values is None:
            raise InputError(
                f"{path}: the energies are unevenly spaced; give --spectrum-values per-bin or per-kev"
            )
        photons = photons * (widths if values == "per-kev" else 1)
    if len(energy) > 10 and photons[-1] > 0.15 * photons.max():
        message = f"{path} stops at {energy[-1]:g} keV while still strong; check that it is not cut short"
        warnings.warn(message, DataWarning, stacklevel=2)
    return energy, photons / photons.sum()
