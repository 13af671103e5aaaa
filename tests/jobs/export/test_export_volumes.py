"""Exports, read back by SimpleITK, pydicom and Pillow."""

import dataclasses
import signal

import numpy as np
import pydicom
import pytest
import SimpleITK
import xraylib
from PIL import Image

import jdcbct
from jdcbct.data.doubts import Doubt
from jdcbct.data.result import History, Status
from tests.support.spheres import command, refusal

GRID = jdcbct.Grid((6, 9, 12), (3.0, 1.5, 2.0), (10.0, -20.0, 5.5))
MARKER_XYZ = (5.5 + (9 - 5.5) * 2.0, -20 + (2 - 4) * 1.5, 10 + (4 - 2.5) * 3.0)
RED = np.random.default_rng(0).uniform(0, 1.5, GRID.shape).astype(np.float32)
RED[4, 2, 9], RED[0, 0, :3] = 3.0, (0, 1, jdcbct.material("bone").red)
RESULT = jdcbct.Result(RED, GRID, History(*np.ones((3, 2))), Status(True, 2))


@pytest.fixture
def result(tmp_path):
    jdcbct.write_result(tmp_path / "red.h5", RESULT)
    return tmp_path / "red.h5"


def exported(result, name, *flags):
    path = result.parent / name
    assert command("export", result, "-o", path, *flags) == 0
    series = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames
    return SimpleITK.ReadImage(series(str(path)) if path.is_dir() else path)


def marker(image):
    values = SimpleITK.GetArrayFromImage(image)
    return image.TransformIndexToPhysicalPoint(
        [int(i) for i in np.unravel_index(values.argmax(), values.shape)[::-1]]
    )


@pytest.mark.parametrize("name", ["v.mha", "v 100%.nii.gz", "v.nii", "v.nrrd", "series"])
def test_marker_is_at_its_lps_position(result, name):
    image = exported(result, name)
    assert marker(image) == pytest.approx(MARKER_XYZ, abs=1e-4)
    assert image.GetSpacing() == pytest.approx(GRID.voxel_size[::-1])
    if name != "series":
        np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(image), RED)


@pytest.mark.parametrize("position", ["HFS", "HFP", "FFS", "FFP", "HFDR", "HFDL", "FFDR", "FFDL"])
def test_patient_positions(result, position):
    head, down = np.array([0, 0, 1 if position[0] == "H" else -1]), np.array([0, 1, 0])
    if position[2] in "SP":
        back = down if position[2] == "S" else -down
        left = np.cross(back, head)
    else:
        left = down if position[3] == "L" else -down
        back = np.cross(head, left)
    image = exported(result, "series", "--patient-position", position)
    assert marker(image) == pytest.approx(np.dot([left, back, head], MARKER_XYZ), abs=1e-4)


def test_tiff_keeps_values_and_spacing(result):
    assert command("export", result, "-o", result.parent / "v.tif") == 0
    with Image.open(result.parent / "v.tif") as stack:
        assert (float(stack.tag_v2[282]), float(stack.tag_v2[283])) == pytest.approx((1 / 2.0, 1 / 1.5))
        assert "spacing=3.0" in stack.tag_v2[270]
        stack.seek(4)
        np.testing.assert_array_equal(stack, RED[4])


@pytest.mark.parametrize("energy", [30.0, 100.0])
def test_hu_of_vacuum_water_and_bone(result, energy):
    bone = jdcbct.material("bone")
    mu = bone.density * sum(share * xraylib.CS_Total(z, energy) for z, share in bone.composition)
    hu = SimpleITK.GetArrayFromImage(exported(result, "v.mha", "--energy", energy))
    np.testing.assert_allclose(
        hu[0, 0, :3], [-1000, 0, 1000 * (mu / xraylib.CS_Total_CP("H2O", energy) - 1)], 1e-3, 0.01
    )
    assert (np.diff(hu.ravel()[np.argsort(RED.ravel())]) >= 0).all()


