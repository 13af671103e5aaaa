"""Exports onto a planning CT, with their masks and structures, read back by other software."""

import dataclasses
import shutil
import subprocess

import h5py
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
from matplotlib.path import Path as Polygon
from scipy import ndimage
from SimpleITK import GetArrayFromImage as values_of

import jdcbct
from jdcbct.data.doubts import Doubt
from jdcbct.data.result import Status
from jdcbct.io.ct.reading import read_ct
from jdcbct.jobs.planning_ct.density import doubts_about_table
from tests.support import planning_cts
from tests.support.planning_cts import HU, ORIGIN, SPACING, TABLE, read, series, volume
from tests.support.ramp_result import GRID, POSE, RESULT, SLOPE, X, Y, posed
from tests.support.spheres import command, refusal

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")
WARNED = dataclasses.replace(
    RESULT, status=Status(True, 2, 0, (Doubt("axis", "C:\\new\n= 2° off" + "é" * 300),))
)


def in_the_scan(image):
    """The x, y and z that each voxel of a SimpleITK image has in the result."""
    place = image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()
    return (
        values_of(SimpleITK.PhysicalPointSource(SimpleITK.sitkVectorFloat64, *place)) - POSE[:, 3]
    ) @ POSE[:, :3]


def assert_is_the_ramp(image):
    places = in_the_scan(image)
    inside, beyond = (np.abs(places) < [17, 15, 7]).all(-1), (np.abs(places) > [30, 25, 18]).any(-1)
    assert inside.sum() > 100
    np.testing.assert_allclose(values_of(image)[inside], 1.2 + places[inside] @ SLOPE, atol=6e-4)
    assert not values_of(image)[beyond].any()


def assert_same_grid(image, other):
    assert image.GetSize() == other.GetSize()
    for index in ((0, 0, 0), (9, 0, 0), (0, 9, 0), (0, 0, 6)):
        assert image.TransformIndexToPhysicalPoint(index) == pytest.approx(
            other.TransformIndexToPhysicalPoint(index), abs=1e-3
        )


@pytest.mark.parametrize("name", ["series", "v.mha", "v.nrrd", "v.nii.gz"])
@pytest.mark.parametrize("kind", ["prone series", "left-handed file"])
def test_it_overlays_the_ct(tmp_path, kind, name):
    if kind == "prone series":
        series(ct := tmp_path / "ct", origin=[44, 151.5, -300], ImageOrientationPatient=[-1, 0, 0, 0, -1, 0])
    else:
        ct = volume(tmp_path / "ct.nii", origin=[-40, 151.5, -300], direction=np.diag([1, -1, 1]))
    jdcbct.export(tmp_path / name, posed(ct), like=ct, values="red")
    image, theirs = read(tmp_path / name), read(ct)
    assert_same_grid(image, SimpleITK.DICOMOrient(theirs) if ct.is_file() and name == "series" else theirs)
    assert_is_the_ramp(image)


def test_a_tilted_gantry(tmp_path):
    theirs = series(
        ct := tmp_path / "ct", origin=[-40, 101, -293], ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28]
    )
    jdcbct.export(tmp_path / "series", posed(ct), like=ct)
    ours, theirs = map(pydicom.dcmread, (tmp_path / "series/CT00005.dcm", theirs[4]))
    assert all(ours[key] == theirs[key] for key in ("ImagePositionPatient", "ImageOrientationPatient"))
    jdcbct.export(tmp_path / "v.nrrd", posed(ct), like=ct)
    assert_is_the_ramp(read(tmp_path / "v.nrrd"))
    with pytest.raises(jdcbct.InputError, match="tilted gantry"):
        jdcbct.export(tmp_path / "v.nii", posed(ct), like=ct)


def test_coarser_voxels_are_means(tmp_path):
    red = np.random.default_rng(0).uniform(0, 2, np.multiply(HU.shape, (5, 3, 4))).astype(np.float32)
    pose = np.c_[np.eye(3), ORIGIN + SPACING * (np.array(HU.shape[::-1]) - 1) / 2]
    result, ct = (
        dataclasses.replace(RESULT, red=red, grid=jdcbct.Grid(red.shape, 1.0), determined=None),
        volume(tmp_path / "ct.mha"),
    )
    jdcbct.export(tmp_path / "v.mha", posed(ct, result, pose), like=ct)
    np.testing.assert_allclose(
        values_of(read(tmp_path / "v.mha")), red.reshape(7, 5, 18, 3, 22, 4).mean((1, 3, 5)), 1e-5
    )


