"""Every fault, at two strengths, on three reference scans.

A case passes if it raises `mre` by at most 0.4, or if its first warning names its cause. Bad frames and bad
pixels must do both. The faults are applied at full size, and the scan is then read binned by two.
"""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import jdcbct
from experiments import faults
from experiments.figures.record import Row, Table, Tables
from experiments.figures.workspace import Workspace, warning_codes
from experiments.paper.study import Case
from jdcbct import Result, Scan
from jdcbct.projection.coverage import coverage, determined
from jdcbct.simulate import Truth
from jdcbct.simulate.specimen import solid_phantom

SCANS = ("Gammex", "head", "pelvis")
HARMLESS_RISE = 0.4
MUST_BE_CORRECTED = ("frames", "pixels")


class Damaged(NamedTuple):
    scan: Scan
    truth: Truth
    """What its result is scored against."""
    sound_truth: Truth
    """What the sound scan's result is scored against, for comparison."""


Damage = Callable[[Case, Result, float], Damaged]
"""Takes a reference scan, its sound result and a strength."""


class Fault(NamedTuple):
    label: str
    """A format for the strength."""
    damage: Damage
    strengths: tuple[float, float]
    causes: tuple[str, ...]
    """The warnings that name it."""


def _to_counts(change: Callable[[Scan, float], Scan]) -> Damage:
    """A fault that leaves the truth as it is."""
    return lambda case, _, strength: Damaged(change(case.scan, strength), case.truth, case.truth)


def _with_drift(change: Callable[[Scan, float], Scan]) -> Damage:
    return _to_counts(lambda scan, strength: change(faults.drifting(scan), strength))


def _cropped_rows(case: Case, _: Result, kept: float) -> Damaged:
    """Both results are scored only where the remaining rows see."""
    scan = faults.cropped_rows(case.scan, kept)
    in_view = determined(case.truth.grid, coverage(scan.geometry))
    well_in_view = ndimage.binary_erosion(in_view, np.ones((3, 1, 1)), 2)
    truth = dataclasses.replace(case.truth, mask=case.truth.mask & well_in_view)
    return Damaged(scan, truth, truth)


def _titanium_rod(case: Case, sound: Result, diameter_mm: float) -> Damaged:
    scan, truth = faults.titanium_rod(case.scan, case.truth, sound.scatter, diameter_mm)
    return Damaged(scan, truth, case.truth)


FAULTS = [
    Fault("{} frames of 5 counts", _to_counts(faults.blank_frames), (3, 12), ("frames",)),
    Fault("{} frames of open beam", _to_counts(faults.open_frames), (3, 12), ("frames",)),
    Fault("{:.1%} of the pixels stuck high", _to_counts(faults.stuck_pixels), (0.002, 0.01), ("pixels",)),
    Fault(
        "no dark field, {:.1%} of the open beam", _to_counts(faults.no_dark_field), (0.003, 0.01), ("level",)
    ),
    Fault(
        "no dark field, {:.1%}, with 2% drift", _with_drift(faults.no_dark_field), (0.003, 0.01), ("level",)
    ),
    Fault("{:.0%} glare, with 2% drift", _with_drift(faults.glare), (0.02, 0.05), ("glare",)),
    Fault("{:.0%} of the rows kept, and no field stated", _cropped_rows, (0.5, 0.25), ("field",)),
    Fault("the object moves {:g} mm halfway", _to_counts(faults.moved), (1.5, 3.0), ("motion",)),
    Fault("angles stretched by {:.0%}", _to_counts(faults.stretched_angles), (0.01, 0.02), ("angles",)),
    Fault("a titanium rod of {:g} mm", _titanium_rod, (6.0, 12.0), ("metal",)),
    Fault(
        "stated energies {:.0%} of the true ones",
        _to_counts(faults.wrong_voltage),
        (0.9, 0.6),
        ("spectrum", "beam", "materials"),
    ),
]


def _binned_result(workspace: Workspace, label: str, scan: Scan) -> Result:
    def compute() -> Result:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "scan.h5"
            jdcbct.write_scan(path, scan)
            binned = jdcbct.read_scan(path, 2)
        return jdcbct.reconstruct(binned)

    return workspace.result(f"binned {label}", compute)


def _mre(result: Result, truth: Truth) -> float:
    return jdcbct.metrics.score_volume(result.red, result.grid, truth)["mre"]


def passes(rise: float, codes: list[str], causes: tuple[str, ...]) -> bool:
    harmless = rise <= HARMLESS_RISE
    named_first = bool(codes) and codes[0] in causes
    if causes[0] in MUST_BE_CORRECTED:
        return harmless and named_first
    return harmless or named_first


def _outcomes(workspace: Workspace, case: Case, sound: Result) -> Table:
    outcomes = {}
    for fault in FAULTS:
        for strength in fault.strengths:
            label = fault.label.format(strength)
            damaged = fault.damage(case, sound, strength)
            result = _binned_result(workspace, f"{case.name}, {label}", damaged.scan)
            rise = _mre(result, damaged.truth) - _mre(sound, damaged.sound_truth)
            codes = warning_codes(result)
            outcomes[label] = {"rise": rise, "warnings": codes, "passed": passes(rise, codes, fault.causes)}
    return outcomes


def _hidden_rod(workspace: Workspace) -> Row:
    """Scatter hides a 12 mm titanium rod in 220 mm of water from the first image."""

    def layers(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        yield "water", np.hypot(x, y) + 0 * z < 110
        yield "titanium", (np.hypot(x - 20, y) < 6) & (np.abs(z) < 40)

    def compute() -> Result:
        materials = {name: jdcbct.material(name) for name in ("water", "titanium")}
        phantom = solid_phantom("rod", "a rod in water", materials, layers, (160.0, 220.0, 220.0))
        geometry = jdcbct.Geometry.circular(np.arange(120) * 3.0, 800.0, 1100.0, (96, 128), 3.2)
        scan, _ = jdcbct.simulate_scan(
            phantom, geometry, jdcbct.Beam(*jdcbct.tube_spectrum(120, {"Al": 6.0}))
        )
        return jdcbct.reconstruct(scan)

    result = workspace.result("hidden rod", compute)
    core = jdcbct.metrics.cylinder_region(result.grid, (0, 0, 20), 3.5, 50)
    true_red = jdcbct.material("titanium").red
    return {"red": result.red[core].mean(), "true_red": true_red, "warnings": warning_codes(result)}


def _nominal_disc(workspace: Workspace) -> Row:
    """A measured disc with the beam of its data sheet."""
    scan = jdcbct.read_scan(workspace.data / "measured" / "discs" / "ta.h5")
    result = workspace.reconstructed("nominal disc", scan, curve=jdcbct.material_curve(["acrylic"]))
    return {"warnings": warning_codes(result)}


def measure(workspace: Workspace) -> Tables:
    tables: Tables = {"sound": {}}
    for name in SCANS:
        case = workspace.reference(name)
        sound = _binned_result(workspace, name, case.scan)
        tables["sound"][name] = {"mre": _mre(sound, case.truth), "warnings": warning_codes(sound)}
        tables[name] = _outcomes(workspace, case, sound)
    tables["others"] = {"rod": _hidden_rod(workspace), "disc": _nominal_disc(workspace)}
    return tables
