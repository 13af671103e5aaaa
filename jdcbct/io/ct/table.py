"""A CT scanner's calibration from HU to RED, as a planning system or a spreadsheet saves it."""

import os
import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.io.text.table import counts_rows, read_table
from jdcbct.physics.curve import tissue_curve

_HU = re.compile(r"(?<![a-z])(hu|ct)(?![a-z])|hounsfield|ct.?(num|val)")
_RED = re.compile(r"(?<![a-z])(r?edw?|rho.?e|ρ.?e)(?![a-z])|ele[ck]tron")
_MASS = re.compile(r"mass|physical|g\W*(cm|cc|ml)|kg")
_OTHER = re.compile(r"stopping|(?<![a-z])(spr|rsp|sd|std\w*|sigma)(?![a-z])|deviation|uncertaint|error")
_NOISE_RED = 0.03  # by which measured inserts of nearly the same HU may disagree


def _columns(values: Float[np.ndarray, "rows columns"], names: tuple[str, ...], name: str) -> np.ndarray:
    """HU and RED, known by their names or else by their ranges."""
    usable = [k for k in range(len(names)) if not _OTHER.search(names[k]) and not counts_rows(values[:, k])]
    wide = [k for k in usable if values[:, k].min() < -10 or values[:, k].max() > 200]
    hu = [k for k in wide if _HU.search(names[k])] or wide
    rest = [k for k in usable if k not in hu]
    mass = [k for k in rest if _MASS.search(names[k]) and not _RED.search(names[k])]
    density = [k for k in rest if _RED.search(names[k])] or [k for k in rest if k not in mass] or mass
    density = [k for k in density if "rel" in names[k]] or density
    if len(hu) != 1 or len(density) != 1:
        raise InputError(
            f"cannot tell which columns of {name} hold HU and RED; keep those two, or name them HU and RED"
        )
    rows = values[:, hu + density]
    if density == mass:
        warn_of_data(f"{name} lists mass density, which is turned into RED as if all were human tissue")
        curve = tissue_curve().with_metal()
        red = np.append(curve.red, 100.0)
        rows[:, 1] = np.interp(rows[:, 1], curve.mass_density(red), red)
    return rows


def _rising(rows: Float[np.ndarray, "rows 2"], name: str) -> Float[np.ndarray, "knots 2"]:
    """In order of HU, each once, from vacuum up."""
    rows = np.unique(rows, axis=0)
    hu, red = rows.T
    clash = np.where(np.diff(hu, prepend=np.nan) == 0, np.diff(red, prepend=0), 0)
    clash += np.maximum.accumulate(red) - red
    if clash.any():
        at = int(clash.argmax())
        fault = (
            f"{name} gives a RED of {red[at - 1]:g} at {hu[at - 1]:g} HU, then {red[at]:g} at {hu[at]:g} HU"
        )
        if clash[at] > _NOISE_RED:
            raise InputError(f"{fault}; RED must rise with HU, so correct or remove one of those rows")
        warn_of_data(f"{fault}; the table is levelled there, which moves RED by up to {clash[at]:.2g}")
    hu, group = np.unique(hu, return_inverse=True)
    rows = np.c_[hu, np.maximum.accumulate(np.bincount(group, red) / np.bincount(group))]
    return rows if hu[0] <= -1000 else np.vstack([[-1000, 0], rows])


def read_ct_table(table: Any) -> Float[np.ndarray, "knots 2"]:
    """Rows of HU and RED, from a text file or an array."""
    if isinstance(table, str | os.PathLike):
        read, name = read_table(table), os.fspath(table)
        values, names = read.values, read.names
        if not any(names) and not _RED.search(title := " ".join(read.header).lower()):
            names = ("mass" if _MASS.search(title) else "",) * len(names)
    else:
        name = "the CT's table"
        try:
            values = np.array(table, float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 2 or 2 not in values.shape:
            raise InputError(f"{name} must be a file's path, or rows of two numbers: HU and RED")
        values, names = values if values.shape[1] == 2 else values.T, ("", "")
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"{name} needs at least two rows, of finite HU and RED; check it")
    rows = _rising(_columns(values, names, name), name)
    air, water = np.interp([-1000, 0], *rows.T)
    if not (rows[0, 1] >= 0 and air < 0.05 and 0.9 < water < 1.1 and rows[-1, 1] < 30):
        raise InputError(
            f"{name} gives a RED of {air:.3g} at −1000 HU, {water:.3g} at 0 HU and {rows[-1, 1]:.3g} at its "
            "end; list HU with air at −1000 and water at 0, and electron density relative to water"
        )
    return rows
