"""Calibrated orbits, projected by RTK and given to `jdcbct convert` as matrices or as RTK's XML.

It needs itk-rtk. RTK traces ellipsoids of water at one energy, with no scatter, so none is removed.
"""

import argparse
import dataclasses
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import itk
import matplotlib.pyplot as plt
import numpy as np
import SimpleITK
from bench.commands import run
from itk import RTK as rtk
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jdcbct

SOD, SDD, PITCH, SHAPE = 750.0, 1200.0, 2.4, (128, 160)
WATER_PER_MM, OPEN = float(jdcbct.material("water").attenuation_per_mm(60.0)), 50_000.0
# Centre and half axes in RTK's frame, and added density. The last three are markers.
ELLIPSOIDS = [
    ((3, 0, -2), (85, 62, 70), 1.0), ((-30, -12, -15), (22, 16, 18), -0.6), ((20, 10, 30), (15, 20, 12), 0.3),
    ((45, 24, -22), (5, 5, 5), 0.8), ((-40, 14, 30), (5, 5, 5), 0.8), ((6, -38, -25), (5, 5, 5), 0.8),
]  # fmt: skip
FROM_OURS = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
Image = itk.Image[itk.F, 3]


def orbit(views=200, arc=200.0, wobble=None, slant=0.0, pitch=0.0, roll=0.0, yaw=0.0):
    """`wobble` moves the source and the panel by up to 5 mm and turns the panel by up to 1°, on each axis.

    `slant` leans the whole beam, and the other angles only the panel.
    """
    random, along = np.random.default_rng(1), np.linspace(0, 1, views)[:, None]
    moves = np.zeros((views, 9))
    if wobble == "smooth":
        moves = np.sin(2 * np.pi * (random.uniform(0.4, 3, 9) * along + random.random(9)))
    elif wobble == "random":
        moves = random.uniform(-1, 1, (views, 9))
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for angle, move in zip(np.arange(views) * arc / views - 100, moves, strict=True):
        gantry = Rotation.from_euler("YX", [angle, slant], degrees=True)
        axes = (
            gantry * Rotation.from_euler("YXZ", np.add([yaw, pitch, roll], move[6:]), degrees=True)
        ).as_matrix()
        source, panel = gantry.apply([[0, 0, SOD], [0, 0, SOD - SDD]] + 5 * move[:6].reshape(2, 3))
        assert geometry.AddProjection(
            source.tolist(), panel.tolist(), axes[:, 0].tolist(), axes[:, 1].tolist()
        )
    return geometry


def counts(geometry, shape, pitch):
    """Each pixel is the mean of four rays."""
    size, spacing = [2 * shape[1], 2 * shape[0], len(geometry.GetGantryAngles())], [pitch / 2, pitch / 2, 1.0]
    origin = (-(np.array(size) - 1) / 2 * spacing).tolist()
    views = rtk.constant_image_source(ttype=[Image], size=size, spacing=spacing, origin=origin)
    for center, axis, density in ELLIPSOIDS:
        views = rtk.ray_ellipsoid_intersection_image_filter(
            views, geometry=geometry, center=center, axis=axis, density=density * WATER_PER_MM
        )
    passed = np.exp(-itk.array_from_image(views)).reshape(-1, shape[0], 2, shape[1], 2).mean((2, 4))
    return np.float32(np.random.default_rng(0).poisson(40 * OPEN * passed) / 40)


def true_red(points):
    return sum(d * ((((points - c) / a) ** 2).sum(-1) < 1) for c, a, d in ELLIPSOIDS)


