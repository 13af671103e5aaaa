"""Commission scanners that differ from their data sheets, and reconstruct with them.

FOLDER holds scanners/linac, scanners/bench, measured/discs and scans. Scanner files are kept in the output
folder and reused, so empty it after changing the code.
"""

import argparse
import dataclasses
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

import jdcbct
from jdcbct import Scan, metrics
from jdcbct.cli import runtime
from jdcbct.io.native.truth_file import truth_path
from jdcbct.io.text.step_table import read_step
from jdcbct.report import write_comparison
from jdcbct.simulate import Truth
from jdcbct.solver.methods import default_method

SCANNERS = {"linac": ("pelvis", (200, 320), "Al"), "bench": ("head", (120, 200), None)}
replace = dataclasses.replace


def beam(**changes: object) -> Callable[[Scan], Scan]:
    return lambda scan: replace(scan, beam=replace(scan.beam, **changes))


def panel(**changes: object) -> Callable[[Scan], Scan]:
    return lambda scan: replace(scan, panel=replace(scan.panel, **changes))


# Each effect is taken out of the commissioned scanner, which is not fitted again.
WITHOUT: dict[str, tuple[str, Callable[[Scan], Scan]]] = {
    "glare": ("bench", panel(glare_tail=())),
    "lag": ("bench", panel(lag=())),
    "gain": ("bench", lambda scan: panel(gain=np.ones_like(scan.flat))(scan)),
    "heel": ("bench", beam(heel=None)),
    "screen by angle": ("bench", beam(screen=None)),
    "interference": ("bench", lambda scan: replace(scan, coherent_scatter="free-atom")),
    "filling": ("linac", lambda scan: panel(grid=replace(scan.panel.grid, filling=None))(scan)),
    "flats by angle": ("linac", lambda scan: replace(scan, flats_by_angle=None)),
}


def true_volume(scan_path: Path) -> Truth:
    """The scanners' truth files have no views."""
    with h5py.File(truth_path(scan_path)) as file:
        red, none = file["red"], np.zeros((0, 1, 1), np.float32)
        grid = jdcbct.Grid(red.shape, red.attrs["voxel_size_mm"])
        return Truth(red[()], file["mask"][()], grid, np.zeros(0, int), np.ones((1, 1)), *[none] * 4)


def rings(error: np.ndarray, truth: Truth) -> float:
    """RMS, in percent of water, of the part of the error that is fine in radius and constant in angle."""
    grid, means = truth.grid, []
    ring = (np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) / grid.voxel_size[2]).astype(int)
    fine = error - ndimage.gaussian_filter(error, (0, 2, 2))
    for plane, mask in zip(fine, truth.mask & (np.abs(truth.red - 1) < 0.1), strict=True):
        counts = np.bincount(ring[mask], minlength=20)[:20]
        means += list(np.bincount(ring[mask], plane[mask], 20)[:20][counts > 10] / counts[counts > 10])
    return 100 * float(np.sqrt(np.mean(np.square(means))))


def cropped(scan: Scan, rows: int, columns: int) -> Scan:
    g = scan.geometry
    kept = tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(g.shape, (rows, columns), strict=True))
    small = jdcbct.Geometry.circular(
        g.angles_deg, g.source_to_axis, g.source_to_detector, (rows, columns), g.pixel_size
    )
    field = np.outer(g.panel_size, [-0.5, 0.5]).ravel()
    gain = None if scan.panel.gain is None else scan.panel.gain[kept]
    if (turning := scan.flats_by_angle) is not None:
        turning = replace(turning, ratio=turning.ratio[:, *kept])
    return replace(
        scan,
        flats_by_angle=turning,
        panel=replace(scan.panel, gain=gain),
        data=scan.data[:, *kept],
        flat=scan.flat[kept],
        geometry=small,
        field_mm=field,
    )


