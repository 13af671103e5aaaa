"""Arguments of the wrong kind, or in the wrong order, are refused before anything is written."""

import dataclasses

import numpy as np
import pytest

import jdcbct
from jdcbct import History, InputError, Status, metrics, simulate
from tests.support.spheres import BEAM, VIEWS, scan_of

SCAN = scan_of(VIEWS.astype(np.float32))
RED, GRID = np.ones((2, 3, 4), np.float32), jdcbct.Grid((2, 3, 4), 1.0)
RESULT = jdcbct.Result(RED, GRID, History(*np.ones((3, 2))), Status(True, 2))


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (jdcbct.write_scan, (SCAN, "scan.h5"), "`path` must be a path.*order"),
        (jdcbct.write_beam, (BEAM, "beam.h5"), "`path` must be a path"),
        (jdcbct.write_result, ("red.h5", SCAN), "`result` must be a Result"),
        (jdcbct.read_scan, (SCAN,), "`path` must be a path"),
        (jdcbct.read_result, (None,), "`path` must be a path"),
        (jdcbct.convert, (VIEWS, "scan.h5"), "`projections` must be a path"),
        (jdcbct.export, ("red.mha", "red.h5"), "must be a Result.*read_result"),
        (jdcbct.write_report, ("report.html", RESULT, "scan.h5"), "must be a Scan.*read_scan"),
        (jdcbct.find_alignment, ("scan.h5",), "must be a Scan.*read_scan"),
        (jdcbct.score, (RESULT, "scan_truth.h5"), "must be a Truth.*read_truth"),
        (metrics.hounsfield, (RESULT, 70.0), "`red` must be an array"),
        (metrics.region_statistics, (RED + 1j,), "real numbers"),
        (metrics.cylinder_region, (RESULT, (0, 0, 0), 1.0, 1.0), "must be a Grid"),
        (simulate.volume_phantom, (GRID, RED), "`red` must be an array"),
        (simulate.cylinder_phantom, (200.0,), "must be a Material"),
        (jdcbct.tissue_curve().mass_density, (RESULT,), "`red` must be an array"),
    ],
)
def test_wrong_arguments(function, arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        function(*arguments)
    assert not list(tmp_path.iterdir())


def test_a_scan_file_cannot_store_panel_effects(tmp_path):
    panel = jdcbct.Panel(effects=[jdcbct.Background(0.1)])
    with pytest.raises(InputError, match=r"cannot store.*dataclasses\.replace\(scan\.panel, effects=\(\)\)"):
        jdcbct.write_scan(tmp_path / "scan.h5", dataclasses.replace(SCAN, panel=panel))
    assert not list(tmp_path.iterdir())
