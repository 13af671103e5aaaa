"""Patients and set-ups that are drawn at random, to test the default method on scans that it has not met.

    python -m experiments.population FOLDER --seed 7

FOLDER holds the reference data, whose true images are among the anatomies. Develop on one seed, and report on
a fresh one. The scans are kept in experiments/output/, so a second run on a seed only reconstructs them.
"""

import argparse
import dataclasses
import hashlib
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import ndimage

import jdcbct
from experiments import patients
from experiments.figures import record
from experiments.figures.workspace import warning_codes
from experiments.patients import Patient
from jdcbct import Grid, Scan
from jdcbct.io.native.truth_file import truth_path, write_truth
from jdcbct.projection.coverage import coverage, determined
from jdcbct.simulate import Truth

CASES = 24
GOOD_MRE = 1.0
POOR_MRE = 1.5
_ANATOMIES = [*patients.TRUNKS, "pelvis", "chest", "head", "head and neck", "head", *patients.OUR_PHANTOMS]
_PANEL = (96, 128)
_PIXEL_MM = 3.104
_HALF_FAN_OFFSET_MM = 160.0
_GRIDS = {"default": 0.5, "finer": 0.1, "slab": 0.2, "off the axis": 0.2}
_UNSCORED_VOXELS = 2  # at the edge of the grid and of the view, which the score's smoothing reaches past


@dataclasses.dataclass(frozen=True)
class Case:
    seed: tuple[int, int]
    patient: Patient
    half_fan: bool
    has_grid: bool
    """Whether there is an anti-scatter grid."""
    panel_shape: tuple[int, int]
    """The stored rows and columns. The beam always fills the whole panel."""
    photons: float
    dark_level: float
    """What the dark field has drifted by, as a share of the brightest open beam."""
    grid: str

    @property
    def description(self) -> str:
        patient = self.patient
        rows, columns = self.panel_shape
        traits = [
            f"{patient.anatomy} × {patient.scale:.2f}",
            "arms" if patient.arm_radius_mm else "",
            f"{patient.couch} couch of {patient.couch_width_mm:.0f} mm" if patient.couch else "",
            "half fan" if self.half_fan else "full fan",
            "grid" if self.has_grid else "",
            f"{rows} rows" if rows < _PANEL[0] else "",
            f"{columns} columns" if columns < _PANEL[1] else "",
            f"{self.photons:.0e} photons",
            f"level {self.dark_level:+.2%}" if self.dark_level else "",
            f"result {self.grid}" if self.grid != "default" else "",
        ]
        return ", ".join(filter(None, traits))


def draw_case(seed: int, number: int) -> Case:
    """The anatomies come in turn, so that every seed has them all. All else is drawn."""
    random = np.random.default_rng([seed, number])

    def by_chance(chance: float) -> bool:
        return bool(random.random() < chance)

    anatomy = _ANATOMIES[number % len(_ANATOMIES)]
    is_trunk = anatomy in patients.TRUNKS
    patient = Patient(
        anatomy=anatomy,
        scale=random.uniform(0.85, 1.1),
        turn_deg=random.uniform(-6, 6),
        shift_mm=tuple(random.uniform(-1, 1, 3) * [25, 25, 20]),
        arm_radius_mm=random.uniform(34, 46) * (is_trunk and by_chance(0.4)),
        couch=str(random.choice(patients.COUCHES)) if by_chance(0.8) else "",
        couch_width_mm=random.uniform(400, 550) if is_trunk else random.uniform(260, 530),
    )
    half_fan = by_chance(0.7 if is_trunk else 0.15)
    rows = int(random.choice([16, 32, 48])) if by_chance(0.2) else _PANEL[0]
    is_narrow = not (half_fan or is_trunk) and by_chance(0.35)
    columns = int(random.choice([72, 84, 96])) if is_narrow else _PANEL[1]
    return Case(
        seed=(seed, number),
        patient=patient,
        half_fan=half_fan,
        has_grid=by_chance(0.6 if half_fan else 0.3),
        panel_shape=(rows, columns),
        photons=10 ** random.uniform(5, 6.5),
        dark_level=random.uniform(-0.0003, 0.002) * by_chance(0.25),
        grid=str(random.choice(list(_GRIDS), p=list(_GRIDS.values()))),
    )