@dataclasses.dataclass
class Trials:
    folder: Path
    output: Path

    def scanner(self, name: str, cylinders: list, **options: object) -> jdcbct.CommissionedScanner:
        if not (path := self.output / f"{name}.h5").exists():
            start, found = time.perf_counter(), jdcbct.commission(cylinders, **options)
            print(f"commissioned {name} in {time.perf_counter() - start:.0f} s", found.scanner.warnings)
            jdcbct.write_scanner(path, found.scanner)
            jdcbct.write_commissioning_report(path.with_suffix(".html"), found)
        return jdcbct.read_scanner(path)

    def patient(self, name: str, all_measurements: bool = True) -> tuple[Scan, Path]:
        folder, (patient, diameters, bowtie) = self.folder / "scanners" / name, SCANNERS[name]
        cylinders = [(jdcbct.read_scan(folder / f"water{mm}.h5"), "water", mm) for mm in diameters]
        more = {"edge": jdcbct.read_scan(folder / "edge.h5"), "step": read_step(folder / "step.csv")}
        name, more = (name, more) if all_measurements else (f"{name}-cylinders", {})
        scanner, path = self.scanner(name, cylinders, bowtie=bowtie, **more), folder / f"{patient}.h5"
        return jdcbct.with_scanner(jdcbct.read_scan(path), scanner), path

    def reference(self, name: str) -> tuple[Scan, Path]:
        return jdcbct.read_scan(path := self.folder / "scans" / f"{name}.h5"), path

    def show(self, name: str, scan: Scan, path: Path, within=(np.inf, np.inf), method="default") -> None:
        result, truth = jdcbct.reconstruct(scan, method=method), true_volume(path)
        z, y, x = np.ix_(*map(truth.grid.coordinates, range(3)))
        truth = replace(truth, mask=truth.mask & (np.hypot(x, y) < within[0]) & (np.abs(z) < within[1]))
        red = metrics.resample(result.red, result.grid, truth.grid)
        figures = metrics.score_volume(result.red, result.grid, truth)
        figures |= {"rings": rings(red - truth.red, truth), "level": 100 * result.additive_level}
        doubts = [doubt.code for doubt in result.status.warnings]
        print(name, json.dumps({key: round(value, 3) for key, value in figures.items()}), doubts, flush=True)
        write_comparison(self.output / f"{name}.png", {"truth": truth.red, "corrected": red}, truth.grid)

    def scanners(self) -> None:
        for name in SCANNERS:
            self.show(name, *self.patient(name))
            self.show(f"{name} from cylinders", *self.patient(name, all_measurements=False))

    def discs(self) -> None:
        """The acrylic's mean RED 1.5 mm inside its edges. It is stated at a wrong density, on purpose."""
        folder, curve = self.folder / "measured" / "discs", jdcbct.material_curve(["C5H8O2@1.4"])
        scanner = self.scanner("discs", [(jdcbct.read_scan(folder / "solid.h5"), "acrylic", 70.0)])
        for path in sorted(folder.glob("*.h5")):
            result = jdcbct.reconstruct(jdcbct.with_scanner(jdcbct.read_scan(path), scanner), curve=curve)
            red = result.red[0]
            solid = ndimage.gaussian_filter(red, 1) > 0.5 * np.percentile(red, 90)
            mean = red[ndimage.distance_transform_edt(solid) * result.grid.voxel_size[2] > 1.5].mean()
            error, doubts = (
                mean / jdcbct.material("acrylic").red - 1,
                [d.code for d in result.status.warnings],
            )
            print(f"{path.stem} {error:+.2%}, level {result.additive_level:+.2%}", doubts, flush=True)

    def crops(self) -> None:
        (gammex, gammex_path), (head, head_path) = map(self.reference, ("gammex", "head"))
        self.show("gammex in 72 columns", cropped(gammex, 128, 72), gammex_path, (75, np.inf))
        self.show("head in 64 columns", cropped(head, 128, 64), head_path, (66, np.inf))
        self.show("head in 16 rows", cropped(head, 16, 128), head_path, (np.inf, 8))
        self.show("head in all rows", head, head_path, (np.inf, 8))

    def dark(self) -> None:
        scan, path = self.reference("pelvis")
        self.show("pelvis with a dark level", replace(scan, data=scan.data + 0.003 * scan.flat.max()), path)

    def overhang(self) -> None:
        self.show("pelvis with 200 mm", *self.reference("pelvis"), method=default_method(200.0))
        self.show("linac with 200 mm", *self.patient("linac"), method=default_method(200.0))

    def effects(self) -> None:
        """With no drift fitted, which would hide part of each loss."""
        method = replace(default_method(), scatter=jdcbct.HybridScatter(drift=None))
        for effect, (name, change) in WITHOUT.items():
            scan, path = self.patient(name)
            self.show(f"{name} without {effect}", change(scan), path, method=method)


def main(trials: type[Trials], parts: list[str], description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("parts", nargs="*", default=parts, help=f"default: all of {', '.join(parts)}")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output" / "real_scanners")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    runtime.configure()
    warnings.simplefilter("ignore", jdcbct.DataWarning)
    for part in arguments.parts:
        getattr(trials(arguments.folder, arguments.output), part)()


if __name__ == "__main__":
    main(Trials, ["scanners", "discs", "crops", "dark", "overhang", "effects"], __doc__)
