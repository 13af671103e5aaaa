"""The linac readers against RTK's and pylinac's, on a simulated pelvis, and at a clinical size.

Run it as `python -m experiments.linacs`. The exports are written by the tests' own writers.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jdcbct
from experiments.bench.commands import run
from experiments.real_scanners import true_volume
from tests.support import linac_exports as exports

# pylinac pins other versions of what we use, so it runs in a Python of its own.
_PYLINAC = """import sys, numpy; from pylinac.core.image import XIM
numpy.save(sys.argv[1], [XIM(file).array for file in sys.argv[2:]])"""


def peers(output: Path, pylinac_python: str) -> None:
    """The stored pixels, the angles and the offsets, as RTK reads them and as we do."""
    import itk
    from itk import RTK as rtk

    angles, random = np.arange(100.0, 460, 12), np.random.default_rng(0)
    offsets = np.array([6, -115]) + random.uniform(-1, 1, (len(angles), 2))
    # Differences of one, two and four bytes.
    views = 5000 + random.integers(
        0, random.choice([40, 4000, 60000], (len(angles), 64, 1)), (len(angles), 64, 64)
    )
    flat = np.full((64, 64), 65_000.0)
    steady, flexed, elekta = (
        jdcbct.Geometry.circular(angles, 1000, sdd, (64, 64), 6.4, offset)
        for sdd, offset in ((1500, offsets[0]), (1500, offsets), (1536, offsets))
    )
    xim = exports.truebeam(output / "xim", views, flexed, {0: flat})
    hnd = exports.obi(output / "hnd", views, steady, flat)
    his, old = (exports.xvi(output / f"his{n}", views, elekta, 65e3, database=n == 4) for n in (5, 4))
    cases = {
        "XIM": (xim, "Acquisitions/*/*.xim", rtk.VarianProBeamGeometryReader, {
            "XMLFileName": xim / "Scan.xml",
        }),
        "HND": (hnd, "Scan0/*.hnd", rtk.VarianObiGeometryReader, {"XMLFileName": hnd / "ProjectionInfo.xml"}),
        "HIS": (his, "*.his", rtk.ElektaXVI5GeometryXMLFileReader, {"Filename": his / "_Frames.xml"}),
        "HIS with a database": (old, "*.his", rtk.ElektaSynergyGeometryReader, {
            "DicomUID": old.name[4:], "ImageDbfFileName": output / "his4/IMAGE.DBF",
            "FrameDbfFileName": output / "his4/FRAME.DBF",
        }),
    }  # fmt: skip
    for name, (folder, pattern, kind, inputs) in cases.items():
        more = {"flat": hnd / "air.hnd"} if name == "HND" else {}
        jdcbct.convert(folder, output / "scan.h5", keep_bad_pixels=True, **more)
        scan, files = (
            jdcbct.read_scan(output / "scan.h5"),
            list(map(str, sorted(folder.glob(pattern))[: len(angles)])),
        )
        reader = rtk.ProjectionsReader[itk.Image[itk.F, 3]].New(FileNames=files, ComputeLineIntegral=False)
        reader.Update()
        theirs = itk.array_from_image(reader.GetOutput())
        rim = (64 - theirs.shape[1]) // 2  # RTK crops Elekta's
        ours = scan.data[:, ::-1][:, rim : 64 - rim, rim : 64 - rim]
        print(f"{name}: {(ours != theirs).sum()} of {theirs.size} pixels differ from RTK's")

        placer = kind.New()
        for key, value in inputs.items():
            getattr(placer, f"Set{key}")(str(value))
        if name in ("XIM", "HND"):
            placer.SetProjectionsFileNames(files)
        placer.GenerateOutputInformation() if name == "HIS" else placer.UpdateOutputData()
        placed, g = placer.GetGeometry(), scan.geometry
        turn = (g.angles_deg - np.rad2deg(placed.GetGantryAngles()) + 180) % 360 - 180
        apart = (
            g.detector_offset * [-1, 1]
            - np.c_[placed.GetProjectionOffsetsY(), placed.GetProjectionOffsetsX()]
        )
        print(
            f"  angles {turn.min():z.3f}° to {turn.max():z.3f}° from RTK's; offsets within "
            f"{np.abs(apart).max():.1g} mm"
        )
        if name == "XIM":
            subprocess.run([pylinac_python, "-c", _PYLINAC, output / "pylinac.npy", *files], check=True)
            print(f"  {(ours != np.load(output / 'pylinac.npy')).sum()} pixels differ from pylinac's")


def pelvis(output: Path, scan_file: Path, scanner_file: Path) -> None:
    scan, folder = jdcbct.read_scan(scan_file), output / "pelvis"
    air = dict(zip(scan.flats_by_angle.angles_deg, scan.flat * scan.flats_by_angle.ratio, strict=True))
    exports.truebeam(folder, scan.data, scan.geometry, air, scan.tube_output, air_exposure=0.37)
    beam = jdcbct.read_scanner(scanner_file).beam_for(scan.geometry)
    slope = scan.geometry.pixel_offsets(1)[0] / scan.geometry.source_to_detector[0]
    bowtie = 150.0, np.float64(150 * slope), beam.bowtie_mm / np.hypot(1, slope)
    exports.calibration(folder, scan.beam.energy_kev, scan.beam.photon_fraction, 125, 0.89, bowtie)
    run("convert", folder, "-o", output / "pelvis.h5")
    for name, path in (("the scan file", scan_file), ("the export", output / "pelvis.h5")):
        run("reconstruct", path, "-o", output / "red.h5", "--scanner", scanner_file, "--quiet")
        result = jdcbct.read_result(output / "red.h5")
        figures = jdcbct.metrics.score_volume(result.red, result.grid, true_volume(scan_file))
        print(f"{name}: mre {figures['mre']:.3f}, mre_voxel {figures['mre_voxel']:.3f}")


def clinical_size(output: Path) -> None:
    """900 noisy half-fan frames of an elliptic cylinder, converted by the command in a process of its own."""
    geometry = jdcbct.Geometry.circular(np.arange(900) * 0.4 + 90, 1000, 1500, (768, 1024), 0.388, (0, -160))
    across, random = geometry.pixel_offsets(1)[0] / 1.5, np.random.default_rng(0)
    flat = np.tile(90_000 * np.exp(-2 * (across / 240) ** 2), (768, 1))

    def views():
        for theta in np.deg2rad(geometry.angles_deg):
            ray = theta - np.arctan(across / 1000)
            half = np.hypot(170 * np.cos(ray), 120 * np.sin(ray))
            chord = (
                2
                * 170
                * 120
                * np.sqrt(np.maximum(half**2 - across**2 / (1 + (across / 1000) ** 2), 0))
                / half**2
            )
            signal = np.float32(flat * np.exp(-0.018 * chord))
            yield np.maximum(signal + 3 * np.sqrt(signal) * random.standard_normal(flat.shape, np.float32), 1)

    if not (folder := output / "clinical").exists():
        air = {angle: flat + random.normal(0, 50, flat.shape) for angle in range(0, 360, 36)}
        exports.truebeam(folder, views(), geometry, air, defects=random.random(flat.shape) < 1e-3)
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "jdcbct", "convert", folder, "-o", output / "clinical.h5"], check=True
    )
    peak_gb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(f"900 frames of 1024 × 768: {time.perf_counter() - start:.1f} s, {peak_gb:.2f} GB")
    (output / "clinical.h5").unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, metavar="FOLDER")
    trial = parser.add_mutually_exclusive_group(required=True)
    trial.add_argument("--peers", metavar="PYTHON", help="one that has pylinac; this one needs itk-rtk")
    trial.add_argument("--pelvis", nargs=2, type=Path, metavar=("SCAN.h5", "SCANNER.h5"))
    trial.add_argument("--clinical-size", action="store_true")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.peers:
        peers(arguments.output, arguments.peers)
    elif arguments.pelvis:
        pelvis(arguments.output, *arguments.pelvis)
    else:
        clinical_size(arguments.output)