def test_dicom_identity_and_table(result):
    flags = ("--patient-id", "P 7", "--patient-name", "Müller^Zoë", "--frame-of-reference", "1.2.3.4")
    hu = SimpleITK.GetArrayFromImage(exported(result, "series", *flags))
    table = np.loadtxt(result.parent / "series/hu_to_red.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(np.interp(hu, *table.T), RED, atol=1e-3)
    slices = [pydicom.dcmread(path) for path in (result.parent / "series").glob("*.dcm")]
    assert len({s.SOPInstanceUID for s in slices}) == 6
    assert {
        (s.PatientID, str(s.PatientName), s.FrameOfReferenceUID, s.ImageType[0], s.PatientPosition)
        for s in slices
    } == {("P 7", "Müller^Zoë", "1.2.3.4", "DERIVED", "HFS")}
    np.testing.assert_allclose(
        SimpleITK.GetArrayFromImage(exported(result, "red", "--values", "red")), RED, atol=6e-4
    )


def test_the_fullest_name_and_a_uuid_are_accepted(tmp_path):
    name, study = "Yamada^Tarou^M^Dr^Jr=山田^太郎=やまだ^たろう", f"2.25.{2**128 - 1}"
    jdcbct.export(
        tmp_path / "series", RESULT, patient_name=name, study_uid=study, frame_of_reference="1.39.0"
    )
    image = pydicom.dcmread(tmp_path / "series/CT00001.dcm")
    assert (image.PatientName, image.StudyInstanceUID) == (name, study)


@pytest.mark.parametrize("name", ["v.mha", "series"])
def test_an_export_says_how_far_to_trust_it(result, capsys, name):
    warned, skipped = Doubt("axis", "the axis is\x1b\n2° off"), Doubt("spectrum", "no open beam")
    status = Status(True, 2, 0, (warned,), False, (skipped,))
    jdcbct.write_result(result, dataclasses.replace(RESULT, status=status))
    exported(result, name)
    told = capsys.readouterr()
    assert status.trust() in told.out and "warning: the reconstruction warned: the axis" in told.err
    for image in map(pydicom.dcmread, result.parent.glob("series/*.dcm")):
        assert image.DerivationDescription.endswith(status.trust())
        assert image.ImageComments.split("\r\n") == [
            "scanner not commissioned; warnings: axis; could not check: spectrum",
            "warning (axis): the axis is  2° off",
            "not checked (spectrum): no open beam",
        ]


def test_long_doubts_are_cut_to_what_dicom_holds(tmp_path):
    status = Status(True, 2, 0, (), True, (Doubt("é" * 600, "é" * 6000),))
    jdcbct.export(tmp_path / "series", dataclasses.replace(RESULT, status=status))
    image = pydicom.dcmread(tmp_path / "series/CT00006.dcm")
    for text, limit in ((image.DerivationDescription, 1024), (image.ImageComments, 10240)):
        assert limit - 2 <= len(text.encode()) <= limit and text.endswith("é...")


@pytest.mark.parametrize("name", ["v.mha", "v.nrrd", "v.nii", "v.nii.gz", "v.tif", "series"])
def test_a_write_that_is_cut_short_leaves_nothing(result, capsys, name):
    resource = pytest.importorskip("resource")
    whole, folder = result.parent / name, result.parent / "full"
    folder.mkdir()
    assert command("export", result, "-o", whole) == 0
    # The lengths of a series' random UIDs vary.
    size = (whole / "CT00001.dcm").stat().st_size - 20 if whole.is_dir() else whole.stat().st_size
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        for room in (size // 2, size - 1):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            told = refusal(capsys, folder, "export", result, "-o", folder / name)
            assert "too large" in told and "Traceback" not in told
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_the_solvers_warnings_and_clipping_are_told(result, capsys):
    status = Status(True, 2, 0, (Doubt("axis", "the axis is misplaced"),))
    jdcbct.write_result(result, dataclasses.replace(RESULT, red=RED * 20, status=status))
    assert SimpleITK.GetArrayFromImage(exported(result, "series")).max() == 32767
    told = capsys.readouterr().err
    assert "misplaced" in told and "clipped" in told


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("red.h5", (), "also an input"),
        (".", (), "not an empty folder"),
        ("absent/v.mha", (), "does not exist"),
        ("v.png", (), "cannot tell the format"),
        ("v.mha", ("--energy", 0.07), "keV"),
        ("v.mha", ("--patient-id", "a"), "only a DICOM"),
        ("series", ("--patient-id", "a\\b"), "backslash"),
        ("series", ("--frame-of-reference", "abc"), "DICOM UID"),
        *(
            ("series", ("--study-uid", uid), "DICOM UID")
            for uid in ("9.9", "1.40.1", "1", "1.02", "1..2", "1.2.", "1.٢", "0.0", "", "1.2.840.10008.1.2")
        ),
        ("series", ("--study-uid", "1.2." + "3" * 61), "DICOM UID"),
        ("series", ("--study-uid", "1.2.3", "--frame-of-reference", "1.2.3"), "are the same"),
        ("series", ("--patient-name", "a^b^c^d^e^f"), "too many parts"),
        ("series", ("--patient-name", "a=b=c=d"), "too many parts"),
    ],
)
def test_refusals(result, capsys, name, flags, cause):
    assert cause in refusal(capsys, result.parent, "export", result, "-o", result.parent / name, *flags)