def test_the_fill_and_the_cts_table(files, capsys):
    result = dataclasses.replace(RESULT, red=np.where(RESULT.determined, RESULT.red, np.float32(2.6)))
    jdcbct.write_result("red.h5", posed("ct", result))
    flags = ("export", "red.h5", "--like", "ct", "--fill", "--ct-table", "table.csv")
    assert command(*flags, "-o", "series", "--mask", "m.nii") == command(*flags, "-o", "v.mha") == 0
    told = capsys.readouterr()
    assert "(3.0, 126.0, -286.0) mm, turned by (3.0, -4.0, 12.0)°" in told.out and not told.err
    hu, red, mask = (values_of(read(files / name)) for name in ("series", "v.mha", "m.nii"))
    places = in_the_scan(read(files / "ct"))
    margin = np.minimum(18 - np.hypot(places[..., 0], places[..., 1]), 12 - np.abs(places[..., 2] - 1))
    assert mask[margin < -2].all() and not mask[margin > 2].any()
    np.testing.assert_array_equal(hu[margin < -4], HU[margin < -4])
    np.testing.assert_allclose(red[margin > 4], 1.2 + places[margin > 4] @ SLOPE, atol=1e-5)
    assert red.max() < 1.7  # nothing undetermined leaks in at the seam
    for table in (TABLE, np.loadtxt("series/hu_to_red.csv", delimiter=",", skiprows=1)):
        np.testing.assert_allclose(np.interp(hu, *table.T), red, atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "changes", "code", "words"),
    [
        ((), {}, "cut-body", "--fill takes"),
        (("--fill",), {}, "ct-table", "give its own calibration"),
        (("--fill", "--ct-table", "table.csv"), {"red": RESULT.red * 2}, "ct-table", "denser than the end"),
        (("--fill", "--ct-table", "table.csv"), {"determined": None}, "coverage", "does not record"),
    ],
)
def test_the_exports_own_doubts_travel(files, capsys, flags, changes, code, words):
    jdcbct.write_result("red.h5", posed("ct", dataclasses.replace(RESULT, **changes)))
    assert command("export", "red.h5", "-o", "series", "--like", "ct", *flags) == 0
    image = pydicom.dcmread("series/CT00003.dcm")
    assert words in capsys.readouterr().err and words in image.ImageComments
    assert image.SeriesDescription.startswith("WARNING ") and image.DerivationDescription.endswith(code)


def test_every_printed_warning_is_counted_and_recorded(files, capsys):
    series(files / "flawed", FrameOfReferenceUID="1.2.03")
    jdcbct.write_result(
        "red.h5", posed("flawed", dataclasses.replace(RESULT, red=RESULT.red * 80, scan_date="x"))
    )
    with h5py.File("red.h5", "r+") as file:
        file.attrs["settings"] = "{ }"
    (files / "flawed/empty").touch()
    (files / "mass.csv").write_text("HU,mass density\n-1000,0\n0,1\n1400,1.92")
    flags = ("--like", "flawed", "--ct-table", "mass.csv", "--structure", "RS.dcm", "--mask", "m.nrrd")
    assert command("export", "red.h5", "-o", "series", *flags) == 0
    told = capsys.readouterr()
    printed = [line.removeprefix("warning: ") for line in told.err.splitlines()]
    last_line = told.out.splitlines()[-1]
    codes = ["damage", "ct-table", "ct", "ignored", "ct", "cut-body", "ct-table", "export"]
    assert len(printed) == len(codes) and last_line.endswith(f"warnings: {', '.join(codes)}")

    image = pydicom.dcmread("series/CT00001.dcm")
    trust, _, *recorded = image.ImageComments.split("\r\n")
    assert sorted(line.partition("): ")[2] for line in recorded) == sorted(printed)
    assert trust == last_line == read(files / "m.nrrd").GetMetaData("Trust")
    assert image.DerivationDescription.endswith(last_line)
    assert pydicom.dcmread("RS.dcm").StructureSetDescription.startswith(last_line)


