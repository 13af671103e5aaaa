"""The default method on the reference scans, on damaged copies of them, and on hard simulated cases.

Prints one line of figures and warnings for each case, and saves a picture of it.
"""

import argparse
import dataclasses
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import jdcbct
from jdcbct import Scan, metrics
from jdcbct.cli import runtime
from jdcbct.io.native.truth_file import read_truth, truth_path
from jdcbct.report import write_comparison
from jdcbct.simulate import Truth, cylinder_phantom, phantom, scanner_for, simulate_scan

Case = tuple[Scan, Truth]


def reference(folder: Path, name: str, change: Callable[[Scan], Scan] = lambda scan: scan) -> Case:
    path = folder / f"{name}.h5"
    return change(jdcbct.read_scan(path)), read_truth(truth_path(path))


def low_dose(scan: Scan) -> Scan:
    per_count = 20_000 / scan.flat.max()
    counts = np.random.default_rng(0).poisson(scan.data * per_count)
    return dataclasses.replace(scan, data=np.float32(counts / per_count))


def bad_pixels(scan: Scan) -> Scan:
    """Half a percent of the panel is dead, NaN or saturated in every view, which is what makes rings."""
    random, data = np.random.default_rng(0), scan.data.copy()
    bad = random.random(scan.flat.shape) < 0.005
    data[:, bad] = random.choice([0, np.nan, np.inf], bad.sum())
    return dataclasses.replace(scan, data=data)


def wrong_spectrum(scan: Scan) -> Scan:
    beam = scan.beam
    harder = beam.photon_fraction * np.exp(-4 * jdcbct.material("Al").attenuation_per_mm(beam.energy_kev))
    return dataclasses.replace(scan, beam=dataclasses.replace(beam, photon_fraction=harder))


def recalibrated(scan: Scan) -> Scan:
    """The wrong spectrum, then calibration on a water cylinder simulated in the true beam."""
    water = simulate_scan(
        cylinder_phantom(), scan.geometry[::15], scan.beam, scatter_view_count=4, histories=1e6
    )[0]
    calibration = jdcbct.calibrate(wrong_spectrum(water), "water", 200.0)
    print(
        f"  calibration: {calibration.added_filter_mm:+.2f} mm Al, background "
        f"{calibration.beam.background_fraction:.3%}"
    )
    return dataclasses.replace(scan, beam=calibration.beam)


def wrong_axis(scan: Scan) -> Scan:
    offset = scan.geometry.detector_offset + np.float32([0, 3 * scan.geometry.pixel_size[1]])
    return dataclasses.replace(scan, geometry=dataclasses.replace(scan.geometry, detector_offset=offset))


def simulated(name: str, sod: float, sdd: float, shape: tuple[int, int], pixel_mm: float) -> Case:
    geometry = jdcbct.Geometry.circular(np.arange(360.0), sod, sdd, shape, pixel_mm)
    return simulate_scan(phantom(name), geometry, scanner_for("head").beam())


def real_panel() -> Case:
    """A grid, glare, background, a collimator and a tube whose output wanders and is not stated."""
    geometry = jdcbct.Geometry.circular(np.arange(360.0), 800.0, 1100.0, (128, 128), 3.2)
    beam = jdcbct.Beam(
        *jdcbct.tube_spectrum(100, {"Al": 4.0}),
        *jdcbct.detector_response("CsI", 0.6),
        background_fraction=0.01,
    )
    panel = jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 60.0), 0.05, 12.0)
    scan, truth = simulate_scan(
        phantom("head"), geometry, beam, panel, np.array([-120.0, 140.0, -190.0, 190.0])
    )
    output = 1 + 0.03 * np.random.default_rng(0).standard_normal((360, 1, 1))
    return dataclasses.replace(scan, data=np.float32(scan.data * output)), truth


CASES: dict[str, Callable[[Path], Case]] = {
    "gammex": lambda folder: reference(folder, "gammex"),
    "head": lambda folder: reference(folder, "head"),
    "pelvis": lambda folder: reference(folder, "pelvis"),
    "short-scan": lambda folder: reference(folder, "head", lambda scan: scan.select_views(slice(210))),
    "low-dose": lambda folder: reference(folder, "head", low_dose),
    "bad-pixels": lambda folder: reference(folder, "head", bad_pixels),
    "wrong-spectrum": lambda folder: reference(folder, "gammex", wrong_spectrum),
    "recalibrated": lambda folder: reference(folder, "gammex", recalibrated),
    "wrong-axis": lambda folder: reference(folder, "head", wrong_axis),
    "titanium": lambda _: simulated("limb", 800.0, 1100.0, (128, 128), 1.6),
    "real-panel": lambda _: real_panel(),
}


def near_the_rod(result: jdcbct.Result, truth: Truth) -> float:
    """`mre` in the tissue from 5 to 20 mm off the metal."""
    distance = ndimage.distance_transform_edt(truth.red < 2.5, truth.grid.voxel_size)
    ring = dataclasses.replace(truth, mask=truth.mask & (distance >= 5) & (distance <= 20))
    return metrics.score_volume(result.red, result.grid, ring)["mre"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with gammex.h5, head.h5, pelvis.h5 and their truth files")
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    runtime.configure()
    warnings.simplefilter("ignore", jdcbct.DataWarning)
    for name in arguments.cases:
        scan, truth = CASES[name](arguments.folder)
        result = jdcbct.reconstruct(scan)
        figures = metrics.score(result, truth) | (
            {"mre_near_rod": near_the_rod(result, truth)} if name == "titanium" else {}
        )
        doubts = [doubt.code for doubt in result.status.warnings]
        print(name, json.dumps({key: round(value, 4) for key, value in figures.items()}), doubts, flush=True)
        images = {"uncorrected": result.uncorrected, "corrected": result.red}
        volumes = {key: metrics.resample(image, result.grid, truth.grid) for key, image in images.items()}
        write_comparison(arguments.output / f"{name}.png", {"truth": truth.red, **volumes}, truth.grid)


if __name__ == "__main__":
    main()
