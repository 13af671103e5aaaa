"""The built-in phantoms."""

from typing import Any

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_cylinder_size
from jdcbct._util.validation import validated
from jdcbct.physics.materials import Material, as_material, material
from jdcbct.simulate import anatomy
from jdcbct.simulate.layout import Layout, built_in_layout
from jdcbct.simulate.specimen import Layers, Phantom, solid_phantom

PHANTOMS = {
    "gammex": "the paper's modified Gammex: water, 200 × 100 mm, with lung, adipose and two bones",
    "catphan": "the seven inserts of a Catphan's sensitometry module, in 200 × 160 mm of water",
    "head": "a procedural stand-in for the paper's head phantom, which is not public",
    "yinyang": "a procedural stand-in for the paper's physical Yin-Yang phantom: water and bone, 150 × 60 mm",
    "knee": "a procedural stand-in for the paper's physical knee phantom, which is not public",
    "limb": "a limb of 100 mm, with fat, muscle, two bones and a 12 mm titanium rod",
    "cylinder": "a uniform cylinder, by default of water and 200 mm wide",
}
"""The names that `phantom` takes, each with its description."""
_LEAST_RED_STEP = 1.01e-3


def _disc(y: Any, x: Any, diameter: float, centre: complex = 0) -> np.ndarray:
    return (x - centre.real) ** 2 + (y - centre.imag) ** 2 < diameter**2 / 4


def _yinyang(z: Any, y: Any, x: Any) -> Layers:
    yield "water", _disc(y, x, 150)
    yield "bone", (_disc(y, x, 120) & (x > 0)) | _disc(y, x, 60, 30j)
    yield "water", _disc(y, x, 60, -30j) | _disc(y, x, 20, 30j)
    yield "bone", _disc(y, x, 20, -30j)


def _limb(z: Any, y: Any, x: Any) -> Layers:
    yield "adipose", _disc(y, x, 100)
    yield "muscle", _disc(y, x, 88)
    yield "bone", _disc(y, x, 32, -12 - 10j) | _disc(y, x, 14, 22 + 16j)
    yield "adipose", _disc(y, x, 20, -12 - 10j) | _disc(y, x, 6, 22 + 16j)
    yield "titanium", _disc(y, x, 12, -12 - 10j) & (np.abs(z) < 40)


def _named(*names: str) -> dict[str, Material]:
    return {name: material(name) for name in names}


def layout_phantom(layout: Layout, description: str) -> Phantom:
    """Without its optional inserts, and with water for any unknown material."""
    if (diameter_mm := layout.diameter_mm) is None or (length_mm := layout.length_mm) is None:
        raise InputError(f"to simulate {layout.name!r}, give its diameter_mm and length_mm")
    inserts = [each for each in layout.inserts if not each.optional]
    body, *rods = (m or material("water") for m in (layout.material, *(each.material for each in inserts)))
    materials, last_red = {}, 0.0
    for each in sorted({_key(m): m for m in (body, *rods)}.values(), key=lambda m: m.red):
        # A voxel's RED names its material, so two that are too alike are moved apart.
        wanted = max(each.red, last_red + _LEAST_RED_STEP)
        materials[_key(each)], last_red = each.at_density(each.density * (wanted / each.red)), wanted

    def layers(z: Any, y: Any, x: Any) -> Layers:
        yield _key(body), _disc(y, x, diameter_mm)
        along = np.abs(z) < (layout.insert_length_mm or length_mm) / 2
        for insert, rod in zip(inserts, rods, strict=True):
            yield _key(rod), _disc(y, x, insert.diameter_mm, insert.place_mm) & along

    return solid_phantom(layout.name, description, materials, layers, (length_mm, diameter_mm, diameter_mm))


def _key(substance: Material) -> str:
    return repr((substance.density, substance.composition))


def phantom(name: str) -> Phantom:
    """A built-in phantom, centred on the isocentre.

    Args:
        name: "gammex", "catphan", "head", "yinyang", "knee", "limb" or "cylinder": a key of `PHANTOMS`.

    Returns:
        The phantom, for `simulate_scan`.
    """
    match name:
        case "gammex" | "catphan":
            return layout_phantom(built_in_layout(name), PHANTOMS[name])
        case "head":
            materials = _named("adipose", "water", "spongiosa", "bone") | {"soft": material("brain")}
            parts = materials, anatomy.head, anatomy.HEAD_MM
        case "yinyang":
            parts = _named("water", "bone"), _yinyang, (60.0, 150.0, 150.0)
        case "knee":
            parts = _named("water", "spongiosa", "bone"), anatomy.knee, anatomy.KNEE_MM
        case "limb":
            parts = _named("adipose", "muscle", "bone", "titanium"), _limb, (120.0, 100.0, 100.0)
        case "cylinder":
            return cylinder_phantom()
        case _:
            raise InputError(f"unknown phantom {name!r}; choose from {', '.join(PHANTOMS)}")
    return solid_phantom(name, PHANTOMS[name], *parts)


@validated
def cylinder_phantom(
    substance: Material | str = "water", diameter_mm: float = 200.0, height_mm: float | None = None
) -> Phantom:
    """A uniform cylinder on the rotation axis.

    Args:
        substance: What it is made of: a material, or a name that `material` takes.
        diameter_mm: Its diameter in mm.
        height_mm: Its length along the axis in mm; by default half the diameter.

    Returns:
        The phantom, for `simulate_scan`.
    """
    substance, height_mm = as_material(substance), diameter_mm / 2 if height_mm is None else height_mm
    check_cylinder_size(diameter_mm, height_mm)
    return solid_phantom(
        "cylinder",
        f"a uniform cylinder of {substance.name}, {diameter_mm:g} × {height_mm:g} mm",
        {"substance": substance},
        lambda z, y, x: [("substance", _disc(y, x, diameter_mm))],
        (float(height_mm), float(diameter_mm), float(diameter_mm)),
    )
