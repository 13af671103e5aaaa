"""Scans on a panel that is smaller than the object, without and with a planning CT."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import jdcbct
from experiments.figures.made_ct import PosedCt, made_ct
from experiments.figures.record import Row, Tables
from experiments.figures.workspace import BENCH, LINAC, Workspace, read_true_volume, scores
from jdcbct import Scan
from jdcbct.simulate import Truth

# Where the reference head and thorax truly lie in their planning CTs.
_HEAD_ROTATION = Rotation.from_rotvec([0.06, 2.25, -1.78], degrees=True).as_matrix()
_HEAD_POSE = np.c_[_HEAD_ROTATION, [13.5, 154.4, -422.3]]
_THORAX_ROTATION = Rotation.from_rotvec([-1.19, -1.01, 1.57], degrees=True).as_matrix()
_THORAX_POSE = np.c_[_THORAX_ROTATION, [-12.2, 163.0, -413.1]]


class Trial(NamedTuple):
    label: str
    scan: Scan
    truth: Truth
    """Its mask holds only what the panel sees."""


def cropped(scan: Scan, rows: int, columns: int) -> Scan:
    """The middle of a centred panel. The beam stays as large as the whole panel, and is stated so."""
    whole = scan.geometry
    kept = tuple(
        slice((size - wanted) // 2, (size + wanted) // 2)
        for size, wanted in zip(whole.shape, (rows, columns), strict=True)
    )
    geometry = jdcbct.Geometry.circular(
        whole.angles_deg, whole.source_to_axis, whole.source_to_detector, (rows, columns), whole.pixel_size
    )
    gain = None if scan.panel.gain is None else scan.panel.gain[kept]
    flats_by_angle = scan.flats_by_angle
    if flats_by_angle is not None:
        flats_by_angle = dataclasses.replace(flats_by_angle, ratio=flats_by_angle.ratio[:, *kept])
    return dataclasses.replace(
        scan,
        data=scan.data[:, *kept],
        flat=scan.flat[kept],
        flats_by_angle=flats_by_angle,
        panel=dataclasses.replace(scan.panel, gain=gain),
        geometry=geometry,
        field_mm=np.outer(whole.panel_size, [-0.5, 0.5]).ravel(),
    )


def within(truth: Truth, radius_mm: float = np.inf, half_height_mm: float = np.inf) -> Truth:
    """The truth, to be scored only inside a cylinder about the isocentre."""
    z, y, x = np.ix_(*map(truth.grid.coordinates, range(3)))
    inside = (np.hypot(x, y) < radius_mm) & (np.abs(z) < half_height_mm)
    return dataclasses.replace(truth, mask=truth.mask & inside)


# The reference scan, the rows and columns that are kept, and the cylinder that is scored.
_CROPS = {
    "Gammex in 72 columns": ("Gammex", (128, 72), {"radius_mm": 75}),
    "head in 64 columns": ("head", (128, 64), {"radius_mm": 66}),
    "thorax in 100 columns": ("thorax", (96, 100), {"radius_mm": 97}),
    "thorax in 16 rows": ("thorax", (16, 144), {"half_height_mm": 8}),
    "head in 16 rows": ("head", (16, 128), {"half_height_mm": 8}),
}


def _cropped_reference(workspace: Workspace, label: str) -> Trial:
    name, panel_shape, scored = _CROPS[label]
    case = workspace.reference(name)
    return Trial(label, cropped(case.scan, *panel_shape), within(read_true_volume(case.path), **scored))


def _narrow_bench(workspace: Workspace) -> Trial:
    truth = within(read_true_volume(workspace.patient_path(BENCH)), radius_mm=66)
    return Trial("the bench's head in 64 columns", cropped(workspace.patient_scan(BENCH), 128, 64), truth)


def without_a_ct(workspace: Workspace) -> Tables:
    trials = {label: _cropped_reference(workspace, label) for label in _CROPS}
    rows = {}
    for trial in [_narrow_bench(workspace), *trials.values()]:
        rows[trial.label] = scores(workspace.reconstructed(trial.label, trial.scan), trial.truth)
    short_head = trials["head in 16 rows"]
    whole_head = workspace.reference("head").result("default")
    rows["head in all 128 rows, scored in the same 16 mm"] = scores(whole_head, short_head.truth)
    return {"scans": rows}


def _registration_errors(found: jdcbct.Registration, true_pose: np.ndarray) -> Row:
    rotation = Rotation.from_matrix(found.pose[:, :3] @ true_pose[:, :3].T)
    return {
        "error_mm": np.linalg.norm(found.pose[:, 3] - true_pose[:, 3]),
        "error_deg": np.rad2deg(rotation.magnitude()),
        "agreement": found.agreement,
    }


def with_a_ct(workspace: Workspace) -> Tables:
    scans = workspace.data / "scans"
    own_ct = jdcbct.read_ct(scans / "head_planning_ct.mha", scans / "planning_ct_table.csv")
    thorax_ct = jdcbct.read_ct(scans / "thorax_planning_ct.mha", scans / "planning_ct_table.csv")
    head = _cropped_reference(workspace, "head in 64 columns")
    bench = _narrow_bench(workspace)
    short_head = _cropped_reference(workspace, "head in 16 rows")
    thorax = _cropped_reference(workspace, "thorax in 100 columns")
    linac_truth = read_true_volume(workspace.patient_path(LINAC))
    linac = Trial("the linac's pelvis", workspace.patient_scan(LINAC), linac_truth)
    cases = [
        (head, "its own CT", PosedCt(own_ct, _HEAD_POSE)),
        (thorax, "its own CT", PosedCt(thorax_ct, _THORAX_POSE)),
        (head, "a made CT", made_ct(head.truth)),
        (head, "a made CT that is 3% too small", made_ct(head.truth, scale=0.97)),
        (head, "a made CT that is 3% too large", made_ct(head.truth, scale=1.03)),
        (head, "a made CT that is deformed by 3 mm", made_ct(head.truth, deformed_mm=3.0)),
        (bench, "a made CT", made_ct(bench.truth)),
        (short_head, "a made CT", made_ct(short_head.truth)),
        (linac, "a made CT", made_ct(linac.truth)),
    ]
    rows = {}
    for trial, description, (ct, true_pose) in cases:
        label = f"{trial.label}, with {description}"
        try:
            result = workspace.reconstructed(label, trial.scan, planning_ct=ct)
        except jdcbct.InputError as refusal:  # a CT that fits badly may be refused, which is an outcome too
            print(f"{label}: {refusal}", flush=True)
            rows[label] = {"mre": "refused"}
            continue
        rows[label] = scores(result, trial.truth) | _registration_errors(result.registration, true_pose)
    return {"scans": rows}
