"""The phantom check on a simulated Catphan, with its own spectrum and with wrong ones, and on other scans."""

import dataclasses
from importlib import resources

import jdcbct
from experiments.bench.commands import run
from experiments.figures.record import Row, Tables
from experiments.figures.workspace import BENCH, Workspace
from jdcbct import Result, Scan

_TRUE_ALUMINIUM_MM = 6  # of the simulator's default scanner
_CATPHAN_MATERIALS = ("air", "pmp", "ldpe", "polystyrene", "acrylic", "delrin", "teflon")


def _simulated_catphan(workspace: Workspace, body: str) -> Scan:
    """The Catphan's inserts in a body of this material, off the axis and turned."""
    path = workspace.work / f"catphan-in-{body}-scan.h5"
    if not path.exists():
        layout = (resources.files("jdcbct.simulate") / "layouts" / "catphan.toml").read_text(encoding="utf-8")
        description = path.with_suffix(".toml")
        description.write_text(layout.replace('"unknown"', f'"{body}"', 1), encoding="utf-8")
        run("simulate", description, "-o", path, "--shift", 8, 6, 0, "--turn", 7, "--quiet")
    return jdcbct.read_scan(path)


def _misstated(scan: Scan, extra_aluminium_mm: float) -> Scan:
    spectrum = jdcbct.tube_spectrum(120, {"Al": _TRUE_ALUMINIUM_MM + extra_aluminium_mm})
    return dataclasses.replace(scan, beam=jdcbct.Beam(*spectrum))


def _checked(result: Result, phantom: str) -> Row:
    check = jdcbct.check_phantom(result, phantom)
    judged = [reading for reading in (*check.inserts, check.body) if reading.deviation_percent is not None]
    return {
        "deviation_percent": max((reading.deviation_percent for reading in judged), key=abs),
        "uniformity_percent": check.uniformity_percent,
        "passed": check.passed,
        "warnings": [doubt.code for doubt in check.warnings],
    }


def measure(workspace: Workspace) -> Tables:
    in_water = _simulated_catphan(workspace, "water")
    in_acrylic = _simulated_catphan(workspace, "acrylic")
    catphans = {
        "a simulated Catphan's inserts in water": (in_water, None),
        "the same, stating 4 mm of aluminium too much": (_misstated(in_water, 4), None),
        "the same, stating 4 mm of aluminium too little": (_misstated(in_water, -4), None),
        "the inserts in acrylic, on the tissue curve": (in_acrylic, None),
        "the same, with the Catphan's `--materials`": (in_acrylic, jdcbct.material_curve(_CATPHAN_MATERIALS)),
    }
    rows = {}
    for label, (scan, curve) in catphans.items():
        rows[label] = _checked(workspace.reconstructed(f"QA of {label}", scan, curve=curve), "catphan")
    rows["the reference Gammex"] = _checked(workspace.reference("Gammex").result("default"), "gammex")
    cylinder = jdcbct.read_scan(workspace.patient_path(BENCH).with_name("water200.h5"))
    result = workspace.reconstructed("the bench's cylinder", cylinder)
    rows["the bench's water cylinder, not commissioned"] = _checked(result, "cylinder")
    return {"scans": rows}
