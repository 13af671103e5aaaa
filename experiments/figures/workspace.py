"""What the parts share: the reference data, and the reconstructions and scanners that several of them use."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

import jdcbct
from experiments.figures import record
from experiments.paper.study import Case
from jdcbct import Result, Scan
from jdcbct.simulate import Truth


@dataclasses.dataclass(frozen=True)
class SimulatedScanner:
    """One of the two machines under scanners/ in the reference data."""

    name: str
    patient: str
    cylinder_diameters_mm: tuple[int, ...]
    bowtie_material: str | None


LINAC = SimulatedScanner("linac", "pelvis", (200, 320), "Al")
BENCH = SimulatedScanner("bench", "head", (120, 200), None)


def warning_codes(result: Result) -> list[str]:
    """The likeliest cause comes first."""
    return [doubt.code for doubt in result.status.warnings]


def scores(result: Result, truth: Truth) -> record.Row:
    """The figures of merit and the warnings. The scatter is scored too if the truth holds any views."""
    if len(truth.views):
        figures = jdcbct.score(result, truth)
    else:
        figures = jdcbct.metrics.score_volume(result.red, result.grid, truth)
    return {**figures, "warnings": warning_codes(result)}


def read_true_volume(scan_path: Path) -> Truth:
    """The truth beside a scan file, without any views, which the scanners' truth files do not hold."""
    with h5py.File(scan_path.with_stem(f"{scan_path.stem}_truth")) as file:
        red = file["red"][()]
        mask = file["mask"][()].astype(bool)
        grid = jdcbct.Grid(red.shape, file["red"].attrs["voxel_size_mm"])
    no_views = np.zeros((0, 1, 1), np.float32)
    parts = dict.fromkeys(("primary", "compton", "rayleigh", "multiple"), no_views)
    return Truth(red=red, mask=mask, grid=grid, views=np.zeros(0, int), flat=np.ones((1, 1)), **parts)


@dataclasses.dataclass(frozen=True)
class Workspace:
    """The folders of one run."""

    data: Path
    """The reference data."""
    work: Path
    """Keeps whatever was slow to compute."""
    pictures: Path = record.MEASURED.parent

    @classmethod
    def for_current_code(cls, data: Path) -> "Workspace":
        """The work folder is named after the package's source, so that no result of older code is reused."""
        digest = hashlib.sha256()
        for source in sorted(Path(jdcbct.__file__).parent.rglob("*.py")):
            digest.update(source.read_bytes())
        work = record.OUTPUT / f"figures-{digest.hexdigest()[:12]}"
        work.mkdir(parents=True, exist_ok=True)
        return cls(data.resolve(), work)

    def reference(self, name: str) -> Case:
        """A reference scan with its truth. Its `result("default")` is computed once for all the parts."""
        return Case(str(self.data / "scans" / f"{name.lower()}.h5"), self.work)

    def result(self, label: str, compute: Callable[[], Result]) -> Result:
        """The result that is kept under this label. If there is none, `compute` is called now."""
        path = self.work / (re.sub(r"\W+", "-", label) + ".h5")
        if not path.exists():
            print(f"reconstructing {label}", flush=True)
            jdcbct.write_result(path, compute())
        return jdcbct.read_result(path)

    def reconstructed(self, label: str, scan: Scan, **options: object) -> Result:
        """The same for a scan that is already at hand."""
        return self.result(label, lambda: jdcbct.reconstruct(scan, **options))

    def commissioned(self, label: str, cylinders: list, **options: object) -> jdcbct.CommissionedScanner:
        """The scanner that is kept under this label. If there is none, it is commissioned now."""
        path = self.work / f"scanner-{label}.h5"
        if not path.exists():
            print(f"commissioning {label}", flush=True)
            jdcbct.write_scanner(path, jdcbct.commission(cylinders, **options).scanner)
        return jdcbct.read_scanner(path)

    def patient_path(self, machine: SimulatedScanner) -> Path:
        return self.data / "scanners" / machine.name / f"{machine.patient}.h5"

    def cylinders(self, machine: SimulatedScanner) -> list[tuple[Scan, str, int]]:
        folder = self.patient_path(machine).parent
        diameters_mm = machine.cylinder_diameters_mm
        return [(jdcbct.read_scan(folder / f"water{mm}.h5"), "water", mm) for mm in diameters_mm]

    def scanner(self, machine: SimulatedScanner) -> jdcbct.CommissionedScanner:
        """The machine as commissioned from its two cylinders, its edge and its step response."""
        folder = self.patient_path(machine).parent
        return self.commissioned(
            machine.name,
            self.cylinders(machine),
            edge=jdcbct.read_scan(folder / "edge.h5"),
            step=np.loadtxt(folder / "step.csv", delimiter=",", skiprows=1)[:, 1],
            bowtie=machine.bowtie_material,
        )

    def patient_scan(self, machine: SimulatedScanner) -> Scan:
        """The machine's patient, with the commissioned scanner applied."""
        return jdcbct.with_scanner(jdcbct.read_scan(self.patient_path(machine)), self.scanner(machine))

    def patient_result(self, machine: SimulatedScanner) -> Result:
        return self.result(machine.name, lambda: jdcbct.reconstruct(self.patient_scan(machine)))
