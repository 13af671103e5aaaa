"""A head and a knee made of ellipsoids and shafts. Lengths are mm; z is superior and y posterior."""

import functools
from typing import Any

import numpy as np

from jdcbct.simulate.specimen import Layers

# The boxes that hold the phantoms, as z, y, x.
HEAD_MM = (220.0, 208.0, 152.0)
KNEE_MM = (280.0, 140.0, 128.0)


def _ellipsoid(point: Any, centre: Any, radii: Any, inset: float = 0.0) -> np.ndarray:
    """Whether each point (z, y, x) is inside, once `inset` is taken off the radii.

    An infinite radius makes a shaft along that axis.
    """
    z, y, x = (
        ((position - middle) / (radius - inset)) ** 2
        for position, middle, radius in zip(point, centre, radii, strict=True)
    )
    return y + x < 1 - z


def head(z: Any, y: Any, x: Any) -> Layers:
    """A head that is mirrored about the midline, but for one blocked sinus that tells left from right."""
    ellipsoid = functools.partial(_ellipsoid, (z, y, np.abs(x)))
    cranium = functools.partial(ellipsoid, (32, 6, 0), (77, 97, 75))
    face = functools.partial(ellipsoid, (-32, -32, 0), (68, 58, 58))
    neck = functools.partial(ellipsoid, (0, 22, 0), (np.inf, 58, 54))
    maxilla = functools.partial(ellipsoid, (-14, -50, 0), (32, 34, 47))

    for tissue, inset in (("adipose", 0.0), ("soft", 3.0)):
        yield tissue, cranium(inset) | face(inset)
        yield tissue, neck(2 * inset) & (z < 0)
    yield "soft", ellipsoid((-16, -86, 0), (22, 17, 11))  # nose

    jaw = ellipsoid((0, -22, 0), (np.inf, 52, 44)) & ~ellipsoid((0, -16, 0), (np.inf, 48, 35))
    yield "bone", jaw & (y < -8) & (z < -60) & (z > -76)
    yield "bone", ellipsoid((-36, -12, 43), (38, 13, 5))  # rami
    yield "bone", maxilla()
    yield "spongiosa", maxilla(inset=3)
    for angle in np.deg2rad(np.arange(8, 100, 16)):
        tooth_centre = (-52, -42 - 30 * np.cos(angle), 27 * np.sin(angle))
        yield "bone", ellipsoid(tooth_centre, (11, 3.8, 3.8))

    at_a_vertebra = (z < -30) & (z % 19 < 14)
    yield "bone", ellipsoid((0, 22, 0), (np.inf, 25, 21)) & at_a_vertebra
    yield "spongiosa", ellipsoid((0, 9, 0), (np.inf, 9, 12)) & at_a_vertebra

    # The skull's three layers, the cerebrospinal fluid and the brain.
    for tissue, inset in (("bone", 6), ("spongiosa", 8.5), ("bone", 10.5), ("water", 13), ("soft", 15)):
        yield tissue, cranium(inset)
    yield "soft", ellipsoid((0, 29, 0), (np.inf, 9, 10)) & (z < -20)  # spinal cord
    yield "bone", ellipsoid((-14, 10, 34), (10, 11, 24))  # petrous bones
    yield "water", ellipsoid((42, 4, 11), (11, 32, 6))  # ventricles

    for tissue, radius in (("bone", 20), ("adipose", 17.5)):
        yield tissue, ellipsoid((10, -60, 30), (radius, radius + 2, radius))  # orbits
    yield "water", ellipsoid((10, -67, 30), (12, 12, 12))  # eyes

    sinuses = ellipsoid((-22, -54, 25), (13, 15, 11))
    yield None, sinuses
    yield "water", sinuses & (x > 0) & (y > -54)
    yield None, ellipsoid((-18, -62, 6), (17, 34, 3.5))  # nasal passages
    yield None, ellipsoid((0, -14, 0), (np.inf, 7, 11)) & (z < -34)  # pharynx


def _knee_bones(z: Any, y: Any, x: Any, inset: float) -> np.ndarray:
    """The femur, tibia, fibula and patella, less a wall that is `inset` thick at the joint."""
    point = (z, y, x)
    # The long bones flare toward the joint, and their cortex thickens away from it.
    half_width = 15 + 19 * np.exp(-(((np.abs(z) - 14) / 36) ** 2))
    half_depth = 0.55 * half_width + 7
    wall = inset * (1 + np.minimum(np.abs(z) / 60, 1.5))
    shafts = ((y + 4) / (half_depth - wall)) ** 2 + (x / (half_width - wall)) ** 2 < 1
    clear_of_joint = (z > 20 + inset) | (z < -4 - inset)

    bones = shafts & clear_of_joint
    bones |= _ellipsoid((z, y, np.abs(x)), (21, 3, 19), (21, 31, 17), inset)  # condyles
    bones |= _ellipsoid(point, (26, -42, 0), (21, 9, 20), inset)  # patella
    bones |= _ellipsoid(point, (0, 22, 30), (np.inf, 7, 7), inset) & (z < -34)  # fibula
    bones |= _ellipsoid(point, (-34, 22, 30), (13, 10, 10), inset)  # the fibula's head
    return bones


def knee(z: Any, y: Any, x: Any) -> Layers:
    """The bones of a knee, in a leg of water that widens toward the hip."""
    girth = 1 + z / 1400
    yield "water", _ellipsoid((z, y / girth, x / girth), (0, 0, 0), (np.inf, 62, 57))
    yield "bone", _knee_bones(z, y, x, inset=0.0)
    spongiosa = _knee_bones(z, y, x, inset=2.0)
    yield "spongiosa", spongiosa
    # Marrow spaces, for fine detail: the sum of waves does not repeat within the bone.
    waves = np.sin(0.61 * x + 0.23 * z) + np.sin(0.53 * y - 0.31 * z) + np.sin(0.37 * x - 0.43 * y)
    yield "water", spongiosa & (waves > 1.5)
