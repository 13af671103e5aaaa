"""A CT scanner's calibration from HU to RED, as a planning system or a spreadsheet saves it."""

import os
import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.text.table import counts_rows, read_table
from jdcbct.physics.curve import tissue_curve

_HU_NAME = re.compile(r"(?<![a-z])(hu|ct)(?![a-z])|hounsfield|ct.?(num|val)")
_RED_NAME = re.compile(r"(?<![a-z])(r?edw?|rho.?e|ρ.?e)(?![a-z])|ele[ck]tron")
_MASS_NAME = re.compile(r"mass|physical|g\W*(cm|cc|ml)|kg")
_OTHER_NAME = re.compile(r"stopping|(?<![a-z])(spr|rsp|sd|std\w*|sigma)(?![a-z])|deviation|uncertaint|error")
_DENSITY_RANGE = (-10, 200)  # a column that goes beyond it is no density, in any usual unit
_NOISE_RED = 0.03  # by which measured inserts of nearly the same HU may disagree
_VACUUM_HU = -1000
# A table outside these bounds has an offset in its HU, or absolute electron densities.
_MOST_AIR_RED = 0.05
_WATER_RANGE_RED = (0.9, 1.1)
_MOST_RED = 30
_BEYOND_ANY_RED = 100.0

_Table = Float[np.ndarray, "rows columns"]


def _preferring(wanted: list[int], otherwise: list[int]) -> list[int]:
    return wanted if wanted else otherwise


def _red_of_tissue(mass_density: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    curve = tissue_curve().with_metal()
    red = np.append(curve.red, _BEYOND_ANY_RED)
    return np.interp(mass_density, curve.mass_density(red), red)


def _hu_and_red(values: _Table, names: tuple[str, ...], source: str) -> Float[np.ndarray, "rows 2"]:
    """The columns of HU and RED, which are known by their names or else by their ranges."""

    def named(pattern: re.Pattern, columns: list[int]) -> list[int]:
        return [column for column in columns if pattern.search(names[column])]

    def holds_values(column: int) -> bool:
        # A RED of 0, 1 and 2 looks like the rows' numbers, but its name says otherwise.
        is_numbering = counts_rows(values[:, column]) and not _RED_NAME.search(names[column])
        return not _OTHER_NAME.search(names[column]) and not is_numbering

    usable = [column for column in range(len(names)) if holds_values(column)]
    lowest, highest = _DENSITY_RANGE
    wide = [
        column for column in usable if values[:, column].min() < lowest or values[:, column].max() > highest
    ]
    hu_columns = _preferring(named(_HU_NAME, wide), wide)

    others = [column for column in usable if column not in hu_columns]
    red_columns = named(_RED_NAME, others)
    mass_columns = [column for column in named(_MASS_NAME, others) if column not in red_columns]
    not_mass = [column for column in others if column not in mass_columns]
    density_columns = _preferring(red_columns, _preferring(not_mass, mass_columns))
    relative = [column for column in density_columns if "rel" in names[column]]
    density_columns = _preferring(relative, density_columns)
    if len(hu_columns) != 1 or len(density_columns) != 1:
        raise InputError(
            f"cannot tell which columns of {source} hold HU and RED; keep those two, or name them HU and RED"
        )
    rows = values[:, hu_columns + density_columns]
    if density_columns == mass_columns:
        warn("ct-table", f"{source} lists mass density, which is turned into RED as if all were human tissue")
        rows[:, 1] = _red_of_tissue(rows[:, 1])
    return rows


def _rising(rows: Float[np.ndarray, "rows 2"], source: str) -> Float[np.ndarray, "knots 2"]:
    """The rows in order of HU, each HU once, from vacuum up, and with a RED that never falls."""
    hu, red = np.unique(rows, axis=0).T
    repeats_hu = np.diff(hu, prepend=np.nan) == 0
    jump_at_one_hu = np.where(repeats_hu, np.diff(red, prepend=0), 0)
    fall = np.maximum.accumulate(red) - red
    conflict = jump_at_one_hu + fall
    if conflict.any():
        row = int(conflict.argmax())
        fault = (
            f"{source} gives a RED of {red[row - 1]:g} at {hu[row - 1]:g} HU, "
            f"then {red[row]:g} at {hu[row]:g} HU"
        )
        if conflict[row] > _NOISE_RED:
            raise InputError(f"{fault}; RED must rise with HU, so correct or remove one of those rows")
        warn(
            "ct-table", f"{fault}; the table is levelled there, which moves RED by up to {conflict[row]:.2g}"
        )
    distinct_hu, group = np.unique(hu, return_inverse=True)
    mean_red = np.bincount(group, red) / np.bincount(group)
    knots = np.column_stack([distinct_hu, np.maximum.accumulate(mean_red)])
    if distinct_hu[0] > _VACUUM_HU:
        knots = np.vstack([[_VACUUM_HU, 0], knots])
    return knots


def _from_file(path: str) -> tuple[_Table, tuple[str, ...]]:
    """The numbers and their columns' names. Where those have none, the title may say that it is mass."""
    table = read_table(path)
    title = " ".join(table.header).lower()
    if not any(table.names) and _MASS_NAME.search(title) and not _RED_NAME.search(title):
        return table.values, tuple("mass" for _ in table.names)
    return table.values, table.names


def _from_array(table: Any, source: str) -> Float[np.ndarray, "rows 2"]:
    refusal = InputError(f"{source} must be a file's path, or rows of two numbers: HU and RED")
    try:
        values = np.array(table, float)
    except (TypeError, ValueError):
        raise refusal from None
    if values.ndim != 2 or 2 not in values.shape:
        raise refusal
    return values if values.shape[1] == 2 else values.T


def _check_scale(knots: Float[np.ndarray, "knots 2"], source: str) -> None:
    hu, red = knots.T
    air_red, water_red = np.interp([_VACUUM_HU, 0], hu, red)
    lowest, highest = _WATER_RANGE_RED
    if not (red[0] >= 0 and air_red < _MOST_AIR_RED and lowest < water_red < highest and red[-1] < _MOST_RED):
        raise InputError(
            f"{source} gives a RED of {air_red:.3g} at −1000 HU, {water_red:.3g} at 0 HU and {red[-1]:.3g} "
            "at its end; list HU with air at −1000 and water at 0, and electron density relative to water"
        )


def read_ct_table(table: Any) -> Float[np.ndarray, "knots 2"]:
    """Rows of rising HU, and of RED that never falls.

    Args:
        table: The path of a text file, or an array of two columns or two rows.
    """
    if isinstance(table, str | os.PathLike):
        source = os.fspath(table)
        values, names = _from_file(source)
    else:
        source = "the CT's table"
        values = _from_array(table, source)
        names = ("", "")
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"{source} needs at least two rows, of finite HU and RED; check it")
    knots = _rising(_hu_and_red(values, names, source), source)
    _check_scale(knots, source)
    return knots
