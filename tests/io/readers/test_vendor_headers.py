"""Nikon's offsets and lists of angles, and header values that a flag stands in for."""

import re

import numpy as np
import pytest

from jdcbct import DataWarning, InputError
from jdcbct.io.readers.nikon import read_nikon_header
from jdcbct.io.readers.settings import settings_of
from jdcbct.io.readers.skyscan import read_skyscan_header
from tests.jobs.convert.test_vendors import NIKON, SKYSCAN

pytestmark = pytest.mark.filterwarnings("error::jdcbct.DataWarning")

STEPS = 6.0 * np.arange(60)


def changed(text, values):
    for key, value in values.items():
        text = re.sub(rf"(?m)^{re.escape(key)}=.*\n", "", text)
        if value is not None:
            text = re.sub(r"\[(XTekCT|Acquisition)\]\n", rf"\g<0>{key}={value}\n", text)
    return text


def nikon(folder, settings=None, **values):
    (folder / "part.xtekct").write_text(changed(NIKON, values))
    return read_nikon_header(folder / "part.xtekct", settings_of(settings or {}))


def write_ang(folder, angles):
    rows = "".join(f"{n}:\t{angle:07.3f}\n" for n, angle in enumerate(angles, 1))
    (folder / "part.ang").write_text("Proj\tAngle(deg)\n" + rows)
    return folder / "part.ang"


def test_the_object_offset_moves_the_axis_and_the_detector_offsets_the_panel(tmp_path):
    stated = nikon(tmp_path, DetectorOffsetX=1.5, DetectorOffsetY=-2).stated
    assert (stated.source_offset_mm, stated.detector_offset_mm) == ((0, 4), (-2, 2.5))
    stated = nikon(tmp_path, ObjectOffsetX=None, CentreOfRotationTop=6, CentreOfRotationBottom=6).stated
    assert stated.source_offset_mm == stated.detector_offset_mm == (0, 4)
    assert nikon(tmp_path, {"detector_offset_mm": (0, 6)}).stated.source_offset_mm is None


def test_a_list_of_other_angles_goes_before_the_header(tmp_path):
    path = write_ang(tmp_path, golden := np.arange(60) * 137.508 % 360)
    with pytest.warns(DataWarning, match="angles are those of .*part.ang"):
        np.testing.assert_allclose(nikon(tmp_path, InitialAngle=0).stated.angles_deg, golden - 180)
    named = nikon(tmp_path, {"angles": path}, InitialAngle=0, AngularStep=None)
    np.testing.assert_allclose(named.stated.angles_deg, golden - 180)


@pytest.mark.parametrize("start", [0, 30])
def test_a_list_that_agrees_adds_only_its_detail(tmp_path, start):
    stage = STEPS + 0.1 * (np.arange(60) % 2)
    rows = "".join(f"{n}\t{start + angle:.3f}\t{n / 2}\n" for n, angle in enumerate(stage, 1))
    head = "Projs\tFrames\tExposure(ms)\n60\t1\t500\nProj\tAngle(deg)\tTime(s)\n"
    (tmp_path / "_ctdata.txt").write_text(head + rows)
    np.testing.assert_allclose(nikon(tmp_path, InitialAngle=30).stated.angles_deg, stage - 150)


@pytest.mark.parametrize(
    ("angles", "cause"), [((180 - STEPS) % 360, "counts against"), (STEPS[:50], "not used")]
)
def test_a_list_that_runs_backwards_or_is_short_leaves_the_headers_angles(tmp_path, angles, cause):
    write_ang(tmp_path, angles)
    with pytest.warns(DataWarning, match=cause):
        np.testing.assert_allclose(nikon(tmp_path).stated.angles_deg, STEPS)


def test_a_name_that_looks_like_a_comment(tmp_path):
    assert nikon(tmp_path, Name="part #2").prefix == "part_"
    (tmp_path / "part #2_0001.tif").touch()
    assert nikon(tmp_path, Name="part #2").prefix == "part #2_"


@pytest.mark.parametrize(
    ("key", "bad", "settings"),
    [
        ("WhiteLevel", 0, {"flat": "flat.tif"}),
        ("WhiteLevel", None, {"open_beam": 1.0}),
        ("SrcToObject", None, {"source_to_axis_mm": 200.0}),
        ("DetectorPixelSizeX", 0, {"pixel_size_mm": (2.0, 2.0)}),
        ("AngularStep", None, {"angle_step_deg": 6.0}),
        ("XraykV", 0, {"kvp": 90.0}),
        ("Filter_ThicknessMM", "?", {"spectrum": "s.txt"}),
        ("ObjectRoll", "NaN", {"tilt_deg": 0.0}),
        ("Camera to Source (mm)", 0, {"source_to_detector_mm": 300.0}),
        ("Image Pixel Size (um)", None, {"pixel_size_mm": (2.0, 2.0)}),
        ("Rotation Direction", "?", {"angle_range_deg": 360.0}),
        ("Source Voltage (kV)", 0, {"spectrum": "s.txt"}),
    ],
)
def test_a_flag_stands_in_for_a_bad_or_missing_value(tmp_path, key, bad, settings):
    text, read = (SKYSCAN, read_skyscan_header) if " " in key else (NIKON, read_nikon_header)
    (path := tmp_path / "header").write_text(changed(text, {key: bad}))
    with pytest.raises(InputError, match=re.escape(key) + ".*or give --"):
        read(path)
    assert read(path, settings_of(settings)).views == 60
