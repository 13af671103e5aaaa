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
# These limits only keep out what no phantom can be.
_SIZES_MM = (1e-3, 1e4)
_MOST_INSERTS = 64
_LONGEST_NAME = 100
# The regions that measure uniformity lie between these shares of the diameter from the axis.
_UNIFORMITY_DISTANCES = (0.1, 0.45)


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
            similar = difflib.get_close_matches(key.lower(), keys, 1)
            hint = f"did you mean {similar[0]}?" if similar else f"the keys are {', '.join(keys)}"
            raise InputError(f"{key[:40]!r} is not a key here; {hint}")


def _optional_number(table: Mapping[str, Any], key: str, low: float, high: float) -> float | None:
    value = table.get(key)
    if value is None:
        return None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number or not low <= value <= high:
        raise InputError(f"{key[:40]!r} must be a number from {low:g} to {high:g}, not {repr(value)[:40]}")
    return float(value)


def _number(table: Mapping[str, Any], key: str, low: float, high: float) -> float:
    value = _optional_number(table, key, low, high)
    if value is None:
        raise InputError(f"{key} is missing; give it")
    return value


def _switch(table: Mapping[str, Any], key: str) -> bool:
    value = table.get(key, False)
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, without quotes")
    return value


def _name(table: Mapping[str, Any], default: str) -> str:
    name = table.get("name", default)
    if not isinstance(name, str) or not 0 < len(name.strip()) <= _LONGEST_NAME:
        raise InputError(f"name must be text in quotes, of 1 to {_LONGEST_NAME} characters")
    return name


def _material(table: Mapping[str, Any], name: str) -> Material | None:
    """What the keys `material`, `density` and `red` describe, or None if it is stated to be unknown."""
    stated = table.get("material")
    density = _optional_number(table, "density", 1e-4, 25)
    red = _optional_number(table, "red", 1e-4, 20)
    if density and red:
        raise InputError("density and red each fix the other; give one of them")
    if stated == "unknown":
        if density or red:
            raise InputError("an unknown material has no density or red; for a tissue, give red alone")
        return None

    if red:
        density = 1.0  # any will do, since the density is scaled to the RED below
    if isinstance(stated, str):
        substance = material(stated, density)
    elif isinstance(stated, dict) and stated and density:
        shares = {part: _number(stated, part, 1e-9, 100) for part in stated}
        name_without_number = name.rstrip(" 0123456789")
        substance = mixture(name_without_number, shares, density)
    elif stated is None and red and red <= tissue_curve().red[-2]:
        composition = tissue_curve().composition(red)
        substance = Material(name, 1.0, tuple(composition.items()))
    else:
        raise InputError(
            'give material = "acrylic", or shares by mass with a density or red, as in material = { H = 8, '
            'C = 60, O = 32 }, or material = "unknown"; red alone stands for a tissue, up to cortical bone'
        )
    if not substance.density:
        raise InputError(f"{substance.name} needs a positive density; for a hole, give air")
    if red:
        return substance.at_density(substance.density * red / substance.red)
    return substance


def _insert(number: int, table: Any, usual_diameter_mm: float | None) -> Insert:
    if not isinstance(table, dict):
        raise InputError("it must be a table of keys")
    _check_keys(table, _INSERT_KEYS)
    stated_material = table.get("material")
    default_name = stated_material if isinstance(stated_material, str) else f"insert {number}"
    name = _name(table, default_name)
    distance_mm = _number(table, "distance_mm", 0, 1e4)
    angle_deg = _number(table, "angle_deg", -360, 360)
    with_usual_diameter = {"diameter_mm": usual_diameter_mm} | table
    diameter_mm = _number(with_usual_diameter, "diameter_mm", *_SIZES_MM)
    return Insert(
        name=name,
        material=_material(table, name),
        place_mm=complex(distance_mm * np.exp(1j * np.deg2rad(angle_deg))),
        diameter_mm=diameter_mm,
        optional=_switch(table, "optional"),
    )


def _inserts(tables: Any, usual_diameter_mm: float | None) -> tuple[Insert, ...]:
    if not isinstance(tables, list) or len(tables) > _MOST_INSERTS:
        raise InputError(f"inserts must be a list of at most {_MOST_INSERTS} tables, each under [[inserts]]")
    inserts = []
    for number, table in enumerate(tables, 1):
        try:
            inserts.append(_insert(number, table, usual_diameter_mm))
        except InputError as error:
            raise InputError(f"insert {number}: {error}") from None
    return tuple(inserts)


def _check_room(inserts: tuple[Insert, ...], diameter_mm: float) -> None:
    """Refuse inserts that leave the body or overlap each other."""
    for number, insert in enumerate(inserts, 1):
        if abs(insert.place_mm) + insert.diameter_mm / 2 > diameter_mm / 2:
            raise InputError(f"insert {number} reaches out of the body; check its distance from the axis")
    for (i, one), (j, other) in itertools.combinations(enumerate(inserts, 1), 2):
        if abs(one.place_mm - other.place_mm) < (one.diameter_mm + other.diameter_mm) / 2:
            raise InputError(f"inserts {i} and {j} overlap; check their places, and that angles are degrees")


def parse_layout(document: Mapping[str, Any], default_name: str) -> Layout:
    """Check a parsed TOML document and make its layout. docs/qa.md lists the keys."""
    _check_keys(document, _BODY_KEYS)
    sizes = {key: _optional_number(document, key, *_SIZES_MM) for key in _BODY_KEYS if key.endswith("_mm")}
    inserts = _inserts(document.get("inserts", []), sizes["insert_diameter_mm"])
    if inserts or sizes["uniformity_distance_mm"]:
        # Both must lie in the body, so its diameter has to be known.
        diameter_mm = _number(document, "diameter_mm", *_SIZES_MM)
        nearest, farthest = _UNIFORMITY_DISTANCES
        _optional_number(document, "uniformity_distance_mm", nearest * diameter_mm, farthest * diameter_mm)
        _check_room(inserts, diameter_mm)
    return Layout(
        name=_name(document, default_name[:_LONGEST_NAME]),
        material=_material(document, "body"),
        diameter_mm=sizes["diameter_mm"],
        length_mm=sizes["length_mm"],
        inserts=inserts,
        insert_length_mm=sizes["insert_length_mm"],
        uniformity_distance_mm=sizes["uniformity_distance_mm"],
        movable=_switch(document, "movable"),
    )


def built_in_layout(name: str) -> Layout:
    """The layout of one of `LAYOUTS`."""
    path = resources.files("jdcbct.simulate") / "layouts" / f"{name}.toml"
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    return parse_layout(document, name)
