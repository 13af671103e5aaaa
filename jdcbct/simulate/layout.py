"""A cylinder with inserts, as a TOML document describes it, for both simulation and QA."""

import difflib
import itertools
import tomllib
from collections.abc import Mapping
from importlib import resources
from typing import Any

import equinox as eqx
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.physics.curve import tissue_curve
from jdcbct.physics.materials import Material, material, mixture

LAYOUTS = ("gammex", "catphan", "cylinder")
_MATTER_KEYS = ("name", "material", "density", "red")
_BODY_KEYS = (
    *_MATTER_KEYS, "diameter_mm", "length_mm", "insert_diameter_mm", "insert_length_mm",
    "uniformity_distance_mm", "movable", "inserts",
)  # fmt: skip
_INSERT_KEYS = (*_MATTER_KEYS, "distance_mm", "angle_deg", "diameter_mm", "optional")
_SIZES_MM = (1e-3, 1e4)
_MOST_INSERTS, _LONGEST_NAME = 64, 100


class Insert(eqx.Module):
    """A rod along the phantom's axis. `place_mm` is x + iy, and an unknown `material` is None."""

    name: str
    material: Material | None
    place_mm: complex
    diameter_mm: float
    optional: bool = False


class Layout(eqx.Module):
    """A cylinder and its inserts, which share their middle. What the document leaves open is None."""

    name: str
    material: Material | None
    diameter_mm: float | None = None
    length_mm: float | None = None
    inserts: tuple[Insert, ...] = ()
    insert_length_mm: float | None = None
    uniformity_distance_mm: float | None = None
    movable: bool = False


def _check_keys(table: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    for key in table:
        if key not in keys:
            close = difflib.get_close_matches(key.lower(), keys, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
            raise InputError(f"{key[:40]!r} is not a key here; {hint}")


def _optional(table: Mapping[str, Any], key: str, low: float, high: float) -> float | None:
    if (value := table.get(key)) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise InputError(f"{key[:40]!r} must be a number from {low:g} to {high:g}, not {repr(value)[:40]}")
    return float(value)


def _required(table: Mapping[str, Any], key: str, low: float, high: float) -> float:
    if (value := _optional(table, key, low, high)) is None:
        raise InputError(f"{key} is missing; give it")
    return value


def _switch(table: Mapping[str, Any], key: str) -> bool:
    if not isinstance(value := table.get(key, False), bool):
        raise InputError(f"{key} must be true or false, without quotes")
    return value


def _name(table: Mapping[str, Any], default: str) -> str:
    name = table.get("name", default)
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _LONGEST_NAME:
        raise InputError(f"name must be text in quotes, of 1 to {_LONGEST_NAME} characters")
    return name


def _matter(table: Mapping[str, Any], name: str) -> Material | None:
    stated, density = table.get("material"), _optional(table, "density", 1e-4, 25)
    red = _optional(table, "red", 1e-4, 20)
    if density and red:
        raise InputError("density and red each fix the other; give one of them")
    if stated == "unknown":
        if density or red:
            raise InputError("an unknown material has no density or red; for a tissue, give red alone")
        return None
    if isinstance(stated, str):
        found = material(stated, 1.0 if red else density)
    elif isinstance(stated, dict) and stated and (density or red):
        found = mixture(
            name.rstrip(" 0123456789"),
            {part: _required(stated, part, 1e-9, 100) for part in stated},
            density or 1.0,
        )
    elif stated is None and red and red <= tissue_curve().red[-2]:
        found = Material(name, 1.0, tuple(tissue_curve().composition(red).items()))
    else:
        raise InputError(
            'give material = "acrylic", or shares by mass with a density or red, as in material = { H = 8, '
            'C = 60, O = 32 }, or material = "unknown"; red alone stands for a tissue, up to cortical bone'
        )
    if not found.density:
        raise InputError(f"{found.name} needs a positive density; for a hole, give air")
    return found.at_density(found.density * red / found.red) if red else found


def _insert(number: int, table: Any, diameter_mm: float | None) -> Insert:
    try:
        if not isinstance(table, dict):
            raise InputError("it must be a table of keys")
        _check_keys(table, _INSERT_KEYS)
        name = _name(
            table, stated if isinstance(stated := table.get("material"), str) else f"insert {number}"
        )
        distance, angle = _required(table, "distance_mm", 0, 1e4), _required(table, "angle_deg", -360, 360)
        diameter = _required({"diameter_mm": diameter_mm} | table, "diameter_mm", *_SIZES_MM)
        place = complex(distance * np.exp(1j * np.deg2rad(angle)))
        return Insert(name, _matter(table, name), place, diameter, _switch(table, "optional"))
    except InputError as error:
        raise InputError(f"insert {number}: {error}") from None


def _check_room(inserts: tuple[Insert, ...], diameter_mm: float) -> None:
    for number, each in enumerate(inserts, 1):
        if abs(each.place_mm) + each.diameter_mm / 2 > diameter_mm / 2:
            raise InputError(f"insert {number} reaches out of the body; check its distance from the axis")
    for (i, one), (j, other) in itertools.combinations(enumerate(inserts, 1), 2):
        if abs(one.place_mm - other.place_mm) < (one.diameter_mm + other.diameter_mm) / 2:
            raise InputError(f"inserts {i} and {j} overlap; check their places, and that angles are degrees")


def parse_layout(document: Mapping[str, Any], default_name: str) -> Layout:
    """docs/qa.md lists the keys."""
    _check_keys(document, _BODY_KEYS)
    sizes = {key: _optional(document, key, *_SIZES_MM) for key in _BODY_KEYS if key.endswith("_mm")}
    tables, usual_mm = document.get("inserts", []), sizes.pop("insert_diameter_mm")
    if not isinstance(tables, list) or len(tables) > _MOST_INSERTS:
        raise InputError(f"inserts must be a list of at most {_MOST_INSERTS} tables, each under [[inserts]]")
    inserts = tuple(_insert(number, table, usual_mm) for number, table in enumerate(tables, 1))
    if inserts or sizes["uniformity_distance_mm"]:
        diameter_mm = _required(document, "diameter_mm", *_SIZES_MM)
        _optional(document, "uniformity_distance_mm", 0.1 * diameter_mm, 0.45 * diameter_mm)
        _check_room(inserts, diameter_mm)
    name = _name(document, default_name[:_LONGEST_NAME])
    return Layout(
        name, _matter(document, "body"), inserts=inserts, movable=_switch(document, "movable"), **sizes
    )


def built_in_layout(name: str) -> Layout:
    text = (resources.files("jdcbct.simulate") / "layouts" / f"{name}.toml").read_text(encoding="utf-8")
    return parse_layout(tomllib.loads(text), name)
