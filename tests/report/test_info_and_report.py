import base64
import dataclasses
import io
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

import jdcbct
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import Registration
from jdcbct.data.result import History, Status
from jdcbct.report import write_comparison, write_report
from jdcbct.report.figures import planes_figure, scatter_figure
from tests.support.spheres import ANGLES, OPEN, command, counts, refusal, scan_of

MARKUP = '<script>alert("$x^$")<\u2215script>&amp;'
SCAN = scan_of(counts())
RED = np.pad(np.ones((4, 8, 10), np.float32), 3)
RESULT = jdcbct.Result(
    RED, jdcbct.Grid(RED.shape, 2.0), History(*np.array([[0.1, 0.01], [0.2, 0.02], [0, 0]])),
    Status(True, 2, 0, (Doubt("code", MARKUP),)), {MARKUP: MARKUP}, uncorrected=0.8 * RED,
    scatter_nodes=np.full((len(ANGLES), 8, 8), OPEN / 10, np.float32), panel_shape=SCAN.geometry.shape,
)  # fmt: skip


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_markup_stays_text(tmp_path):
    write_report(path := tmp_path / f"{MARKUP}.html", RESULT, SCAN)
    page = Page(path)
    assert "script" not in page.tags
    assert page.text.count(MARKUP) == 5  # title, heading, warning, and a setting's name and value
    assert len(page.sources) == 4
    for source in page.sources:
        assert (
            np.std(Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))))
            > 0
        )


def test_report_and_info_say_how_far_to_trust_a_result(tmp_path, capsys):
    status = Status(True, 2, 0, (), False, (Doubt("spectrum", "the tube drifted"),))
    jdcbct.write_result(path := tmp_path / "red.h5", dataclasses.replace(RESULT, status=status))
    assert command("info", path, "--report", tmp_path / "page.html") == 0
    for text in (capsys.readouterr().out, Page(tmp_path / "page.html").text):
        assert (
            "not commissioned" in text and "could not check spectrum" in text and "the tube drifted" in text
        )


def test_scatter_map_is_scatter_over_primary():
    shown = scatter_figure(RESULT, SCAN).axes[0].images[0].get_array()
    np.testing.assert_allclose(shown, OPEN / 10 / (SCAN.data[0] - OPEN / 10), rtol=1e-4)


def test_info_reports_a_bare_empty_result(tmp_path, capsys):
    bare = jdcbct.Result(0 * RED, RESULT.grid, History(*np.zeros((3, 0))), Status(False, 0))
    jdcbct.write_result(path := tmp_path / f"{MARKUP}.h5", bare)
    assert command("info", path, "--report", tmp_path / "page.html") == 0
    out, err = capsys.readouterr()
    assert "10 × 14 × 16 voxels" in out and "not converged" in out and "nearly empty" in err
    page = Page(tmp_path / "page.html")
    assert "script" not in page.tags and MARKUP in page.text and "estimates no scatter" in page.text
    assert "also an input" in refusal(capsys, tmp_path, "info", path, "--report", path)


def test_comparison_shows_errors_by_sign_and_takes_any_name(tmp_path):
    write_comparison(tmp_path / "c.png", {"truth": RED, MARKUP: 1.1 * RED}, RESULT.grid)
    red, _, blue = np.asarray(Image.open(tmp_path / "c.png").convert("RGB"), int).T
    assert (red > blue + 50).sum() > 3 * (blue > red + 50).sum()


def changed(**changes):
    return dataclasses.replace(SCAN, **changes)


@pytest.mark.parametrize(
    ("scan", "doubt"),
    [
        (SCAN, None),
        (changed(flat=SCAN.flat / 2), "as bright as the flat"),
        (
            changed(data=np.random.default_rng(0).poisson(SCAN.data) * 1.0, flat=SCAN.flat * 2),
            "another exposure",
        ),
        (changed(data=np.where(SCAN.data >= OPEN, np.inf, SCAN.data)), "saturated"),
        (changed(data=SCAN.data * (np.arange(56) > 5)), "dead"),
        (changed(data=SCAN.data * (ANGLES != 30)[:, None, None]), "first at 30°"),
        (SCAN.select_views(slice(20)), "cover 120°"),
        (scan_of(SCAN.data, offset=(0, 6)), "column offset -6"),
        (scan_of(SCAN.data, offset=(0, 60)), "off the panel"),
        (scan_of(SCAN.data, -ANGLES), "opposite direction"),
    ],
)
def test_info_flags_what_is_wrong_with_a_scan(tmp_path, capsys, scan, doubt):
    jdcbct.write_scan(tmp_path / "scan.h5", scan)
    assert command("info", tmp_path / "scan.h5") == 0
    out, err = capsys.readouterr()
    assert "40 × 56 pixels" in out
    assert doubt in err if doubt else err == ""


@pytest.mark.parametrize("name", ["gammex", "head", "pelvis"])
def test_info_finds_nothing_wrong_with_the_reference_scans(reference_data, name, capsys):
    assert command("info", reference_data / "scans" / f"{name}.h5") == 0
    assert capsys.readouterr().err == ""


def test_importing_loads_no_heavy_library():
    code = (
        "import sys, jdcbct, jdcbct.report, jdcbct.jobs.export.job, jdcbct.jobs.convert;"
        "print([name for name in ('matplotlib', 'SimpleITK', 'pydicom', 'spekpy') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_info_gives_a_results_scan_and_its_pose_in_the_planning_ct(tmp_path, capsys):
    sin, cos = np.sin(np.deg2rad(7)), np.cos(np.deg2rad(7))
    pose = np.array([[cos, -sin, 0, 10], [sin, cos, 0, -4], [0, 0, 1, 250.0]])
    known = {
        "scan_name": "day3.h5",
        "scan_date": "2026-03-04",
        "registration": Registration(pose, 0.93, "plan"),
    }
    jdcbct.write_result(tmp_path / "red.h5", dataclasses.replace(RESULT, **known))
    assert command("info", tmp_path / "red.h5") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "scan day3.h5 taken 2026-03-04" in text
    assert "plan: isocentre at (10.0, -4.0, 250.0) mm, turned by (0.0, 0.0, 7.0)°" in text
    assert "agreement 0.93" in text


def test_planes_outline_the_undetermined_voxels_along_their_edges():
    grid, determined = jdcbct.Grid(RED.shape, 2.0, (0.0, 100.0, 0.0)), np.ones(RED.shape, bool)
    assert not planes_figure({"after": RED}, grid, determined).legends
    determined[:, :2] = False  # y runs from 86 mm
    figure = planes_figure({"after": RED}, grid, determined)
    axial, coronal, sagittal = (np.reshape(a.collections[0].get_segments(), (-1, 2)) for a in figure.axes[:3])
    assert (set(axial[:, 1]), len(coronal), set(sagittal[:, 0])) == ({90.0}, 0, {90.0})
    assert figure.axes[0].get_ylim() == (114, 86)  # anterior stays up
    assert "not determined" in figure.legends[0].get_texts()[0].get_text()
