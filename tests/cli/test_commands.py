import json

import h5py
import numpy as np
import pytest

import jdcbct
from jdcbct.cli import main
from tests.support import blocks


@pytest.fixture
def scan_path(tmp_path):
    jdcbct.write_scan(tmp_path / "scan.h5", blocks.ball_scan(blocks.geometry()))
    return tmp_path / "scan.h5"


def test_reconstruct_writes_the_documented_file_and_a_report(scan_path, tmp_path, capsys):
    with h5py.File(scan_path, "r+") as file:
        file["exchange/data"][3, 4, 5] = np.nan
    output, report = tmp_path / "red.h5", tmp_path / "red.html"
    assert (
        main(
            [
                "reconstruct",
                str(scan_path),
                "-o",
                str(output),
                "--method",
                "uncorrected",
                "--report",
                str(report),
            ]
        )
        == 0
    )
    assert any(line.startswith("warning: 1 pixels") for line in capsys.readouterr().err.splitlines())
    with h5py.File(output) as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("jdcbct-result", 1)
        assert file["red"].dtype == np.float32 and np.isfinite(file["red"]).all()
        assert file["red"].attrs["voxel_size_mm"] == pytest.approx([7 * 8 / 11] * 3, rel=1e-4)
        assert json.loads(file.attrs["status"])["masked_pixels"] == 1
    assert "<img" in report.read_text()


def test_the_overhang_is_recorded(scan_path, tmp_path, monkeypatch):
    def no_scatter(self, problem, state, step, key):
        return state.scatter

    monkeypatch.setattr(jdcbct.HybridScatter, "__call__", no_scatter)
    assert main(["reconstruct", str(scan_path), "-o", str(tmp_path / "red.h5"), "--overhang", "37"]) == 0
    assert jdcbct.read_result(tmp_path / "red.h5").settings["scatter"]["overhang_mm"] == 37


def without(name):
    return lambda file: file.__delitem__(name)


def fewer_angles(file):
    del file["exchange/theta"]
    file["exchange/theta"] = np.arange(7.0)


@pytest.mark.parametrize(
    ("damage", "options", "cause"),
    [
        (without("beam/energy_kev"), [], "beam/energy_kev is missing"),
        (fewer_angles, [], "7 angles"),
        (lambda file: file.attrs.update(version=2), [], "newer"),
        (None, ["--voxel-size", "-1"], "voxel size"),
        (None, ["--voxel-size", "0.11"], "GB"),
        (None, ["--shape", "0", "4", "4"], "shape"),
        (None, ["--bin", "0"], "binning"),
        (None, ["--materials", "cheese"], "unknown material"),
        (None, ["-o", "{scan}"], "also an input"),
        (None, ["--checkpoint", "{scan}"], "also an input"),
        (None, ["-o", "{scan}/nowhere/red.h5"], "does not exist"),
    ],
)
def test_refusals_name_the_cause_and_leave_nothing(scan_path, tmp_path, capsys, damage, options, cause):
    if damage:
        with h5py.File(scan_path, "r+") as file:
            damage(file)
    before = scan_path.read_bytes()
    options = [word.format(scan=scan_path) for word in options]
    assert main(["reconstruct", str(scan_path), "-o", str(tmp_path / "red.h5"), *options]) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [scan_path] and scan_path.read_bytes() == before