def test_a_tiff_records_that_it_cannot_state_a_turn(files, capsys):
    jdcbct.write_result("red.h5", dataclasses.replace(RESULT, user_frame=POSE))
    assert command("export", "red.h5", "-o", "v.tif", "--mask", "m.tif") == 0
    told = capsys.readouterr()
    assert told.err.count("warning:") == 1 and told.out.endswith("warnings: export\n")
    with tifffile.TiffFile("v.tif") as stack:
        assert "warning (export): TIFF cannot state" in stack.imagej_metadata["Info"]


def test_a_cts_doubts_travel_once_whether_or_not_the_result_has_them(files):
    ct = dataclasses.replace(read_ct("ct"), doubts=(Doubt("ct", "a slice may be missing"),))
    made_with_it = dataclasses.replace(
        RESULT, status=Status(True, 2, 0, (*ct.doubts, *doubts_about_table(ct)))
    )
    for result in (RESULT, made_with_it):
        with pytest.warns(jdcbct.DataWarning) as raised:
            jdcbct.export("v.mha", posed("ct", result), like=ct, fill=True)
        assert sorted(warning.message.code for warning in raised) == ["ct", "ct-table"]
        assert read(files / "v.mha").GetMetaData("Trust").endswith("warnings: ct, ct-table")


def test_the_doubts_about_a_table_that_is_replaced_do_not_travel(files):
    (files / "mass.csv").write_text("HU,mass density\n-1000,0\n0,1\n1400,1.92")
    ct = read_ct("ct", "mass.csv")
    jdcbct.export("kept.mha", posed("ct"), like=ct, fill=True)
    jdcbct.export("replaced.mha", posed("ct"), like=ct, fill=True, ct_table="table.csv")
    assert b"mass density" in (files / "kept.mha").read_bytes()
    assert b"mass density" not in (files / "replaced.mha").read_bytes()


def test_a_pose_in_another_ct_is_not_used(tmp_path):
    texture = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(30, 30, 30)), 1.5)
    body = np.linalg.norm(np.indices(texture.shape) - 14.5, axis=0) < 13
    red = np.float32(body * (1.2 + 3 * texture))
    result = dataclasses.replace(RESULT, red=red, grid=jdcbct.Grid(red.shape, 4.0), determined=None)
    result = posed(volume(tmp_path / "other.mha"), result)
    ct = volume(tmp_path / "ct.mha", np.pad(1000 * red - 1000, [(1, 4), (3, 0), (2, 2)], "edge"), [4.0] * 3)
    jdcbct.export(tmp_path / "v.mha", result, like=ct)
    assert np.abs(values_of(read(tmp_path / "v.mha"))[1:-4, 3:, 2:-2] - red).mean() < 0.01


def test_a_result_that_was_registered_feet_first_is_exported_so(files, capsys):
    pose = np.c_[POSE[:, :3] @ np.diag([-1, 1, -1]), POSE[:, 3]]
    jdcbct.write_result("red.h5", posed(volume("ct.mha"), pose=pose))
    assert command("export", "red.h5", "-o", "own", "--values", "red") == 0
    assert command("export", "red.h5", "-o", "like", "--like", "ct.mha") == 0
    assert "turned by (3.0, -4.0, 12.0)° about x, y and z from FFS" in capsys.readouterr().out
    assert {pydicom.dcmread(f"{name}/CT00001.dcm").PatientPosition for name in ("own", "like")} == {"FFS"}
    np.testing.assert_allclose(values_of(read(files / "own")), RESULT.red[::-1, :, ::-1], atol=1e-3)


SLOPPY = {
    "PatientBirthDate": "1950.01.02", "PatientSex": "female", "StudyTime": "10:15:00", "StudyID": "x" * 20,
    "AccessionNumber": "a\\b", "ReferringPhysicianName": "a^b^c^d^e^f", "PatientAge": "76",
}  # fmt: skip


@pytest.mark.parametrize("changes", [{}, SLOPPY], ids=["sound", "sloppy"])
def test_dicom3tools_find_no_error(tmp_path, changes):
    if not shutil.which("dciodvfy"):
        pytest.skip("dicom3tools is not installed")
    theirs = series(ct := tmp_path / "ct", **changes)
    ours = [tmp_path / "series/RS.dcm", tmp_path / "series/CT00004.dcm", tmp_path / "spr/CT00001.dcm"]
    jdcbct.export(tmp_path / "series", posed(ct, WARNED), like=ct, structure=ours[0])
    jdcbct.export(tmp_path / "spr", posed(ct), like=ct, values="spr")
    for words in [*(["dciodvfy", file] for file in ours), ["dcentvfy", *ours, *([] if changes else theirs)]]:
        said = subprocess.run(words, capture_output=True, text=True, errors="replace")
        assert "Error" not in said.stderr + said.stdout and not said.returncode
    for file in map(pydicom.dcmread, ours):
        for key in (
            "PatientName",
            "PatientID",
            "PatientBirthDate",
            "PatientSex",
            "StudyTime",
            "StudyInstanceUID",
            "FrameOfReferenceUID",
        ):
            assert file[key].value == planning_cts.HEADER[key]


