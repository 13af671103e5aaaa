"""Closed-form projections of a few spheres, written from the documented conventions alone."""

import numpy as np
import tifffile

import jdcbct
from jdcbct.cli import main

SOD = 200.0  # from the source to the axis, in mm
SDD = 300.0  # from the source to the panel, in mm
PITCH = 2.0
SHAPE = (40, 56)
OPEN = 50_000.0  # the counts with no object
ANGLES = np.arange(0.0, 360.0, 6.0)
# x, y, z, radius in mm, and attenuation per mm
SPHERES = (
    (2, -1, 0, 26, 0.015), (12, 7, 1, 6, 0.06), (-9, 11, -2, 4, 0.08), (-4, -12, 12, 5, 0.07),
    (8, -5, -14, 5, 0.07), (3, 2, 20, 4, 0.06),
)  # fmt: skip
BEAM = jdcbct.Beam([40.0, 60.0, 80.0], [1.0, 2.0, 1.0])


def line_integrals(source, pixels, spheres=SPHERES):
    """Along the rays from a point to each of some others."""
    rays = (pixels - source) / np.linalg.norm(pixels - source, axis=-1, keepdims=True)
    total = 0
    for *centre, radius, attenuation in spheres:
        miss_squared = np.sum(np.cross(centre - source, rays) ** 2, -1)
        half_chord = np.sqrt(np.maximum(radius**2 - miss_squared, 0))
        total = total + 2 * attenuation * half_chord
    return total


def counts(angles=ANGLES, offset=(0.0, 0.0), source=(0.0, 0.0), tilt=0.0, spheres=SPHERES, sod=SOD, sdd=SDD):
    """[view, row, column]. With `tilt`, the axis's image leans towards higher columns as the row rises."""
    sides_mm = [(np.arange(count) - (count - 1) / 2) * PITCH for count in SHAPE]
    row_mm, column_mm = np.meshgrid(*sides_mm, indexing="ij")
    lean = np.deg2rad(tilt)
    up_mm = row_mm * np.cos(lean) + column_mm * np.sin(lean) + offset[0]
    across_mm = column_mm * np.cos(lean) - row_mm * np.sin(lean) + offset[1]
    up = np.array([0, 0, 1.0])
    views = []
    for theta in np.deg2rad(angles):
        across = np.array([np.cos(theta), np.sin(theta), 0])
        normal = np.array([-np.sin(theta), np.cos(theta), 0])
        pixels = (sdd - sod) * normal + across_mm[..., None] * across + up_mm[..., None] * up
        focus = -sod * normal + source[1] * across + source[0] * up
        views.append(line_integrals(focus, pixels, spheres))
    return (OPEN * np.exp(-np.array(views))).astype(np.float32)


def scan_of(data, angles=ANGLES, offset=(0.0, 0.0), source=(0.0, 0.0), **more):
    geometry = jdcbct.Geometry.circular(angles, SOD, SDD, SHAPE, PITCH, offset, source)
    beam = more.pop("beam", BEAM)
    return jdcbct.Scan(data, np.full(SHAPE, OPEN, np.float32), geometry, beam, **more)


VIEWS = counts().round().astype(np.uint16)


def tiff_folder(folder, views=VIEWS, name="view{}.tif", numbers=None):
    """Upright pictures, top row first."""
    folder.mkdir(exist_ok=True)
    if numbers is None:
        numbers = range(len(views))
    for number, view in zip(numbers, views, strict=True):
        tifffile.imwrite(folder / name.format(number), view[::-1])
    return folder


def spectrum_file(folder):
    (folder / "spectrum.txt").write_text("40 1\n60 2\n80 1\n")
    return folder / "spectrum.txt"


def plain_flags(folder, **changes):
    """All that a folder of pictures needs; None leaves a flag out."""
    flags = {
        "source_to_axis": SOD, "source_to_detector": SDD, "pixel_size": PITCH, "axis": "vertical",
        "angle_range": 360, "open_beam": OPEN, "spectrum": spectrum_file(folder),
    } | changes  # fmt: skip
    words = []
    for key, value in flags.items():
        if value is not None:
            words += ["--" + key.replace("_", "-"), value]
    return words


def command(*words):
    return main([str(word) for word in words])


def converted(folder, *words):
    assert command("convert", *words, "-o", folder / "scan.h5") == 0
    return jdcbct.read_scan(folder / "scan.h5")


def refusal(capsys, folder, *words):
    """The message of a command that must exit with 2 and change nothing under `folder`."""

    def contents():
        return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}

    before = contents()
    assert command(*words) == 2
    assert contents() == before
    return capsys.readouterr().err
