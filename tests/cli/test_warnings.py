"""Each warning is printed once for each scan, and is never followed by a claim that there was none."""

import dataclasses
import sys
import warnings
from pathlib import Path

import h5py
import pytest

import jdcbct
from jdcbct.cli import main
from jdcbct.data.doubts import Doubt, warn
from jdcbct.jobs.course import one_scan, options
from tests.support import blocks
from tests.support.painted import painted, rod

RECONSTRUCT = "reconstruct --method uncorrected"
UNDATED = "the scan has no date"
EDITED = "edited or damaged"


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    for name in ("a", "b"):
        jdcbct.write_scan(f"scans/{name}.h5", blocks.ball_scan(blocks.geometry()))


@pytest.fixture
def printed(capsys):
    def run(words, status=0):
        assert main(words.split()) == status
        return capsys.readouterr()

    return run


def spoil_date(path):
    with h5py.File(path, "r+") as file:
        file.attrs["date"] = "the day before"


def edit_records(path):
    with h5py.File(path, "r+") as file:
        file.attrs["settings"] += " "


def kept(path):
    return [doubt.message for doubt in jdcbct.read_result(path).status.warnings]


def test_a_doubt_on_reading_the_scan_is_printed_once_and_kept(printed):
    spoil_date("scans/a.h5")
    out, err = printed(f"{RECONSTRUCT} scans/a.h5 -o red.h5")
    assert err.count(UNDATED) == 1 and "warnings: none" not in out
    assert sum(UNDATED in message for message in kept("red.h5")) == 1

    out, err = printed("info scans/a.h5")
    assert err.count(UNDATED) == 1 and "nothing looks wrong" not in out


def test_a_doubt_that_a_scan_carries_is_not_printed_again_by_reconstruct(printed, monkeypatch):
    def read_scan(path, binning):
        warn("assumed", "a guess")
        return dataclasses.replace(jdcbct.read_scan(path, binning), doubts=(Doubt("assumed", "a guess"),))

    monkeypatch.setattr(one_scan, "read_scan", read_scan)
    _, err = printed(f"{RECONSTRUCT} scans/a.h5 -o red.h5 --quiet")
    assert err.splitlines().count("warning: a guess") == 1 and kept("red.h5").count("a guess") == 1


def test_a_doubt_about_a_shared_input_is_printed_once_for_each_scan_and_kept(printed, monkeypatch):
    def material_curve(names):
        warn("materials", "an odd material")
        return jdcbct.material_curve(names)

    monkeypatch.setattr(options, "material_curve", material_curve)
    out, err = printed(f"{RECONSTRUCT} scans -o red/ --materials water --quiet")
    assert [line for line in err.splitlines() if "odd" in line] == [
        f"warning: scans/{name}.h5: an odd material" for name in ("a", "b")
    ]
    assert out.count("materials") == 2
    assert "an odd material" in kept("red/a.h5") and "an odd material" in kept("red/b.h5")

    _, err = printed(f"{RECONSTRUCT} scans/a.h5 -o one.h5 --materials water --quiet")
    assert err.count("an odd material") == 1 and "an odd material" in kept("one.h5")

    _, err = printed(f"{RECONSTRUCT} scans/a.h5 -o two.h5 --materials water --beam none.h5", status=2)
    assert err.index("warning: an odd material") < err.index("error: ")


def test_a_course_names_the_warnings_that_its_results_do_not_keep(printed):
    printed(f"{RECONSTRUCT} scans -o red/")
    Path("red/a.html").touch()
    out, err = printed(f"{RECONSTRUCT} scans/a.h5 -o red/ --seed 1")
    assert err.count("shows the result that is being replaced") == 1
    assert out.count("stale") == 2 and "warnings: none" not in out  # in the summary, and in the table
    assert not any("being replaced" in message for message in kept("red/a.h5"))

    edit_records("red/b.h5")
    out, err = printed(f"{RECONSTRUCT} scans/b.h5 -o red/")
    assert err.count(EDITED) == 1 and "skipped" in out and "damage" in out


def test_info_and_qa_count_a_doubt_on_reading_the_result(printed):
    jdcbct.write_result("red.h5", painted([rod(1.0, 0, 0, 120)], voxel=4, half_length=16))
    edit_records("red.h5")
    out, err = printed("info red.h5 --report info.html")
    assert err.count(EDITED) == 1 and "1 in doubt" in out
    out, err = printed("qa red.h5 --phantom cylinder --csv qa.csv")
    assert err.count(EDITED) == 1 and "with 1 warning(s)" in out
    assert EDITED in Path("info.html").read_text("utf-8") and EDITED in Path("qa.csv").read_text("utf-8")


def test_a_warning_of_another_library_is_a_note(printed, monkeypatch):
    def read_scan(path, binning):
        warnings.warn("an old habit", FutureWarning, stacklevel=1)
        return jdcbct.read_scan(path, binning)

    monkeypatch.setattr(one_scan, "read_scan", read_scan)
    _, err = printed(f"{RECONSTRUCT} scans/a.h5 -o red.h5 --quiet")
    assert [line for line in err.splitlines() if "old habit" in line] == ["note: an old habit"]
    assert "an old habit" not in kept("red.h5")


def test_a_report_without_matplotlib_is_refused_before_the_work(printed, monkeypatch):
    for name in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(one_scan, "read_scan", None)
    for words in ("scans/a.h5 -o red.h5 --report red.html", "scans -o red/ --report red/"):
        _, err = printed(f"{RECONSTRUCT} {words}", status=2)
        assert "pip install matplotlib" in err
    with pytest.raises(jdcbct.InputError, match="pip install matplotlib"):
        jdcbct.reconstruct_course("scans", "red", report="red")
    assert not list(Path().glob("red*"))