def test_a_flawed_uid_still_ties_the_series_to_the_ct(tmp_path):
    series(ct := tmp_path / "ct", FrameOfReferenceUID="1.2.03", PatientPosition="FFS")
    with pytest.warns(jdcbct.DataWarning, match="FrameOfReferenceUID is not valid"):
        jdcbct.export(tmp_path / "series", posed(ct), like=ct, patient_id="P 7")
    written = (tmp_path / "series/CT00001.dcm").read_bytes()
    assert b"1.2.03" in written and b"FFS" in written


@pytest.mark.parametrize("share", [0.0, 0.65, 1.0])
def test_the_structure_is_the_mask(tmp_path, share):
    unseen = np.random.default_rng(3).random(GRID.shape) < share
    if share:
        unseen[0] = np.maximum(np.abs(X + 2), np.abs(Y))[0] // 4 % 2 == 0  # islands in holes in islands
    result = dataclasses.replace(RESULT, determined=~unseen)
    jdcbct.export(
        tmp_path / "s", result, structure=tmp_path / "RS.dcm", mask=tmp_path / "m.mha", patient_position="HFP"
    )
    image, structures = read(tmp_path / "s"), pydicom.dcmread(tmp_path / "RS.dcm")
    slices = [pydicom.dcmread(path).SOPInstanceUID for path in sorted(tmp_path.glob("s/*.dcm"))]
    painted, pixels = np.zeros(GRID.shape, int), np.argwhere(unseen[0] | True)[:, ::-1]
    for contour in structures.ROIContourSequence[0].get("ContourSequence", ()):
        points = (np.reshape(contour.ContourData, (-1, 3)) - image.GetOrigin()) / image.GetSpacing()
        index = slices.index(contour.ContourImageSequence[0].ReferencedSOPInstanceUID)
        assert (points[:, 2] == index).all()
        painted[index] += Polygon(points[:, :2]).contains_points(pixels).reshape(GRID.shape[1:])
    np.testing.assert_array_equal(painted, unseen[:, ::-1, ::-1])
    np.testing.assert_array_equal(values_of(read(tmp_path / "m.mha")), painted)


def header(folder, result=RESULT, **options):
    jdcbct.export(folder, result, **options)
    return pydicom.dcmread(folder / "CT00001.dcm")


def test_fractions_can_be_told_apart(tmp_path):
    dates = ["2026-03-14", "2026-03-14T09:30:05", "2026-03-15T08:00:00+01:00", ""]
    day, timed, later, undated = images = [
        header(tmp_path / str(n), dataclasses.replace(RESULT, scan_date=date)) for n, date in enumerate(dates)
    ]
    assert len({i.SeriesNumber for i in images}) == 4 and timed.SeriesNumber < later.SeriesNumber
    assert timed.SeriesDescription == "2026-03-14 09:30 fraction 3.h5 jdcbct HU 70keV"
    assert (timed.AcquisitionDate, timed.SeriesTime, later.ContentDate) == ("20260314", "093005", "20260315")
    assert "AcquisitionTime" not in day and not any(f"{k}Date" in undated for k in ("Acquisition", "Series"))
    long = header(tmp_path / "long", dataclasses.replace(WARNED, scan_name="é\\\n" * 40 + "30"))
    assert (
        long.SeriesDescription.endswith("30 jdcbct HU 70keV") and len(long.SeriesDescription.encode()) <= 64
    )
    given = header(tmp_path / "given", WARNED, series_number=7, series_description="week 2")
    assert (given.SeriesNumber, given.SeriesDescription) == (7, "WARNING week 2")