def judged(path: Path, to_rtk: np.ndarray) -> dict[str, float]:
    """The exported volume, where SimpleITK places it, against the ellipsoids."""
    image = SimpleITK.ReadImage(path)
    red, voxel = SimpleITK.GetArrayFromImage(image), image.GetSpacing()[0]
    steps = to_rtk @ np.reshape(image.GetDirection(), (3, 3)) * voxel
    points = np.indices(red.shape)[::-1].transpose(1, 2, 3, 0) @ steps.T + to_rtk @ image.GetOrigin()
    truth = np.mean([true_red(points + steps @ (np.array(k) - 1) / 3) for k in np.ndindex(3, 3, 3)], 0)
    mask, errors = ndimage.binary_erosion(truth > 0.2, iterations=2), []
    for centre, _, _ in ELLIPSOIDS[-3:]:
        near = np.linalg.norm(points - centre, axis=-1) < 12
        weight = np.maximum(red[near] - (np.median(red[near]) + red[near].max()) / 2, 0)
        errors.append(np.linalg.norm(weight @ points[near] / weight.sum() - centre) / voxel)
    _, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    for axis in range(3):
        cut = (*[slice(None)] * axis, red.shape[axis] // 2)
        axes[0, axis].imshow(red[cut], "gray", vmin=0.7, vmax=1.3)
        axes[1, axis].imshow((red - truth)[cut], "RdBu_r", vmin=-0.05, vmax=0.05)
    plt.savefig(path.with_suffix(".png"), dpi=70)
    plt.close()
    smooth = [ndimage.gaussian_filter(each, 1.0) for each in (red, truth)]
    figures = {"mre": jdcbct.metrics.mre(*smooth, mask), "mre_voxel": jdcbct.metrics.mre(red, truth, mask)}
    return figures | {"marker_voxels": max(errors)}


def trial(name: str, geometry, output: Path, xml: Path | None = None, pitch: float = PITCH) -> None:
    np.save(output / "views.npy", counts(geometry, SHAPE, pitch))
    matrices = [itk.array_from_matrix(geometry.GetMatrix(k)) for k in range(len(geometry.GetGantryAngles()))]
    np.savetxt(output / "matrices.txt", np.reshape(matrices, (-1, 12)))
    (output / "spectrum.txt").write_text("60 1\n")
    jdcbct.convert(
        output / "views.npy", output / "scan.h5", geometry=xml or output / "matrices.txt",
        pixel_size_mm=pitch, spectrum=output / "spectrum.txt", open_beam=OPEN, array_order="view,row,column",
        matrix_units="mm" if "slant" in name else None,  # they show only where the beam is level
    )  # fmt: skip
    scan = jdcbct.read_scan(output / "scan.h5")
    method = dataclasses.replace(jdcbct.make_method("default", scan), scatter=None)
    grid = jdcbct.Grid((104, 128, 128), 1.5)
    result = jdcbct.reconstruct(scan, grid, method=method, curve=jdcbct.material_curve(["water"]))
    jdcbct.write_result(output / "red.h5", result)
    run("export", output / "red.h5", "-o", output / f"{name}.mha")
    figures = judged(output / f"{name}.mha", FROM_OURS if xml else np.eye(3))
    doubts = [doubt.code for doubt in result.status.warnings]
    print(
        name, json.dumps({key: round(float(value), 3) for key, value in figures.items()}), doubts, flush=True
    )


CASES: dict[str, Callable[[], object]] = {
    "steady": orbit,
    "smooth-wobble": lambda: orbit(wobble="smooth"),
    "random-wobble": lambda: orbit(wobble="random"),
    "circle": lambda: orbit(arc=360),
    "pitch-30": lambda: orbit(arc=360, pitch=30),
    "roll-30": lambda: orbit(arc=360, roll=30),
    "yaw-30": lambda: orbit(arc=360, yaw=30),
    **{f"slant-{deg}": lambda deg=deg: orbit(arc=360, slant=deg) for deg in (5, 10, 20, 30)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, metavar="FOLDER")
    parser.add_argument(
        "cases", nargs="*", default=list(CASES), help=f"{', '.join(CASES)}, or RTK's XML files"
    )
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jdcbct.DataWarning)
    for case in arguments.cases:
        if case in CASES:
            trial(case, CASES[case](), arguments.output)
        else:
            trial(Path(case).stem, rtk.read_geometry(case), arguments.output, Path(case), 2.5)
