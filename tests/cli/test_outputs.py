"""No command writes over a file of another kind than it writes."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import SimpleITK
from PIL import Image

import jdcbct
from jdcbct.io.kinds import Kind, kind_of
from jdcbct.report import write_comparison
from jdcbct.report.markup import write_page
from tests.cli.test_hostile_machine import GRID, RED, RESULT, WRITERS
from tests.support.planning_cts import series
from tests.support.spheres import command

pytestmark = [pytest.mark.xdist_group("outputs"), pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")]

COMMISSION = "commission --cylinder in.h5 water 200"
# The kind that each output is, the name that the file in its way is given, and the command.
COMMANDS = [
    (Kind.RESULT, "x.h5", "reconstruct in.h5 -o x.h5"),
    (Kind.RESULT, "red/in.h5", "reconstruct in.h5 -o red/"),
    (Kind.REPORT, "x.html", "reconstruct in.h5 -o new.h5 --report x.html"),
    (Kind.REPORT, "red/in.html", "reconstruct in.h5 -o red/ --report red/"),
    (Kind.CHECKPOINT, "x.h5", "reconstruct in.h5 -o new.h5 --checkpoint x.h5"),
    (Kind.SCAN, "x.h5", "convert in.h5 -o x.h5"),
    (Kind.SCAN, "x.h5", "simulate gammex -o x.h5"),
    (Kind.TRUTH, "x_truth.h5", "simulate gammex -o x.h5"),
    (Kind.BEAM, "x.h5", "calibrate in.h5 --material water --diameter 200 -o x.h5"),
    (Kind.SCANNER, "x.h5", f"{COMMISSION} -o x.h5"),
    (Kind.COMMISSIONING_REPORT, "x.html", f"{COMMISSION} -o new.h5 --report x.html"),
    (Kind.REPORT, "x.html", "info red.h5 --report x.html"),
    (Kind.QA_TABLE, "x.csv", "qa red.h5 --phantom catphan --csv x.csv"),
    (Kind.QA_REPORT, "x.html", "qa red.h5 --phantom catphan --report x.html"),
    (Kind.PICTURE, "x.png", "demo -o x.png"),
    (Kind.VOLUME, "x.mha", "export red.h5 -o x.mha"),
    (Kind.VOLUME, "x.nii.gz", "export red.h5 -o new.mha --mask x.nii.gz"),
    (Kind.STRUCTURE_SET, "x.dcm", "export red.h5 -o new/ --structure x.dcm"),
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The kind of each of some files. The tests of `qa` and `commission` check their own pages."""
    folder = tmp_path_factory.mktemp("kinds")
    kinds = {}
    for name, write in WRITERS.items():
        write(folder / name)
        kinds[name] = Kind[name.upper()]
    jdcbct.write_report(folder / "report", RESULT)
    write_page(folder / "commissioning", "<h2>Planes</h2>", {"Warnings": "", "What was found": ""})
    write_page(folder / "qa", None, {"Verdict": ""})
    (folder / "table").write_text("phantom,part,measured_red,predicted_red\n")
    write_comparison(folder / "picture", {"truth": RED}, GRID)
    jdcbct.export(folder / "volume.mha", RESULT)
    jdcbct.export(folder / "series", RESULT, structure=folder / "structure.dcm")
    kinds |= {
        "report": Kind.REPORT,
        "commissioning": Kind.COMMISSIONING_REPORT,
        "qa": Kind.QA_REPORT,
        "table": Kind.QA_TABLE,
        "picture": Kind.PICTURE,
        "volume.mha": Kind.VOLUME,
        "structure.dcm": Kind.STRUCTURE_SET,
    }

    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(RED), folder / "ct.mha")
    Image.new("L", (4, 4)).save(folder / "view.png")
    with h5py.File(folder / "raw.h5", "w") as file:
        file["exchange/data"] = RED
    (folder / "cut.h5").write_bytes((folder / "scan").read_bytes()[:900])
    (folder / "hu.csv").write_text("HU,relative electron density\n-1000,0\n0,1\n")
    shutil.copy(series(folder / "ct")[0], folder / "slice.dcm")
    foreign = ("ct.mha", "view.png", "raw.h5", "cut.h5", "hu.csv", "slice.dcm", "series/CT00001.dcm")
    kinds |= dict.fromkeys(foreign, Kind.FOREIGN)
    return {folder / name: kind for name, kind in kinds.items()}


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WRITERS["scan"]("in.h5")
    WRITERS["result"]("red.h5")
    os.mkdir("red")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_every_kind_is_recognised_and_is_some_commands_output(samples):
    assert {path: kind_of(path) for path in samples} == samples
    assert set(samples.values()) == set(Kind) == {kind for kind, _, _ in COMMANDS} | {Kind.FOREIGN}


@pytest.mark.parametrize(("written", "name", "words"), COMMANDS, ids=[words for _, _, words in COMMANDS])
def test_a_file_of_another_kind_is_not_changed(samples, inputs, capsys, written, name, words):
    for sample, kind in samples.items():
        if kind is written:
            continue
        shutil.copy(sample, name)
        before = contents()
        assert command(*words.split()) == 2
        assert f"{name} is {kind.value}" in capsys.readouterr().err
        assert contents() == before


def test_a_forgotten_output_name_does_not_cost_the_first_scan(inputs, capsys):
    shutil.copy("in.h5", "first.h5")
    before = contents()
    assert command("reconstruct", "-o", "first.h5", "in.h5") == 2
    assert "first.h5 is a scan file" in capsys.readouterr().err
    assert contents() == before


def test_an_earlier_series_keeps_its_structure_set(inputs, capsys):
    assert command("export", "red.h5", "-o", "day1/", "--structure", "day1/RS.dcm") == 0
    before = contents()
    assert command("export", "red.h5", "-o", "day2/", "--structure", "day1/RS.dcm") == 2
    assert "belongs to the series beside it" in capsys.readouterr().err and contents() == before


def test_a_structure_set_is_replaced_only_away_from_any_slices(inputs, capsys):
    series(Path("ct"))
    Path("ct/empty").touch()
    assert command("export", "red.h5", "-o", "day1/", "--structure", "RS.dcm") == 0
    assert command("export", "red.h5", "-o", "day2/", "--structure", "RS.dcm") == 0
    shutil.copy("RS.dcm", "ct")
    before = contents()
    assert command("export", "red.h5", "-o", "day3/", "--like", "ct", "--structure", "ct/RS.dcm") == 2
    assert "an input" in capsys.readouterr().err and contents() == before


@pytest.mark.parametrize("ending", [".mha", ".nrrd", ".nii", ".nii.gz", ".tif"])
def test_an_export_replaces_an_earlier_export_or_an_empty_file(inputs, ending):
    Path("table.csv").write_text("HU,RED\n-1000,0\n0,1\n1000,1.6\n")
    Path(f"v{ending}").touch()
    for options in ("", "--energy 62.5", "--values hu --ct-table table.csv", "--values spr", ""):
        assert command("export", "red.h5", "-o", f"v{ending}", "--mask", f"m{ending}", *options.split()) == 0
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(f"v{ending}")), RED)