def _simulate(case: Case, data: Path) -> tuple[Scan, Truth]:
    views = 360 if case.half_fan else 240
    offset_mm = (0, _HALF_FAN_OFFSET_MM * case.half_fan)
    angles_deg = np.arange(views) * 360 / views
    geometry = jdcbct.Geometry.circular(angles_deg, 1000, 1500, case.panel_shape, _PIXEL_MM, offset_mm)
    beam = jdcbct.Beam(*jdcbct.tube_spectrum(120, {"Al": 6.0}))
    if case.half_fan:
        from_axis_mm = np.asarray(geometry.pixel_offsets(1)[0], float)
        beam = dataclasses.replace(beam, bowtie_mm=28 * (1 - np.exp(-((from_axis_mm / 200) ** 2))))
    field_mm = None
    if case.panel_shape != _PANEL:
        field_mm = np.outer(_PANEL, [-_PIXEL_MM / 2, _PIXEL_MM / 2]).ravel()
    scan, truth = jdcbct.simulate_scan(
        patients.phantom_of(case.patient, data),
        geometry,
        beam,
        jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 60.0) if case.has_grid else None),
        field_mm,
        photons=case.photons,
        histories=1.5e5,
        scatter_view_count=60,
        voxel_mm=patients.VOXEL_MM,
        key=jax.random.fold_in(jax.random.key(case.seed[0]), case.seed[1]),
    )
    level = np.float32(case.dark_level * scan.flat.max())
    return dataclasses.replace(scan, data=scan.data + level), truth


def simulated(case: Case, data: Path, folder: Path) -> tuple[Scan, Truth]:
    """The case's scan and truth, which are kept in `folder`."""
    path = folder / f"{hashlib.sha256(repr(case).encode()).hexdigest()[:12]}.h5"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        scan, truth = _simulate(case, data)
        write_truth(truth_path(path), truth)
        jdcbct.write_scan(path, scan)
    return jdcbct.read_scan(path), jdcbct.read_truth(truth_path(path))


def asked_grid(case: Case, scan: Scan) -> Grid:
    whole = jdcbct.default_grid(scan.geometry)
    slices = whole.shape[0]
    match case.grid:
        case "finer":
            return Grid((min(slices, 48), 160, 160), 1.4)
        case "slab":
            return Grid((8, *whole.shape[1:]), whole.voxel_size)
        case "off the axis":
            return Grid((min(slices, 32), 40, 40), whole.voxel_size, (0, 15, -25))
    return whole


def scored_part(truth: Truth, scan: Scan, grid: Grid) -> Truth:
    """The truth, to be scored where the asked grid lies in the field of view."""
    inside = determined(truth.grid, coverage(scan.geometry, scan.field_mm))
    positions_mm = np.ix_(*map(truth.grid.coordinates, range(3)))
    for position_mm, (low_mm, high_mm) in zip(positions_mm, grid.ends, strict=True):
        inside = inside & (position_mm > low_mm) & (position_mm < high_mm)
    well_inside = ndimage.binary_erosion(inside, iterations=_UNSCORED_VOXELS)
    return dataclasses.replace(truth, mask=truth.mask & well_inside)


def outcome(case: Case, data: Path) -> record.Row:
    scan, truth = simulated(case, data, record.OUTPUT / "population")
    grid = asked_grid(case, scan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jdcbct.DataWarning)
        result = jdcbct.reconstruct(scan, grid)
    figures = jdcbct.metrics.score_volume(result.red, grid, scored_part(truth, scan, grid))
    return {"mre": figures["mre"], "bias": figures["bias"], "warnings": warning_codes(result)}


def summary(outcomes: list[record.Row]) -> record.Row:
    mre = np.array([row["mre"] for row in outcomes])
    warned = np.array([bool(row["warnings"]) for row in outcomes])
    return {
        "cases": len(mre),
        "median": np.median(mre),
        "poor": np.sum(mre > POOR_MRE),
        "poor_and_silent": np.sum((mre > POOR_MRE) & ~warned),
        "good": np.sum(mre < GOOD_MRE),
        "good_and_warned": np.sum((mre < GOOD_MRE) & warned),
    }


def measure(data: Path, seed: int, count: int = CASES) -> record.Tables:
    cases = {}
    for number in range(count):
        case = draw_case(seed, number)
        row = outcome(case, data)
        print(f"{number:2} {row['mre']:5.2f} {row['warnings']}: {case.description}", flush=True)
        cases[case.description] = row
    return {"cases": cases, "summary": {f"seed {seed}": summary(list(cases.values()))}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of the reference data")
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--cases", type=int, default=CASES)
    arguments = parser.parse_args()
    for label, row in measure(arguments.data, arguments.seed, arguments.cases)["summary"].items():
        print(label, *(f"{name} {value:.3g}" for name, value in row.items()), sep="; ")


if __name__ == "__main__":
    main()