def test_research_formats_hold_the_warnings_and_no_patient(files):
    for name in ("v.mha", "v.nrrd", "v.nii", "v.tif"):
        jdcbct.export(name, posed("ct", WARNED), like="ct", mask=f"m{name}")
        written = (files / name).read_bytes()
        assert not any(word in written for word in (b"ller^Zo", b"P 7", b"fraction 3"))
        np.testing.assert_array_equal(values_of(read(files / f"m{name}")), values_of(read(files / "mv.mha")))
    for name in ("v.mha", "v.nrrd"):
        assert read(files / name).GetMetaData("Doubt1").startswith("warning (axis): C:\\new = 2° off")
        assert "--fill" in read(files / name).GetMetaData("Doubt2")
    assert read(files / "v.nii").GetMetaData("descrip").endswith("warnings: axis, cut-body")
    assert "2° off".encode() in (files / "v.nii").read_bytes()
    assert_is_the_ramp(read(files / "v.nii"))
    with tifffile.TiffFile("v.tif") as stack:
        assert "2° off" in stack.imagej_metadata["Info"]


@pytest.mark.parametrize("flags", [("--values", "spr", "--energy", 150), ("--proton-energy", 150)])
def test_stopping_power(files, flags):
    red = np.resize(np.float32([0, 1, jdcbct.material("bone").red]), GRID.shape)
    jdcbct.write_result("red.h5", dataclasses.replace(RESULT, red=red))
    assert command("export", "red.h5", "-o", "series", *flags) == 0
    # Bethe's formula at 150 MeV, for mean excitation energies of 112 eV in bone and 75 eV in water.
    bone = red[0, 0, 2] * (np.log(352_900 / 112) - 0.2567) / (np.log(352_900 / 75) - 0.2567)
    assert values_of(read(files / "series"))[0, 0, :3] == pytest.approx([0, 1, bone], abs=4e-3)
    image = pydicom.dcmread("series/CT00001.dcm")
    assert image.RescaleType == "SPR" and "stopping power ratio at 150 MeV" in image.DerivationDescription


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("s --like ct --patient-id other", "is not the CT's"),
        ("s --like ct --frame-of-reference 1.2.3", "is not the CT's"),
        ("s --like ct --series-number 2", "CT's own series number"),
        ("s --series-number 0", "whole number from 1"),
        ("s --series-description a\\b", "backslash"),
        ("s --like absent", "no such file"),
        ("s --fill", "--like"),
        ("s --ct-table table.csv --energy 60", "leave one out"),
        ("s --values hu --proton-energy 100", "only with spr"),
        ("s --values spr --energy 70 --proton-energy 100", "give one"),
        ("s --proton-energy 1e5", "MeV"),
        ("s --structure s/CT00001.dcm", "slice's"),
        ("s --like ct --structure ct/RS.dcm", "an input"),
        ("s --mask m", "--structure"),
        ("s --mask absent/m.mha", "does not exist"),
        ("v.mha --mask v.mha", "two outputs"),
        ("v.mha --structure RS.dcm", "only a DICOM"),
        ("ct.mha --like ct.mha", "also an input"),
        ("s --like tilted --structure RS.dcm --mask m.nii", "tilted gantry"),  # the last write fails
    ],
)
def test_refusals_leave_nothing(files, capsys, words, cause):
    volume("ct.mha")
    (files / "ct/RS.dcm").write_bytes(
        series(files / "rs", HU[:1], SOPClassUID=pydicom.uid.RTPlanStorage)[0].read_bytes()
    )
    if "tilted" in words:
        series(files / "tilted", ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
        jdcbct.write_result("red.h5", posed("tilted"))
    assert cause in refusal(capsys, files, "export", "red.h5", "-o", *words.split())


def test_contours_have_the_very_z_of_their_slices(tmp_path):
    grid = jdcbct.Grid(GRID.shape, 64 / 27, (1 / 3, 0.0, 0.0))
    jdcbct.export(tmp_path / "s", dataclasses.replace(RESULT, grid=grid), structure=tmp_path / "RS.dcm")
    slices = map(pydicom.dcmread, (tmp_path / "s").glob("CT*"))
    z_mm = {image.SOPInstanceUID: float(image.ImagePositionPatient[2]) for image in slices}
    contours = pydicom.dcmread(tmp_path / "RS.dcm").ROIContourSequence[0].ContourSequence
    drawn = {c.ContourImageSequence[0].ReferencedSOPInstanceUID: set(c.ContourData[2::3]) for c in contours}
    assert {uid: {float(z) for z in zs} for uid, zs in drawn.items()} == {uid: {z} for uid, z in z_mm.items()}
