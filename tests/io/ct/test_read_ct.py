"""Planning CTs and their tables, as clinics save them."""

import shutil

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK
from pydicom import uid

from jdcbct import DataWarning, InputError, material
from jdcbct.io.ct.reading import read_ct
from jdcbct.io.ct.table import read_ct_table
from jdcbct.physics.hounsfield import red_of
from tests.support.planning_cts import HEADER, HU, ORIGIN, SPACING, TABLE, dataset, read, series, volume

pytestmark = pytest.mark.filterwarnings("error::jdcbct.DataWarning")
PLACE = np.column_stack([np.diag(SPACING), ORIGIN])


def assert_is_the_ct(path):
    ct = read_ct(path)
    np.testing.assert_array_equal(ct.hu, HU)
    np.testing.assert_allclose(ct.to_patient, PLACE, atol=1e-4)
    return ct


def at(*z_mm):
    return lambda k: {"ImagePositionPatient": [*ORIGIN[:2], z_mm[k]]}


def test_a_clinics_folder(tmp_path):
    folder = tmp_path / "Zoë 山田/DICOM/1"
    paths = series(folder, each=lambda k: {"RescaleSlope": 1 + k % 2, "RescaleIntercept": -1024 + 2 * k})
    for kind in (uid.RTStructureSetStorage, uid.RTPlanStorage, uid.RTDoseStorage):
        series(folder / "other", HU[:1], SOPClassUID=kind)[0].rename(folder / f"{kind}.dcm")
    series(folder / "other", HU[:1], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])[0].rename(
        folder / "scout"
    )
    series(folder / "other", HU[:1], ImageOrientationPatient=[1, 0, 0, 0, 0, -1])[0].rename(folder / "guide")
    series(folder / ".old", SeriesInstanceUID="2.25.9")
    shutil.copy(paths[2], folder / "copy of a slice")
    for name in ("._IM0.dcm", "notes.txt", "../../DICOMDIR"):
        (folder / name).write_text("not an image")
    for path in (folder, paths[3], folder.parents[1], folder.parents[1] / "DICOMDIR"):
        ct = assert_is_the_ct(path)
    assert ct.position == "HFS" and [h.InstanceNumber for h in ct.headers] == list(range(1, 8))


def test_several_series_are_listed_and_one_file_chooses(tmp_path):
    first = series(tmp_path)
    for path in series(tmp_path / "b", HU[:4], SeriesInstanceUID="2.25.9", SeriesDescription="4D\x1b[2J"):
        path.rename(tmp_path / f"b{path.name}")
    with pytest.raises(InputError, match=r"2 CT series; name one file.*7 slices.*4D\\x1b.*4 slices"):
        read_ct(tmp_path)
    assert_is_the_ct(first[1])
    assert len(read_ct(tmp_path / "bIM0").hu) == 4


@pytest.mark.parametrize("axes", [(-1, 0, 0, 0, -1, 0), (-1, 0, 0, 0, 1, 0), (0, 1, 0, -1, 0, 0)])
def test_prone_feet_first_and_descending_as_simpleitk_reads_them(tmp_path, axes):
    series(
        tmp_path / "ct", each=at(*range(35, 0, -5)), ImageOrientationPatient=list(axes), PatientPosition="FFP"
    )
    ct, image = read_ct(tmp_path / "ct"), read(tmp_path / "ct")
    np.testing.assert_array_equal(ct.hu, SimpleITK.GetArrayFromImage(image))
    assert ct.to_patient @ [3, 5, 2, 1] == pytest.approx(image.TransformIndexToPhysicalPoint((3, 5, 2)))
    for order in ("LPS", "RAS", "ASL"):
        SimpleITK.WriteImage(SimpleITK.DICOMOrient(image, order), tmp_path / "ct.nii.gz")
        assert read_ct(tmp_path / "ct.nii.gz").fingerprint() == ct.fingerprint()
    assert read_ct(volume(tmp_path / "moved.mha")).fingerprint() != ct.fingerprint()


def test_a_tilted_gantry_shears_the_grid(tmp_path):
    series(tmp_path, ImageOrientationPatient=[1, 0, 0, 0, 0.96, -0.28])
    assert read_ct(tmp_path).to_patient @ [1, 10, 2, 1] - ORIGIN == pytest.approx([4, 28.8, 10 - 8.4])


def test_several_thicknesses_are_interpolated(tmp_path):
    z_mm = np.array([0, 6, 12, 15, 18, 21, 27])
    ramp = np.where(HU > -1000, 10 * z_mm[:, None, None], HU)
    series(tmp_path, ramp, lambda k: at(*z_mm)(k) | {"SliceThickness": 3 if 2 < k < 6 else 6})
    with pytest.warns(DataWarning, match="from 3 to 6 mm"):
        ct = read_ct(tmp_path)
    assert ct.hu[:, 9, 9].tolist() == list(range(0, 271, 30)) and ct.to_patient[2, 2] == 3


@pytest.mark.parametrize(("fill", "declared"), [(-3024, None), (-2000, None), (31000, 32024)])
def test_padding_is_air(tmp_path, fill, declared):
    hu = HU.copy()
    hu[:, 0] = fill
    series(tmp_path, hu, finish=lambda image: declared and image.add_new("PixelPaddingValue", "SS", declared))
    np.testing.assert_array_equal(read_ct(tmp_path).hu, np.where(hu == fill, -1024, hu))


def test_a_padding_value_of_water_makes_no_holes(tmp_path):
    series(tmp_path, RescaleIntercept=0, finish=lambda image: image.add_new("PixelPaddingValue", "SS", 0))
    assert (assert_is_the_ct(tmp_path).hu == 0).any()


def jpeg(image):
    stream = imagecodecs.jpeg8_encode(image.pixel_array.view(np.uint16), lossless=True, bitspersample=16)
    image.PixelData = pydicom.encaps.encapsulate([bytes(stream)])
    image["PixelData"].VR, image.file_meta.TransferSyntaxUID = "OB", uid.JPEGLosslessSV1


def deflated(image):
    image.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian


@pytest.mark.parametrize("finish", [jpeg, deflated, lambda image: image.compress(uid.RLELossless)])
def test_compressed(tmp_path, finish):
    series(tmp_path, finish=finish)
    assert_is_the_ct(tmp_path)


def test_files_with_no_preamble(tmp_path):
    for path in series(tmp_path):
        pydicom.Dataset(dict(pydicom.dcmread(path).items())).save_as(path, implicit_vr=True)
        assert b"DICM" not in path.read_bytes()
    assert_is_the_ct(tmp_path)


def test_enhanced_multi_frame(tmp_path):
    image = dataset(**HEADER | {"SOPClassUID": uid.EnhancedCTImageStorage, "SOPInstanceUID": "2.25.5"})
    image.set_pixel_data(HU[::-1] + np.int16(1000), "MONOCHROME2", 16)
    image.SharedFunctionalGroupsSequence = [
        dataset(
            PixelMeasuresSequence=[dataset(PixelSpacing=[3, 4])],
            PixelValueTransformationSequence=[dataset(RescaleSlope=1, RescaleIntercept=-1000)],
        )
    ]
    place = at(*range(-270, -301, -5))
    image.PerFrameFunctionalGroupsSequence = [
        dataset(PlanePositionSequence=[dataset(**place(k))]) for k in range(7)
    ]
    image.save_as(tmp_path / "ct", enforce_file_format=True)
    assert_is_the_ct(tmp_path)
    assert_is_the_ct(tmp_path / "ct")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"each": at(0, 5, 10, 20, 25, 30, 35), "SliceThickness": 5}, "missing in the 10 mm"),
        ({"each": at(0, 5, 10, 10, 15, 20, 25)}, "at one place"),
        ({"each": lambda k: {"PixelSpacing": [3, 4 + (k == 2)]}}, "differ in pixel size"),
        ({"each": lambda k: {"ImagePositionPatient": [2.0 * (k == 2), 0, k]}}, "one line"),
        ({"ImagePositionPatient": None}, "no valid ImagePositionPatient"),
        ({"RescaleType": "EDW"}, "not HU"),
        ({"hu": HU + 1024}, "subtract the offset"),
        ({"SOPClassUID": uid.MRImageStorage}, "found no CT"),
    ],
)
def test_faulty_series(tmp_path, changes, cause):
    series(tmp_path, **changes)
    with pytest.raises(InputError, match=cause):
        read_ct(tmp_path)


@pytest.mark.parametrize("kept", [150, 180, 400, 700, -10])
def test_a_truncated_last_slice(tmp_path, kept):
    last = series(tmp_path)[-1]
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{last.name} is truncated"):
        read_ct(tmp_path)


def test_an_empty_file_may_have_been_a_slice(tmp_path):
    series(tmp_path)[0].write_bytes(b"")
    with pytest.warns(DataWarning, match="IM0 is empty"):
        read_ct(tmp_path)


def test_a_ct_keeps_each_warning_of_its_reading(tmp_path):
    series(tmp_path / "ct", each=at(0, 6, 12, 15, 18, 21, 27), SliceThickness=6)
    (tmp_path / "ct/empty").touch()
    (tmp_path / "table.csv").write_text("HU,mass density\n-1000,0\n0,1\n1400,1.92")
    with pytest.warns(DataWarning) as raised:
        ct = read_ct(tmp_path / "ct", tmp_path / "table.csv")
    assert [doubt.message for doubt in ct.doubts] == [str(warning.message) for warning in raised]
    assert [doubt.code for doubt in ct.doubts] == ["ct-table", "ct", "ct"]
    assert read_ct(volume(tmp_path / "sound.mha"), TABLE).doubts == ()


@pytest.mark.parametrize("name", ["ct.mha", "ct.mhd", "Zoë 100%.nrrd", "ct.nii", "ct.nii.gz"])
def test_volume_files_whole_and_truncated(tmp_path, name):
    assert assert_is_the_ct(volume(tmp_path / name)).name == name
    largest = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-600])
    with pytest.raises(InputError, match="truncated"):
        read_ct(tmp_path / name)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"hu": 1 + HU / 1000}, "not in HU"),
        ({"hu": np.where(np.arange(22) == 0, -2000, HU + 1024)}, "not in HU"),
        ({"hu": HU * 0 - 1000}, "not in HU"),
        ({"spacing": SPACING / 10}, "in mm"),
        ({"spacing": SPACING * 1000}, "in mm"),
        ({"hu": HU[:1]}, "three axes"),
    ],
)
def test_volumes_in_other_units(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_ct(volume(tmp_path / "ct.mha", **changes))


def test_red_by_the_table_or_the_generic_one(tmp_path):
    bone, hu = material("bone"), HU.copy()
    bone_hu = 1000 * (bone.attenuation_per_mm(70.0) / material("water").attenuation_per_mm(70.0) - 1)
    hu[0, 0, :5] = -1024, -550, 0, 9000, bone_hu
    path = volume(tmp_path / "ct.mha", hu)
    assert red_of(read_ct(path, TABLE.T))[0, 0, :4] == pytest.approx([0, 0.4755, 1, 2.66])
    assert red_of(read_ct(path))[0, 0, [0, 2, 4]] == pytest.approx([0, 1, bone.red], abs=1e-3)


def table(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return read_ct_table(tmp_path / "table.csv")


@pytest.mark.parametrize(
    "text",
    [
        "-1000 0\n0 1\n1400 1.78",
        "Rel. Elektronendichte;CT-Wert\n1,78;1400\n0;-1000\n1;0\n1;0",
        "No,Rod,Mass (g/cm3),RED,HU,SD\n1,air,0,0,-1000,4\n2,water,1,1,0,9\n3,bone,1.92,1.78,1400,30",
        "CT number\tElectron density\n0\t1.0\n1400\t1.78",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert table(tmp_path, text).tolist() == [[-1000, 0], [0, 1], [1400, 1.78]]


def test_tables_that_are_mended(tmp_path):
    with pytest.warns(DataWarning, match="mass density"):
        rows = table(tmp_path, "HU,Density [g/cm³]\n-1000,0\n0,1\n1400,1.92")
    assert rows[:, 1] == pytest.approx([0, 1, 1.78], abs=2e-3)  # ICRU 46's cortical bone
    with pytest.warns(DataWarning, match="levelled"):
        assert table(tmp_path, "0,1\n200,1.1\n220,1.09\n900,1.5")[:, 1].tolist() == [0, 1, 1.1, 1.1, 1.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0\n1000,1\n2400,1.78", "air at −1000"),
        ("-1000,0\n0,3.34\n1400,5.9", "relative to water"),
        ("-1000,0\n0,1\n900,1.5\n1400,1.2", "must rise"),
        ("-1000,0\n0,1\n0,1.2", "must rise"),
        ("-1000,0,0\n0,1,1\n1400,1.92,1.78", "which columns"),
    ],
)
def test_faulty_tables(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        table(tmp_path, text)


def test_a_column_named_red_is_not_taken_for_the_rows_numbers(tmp_path):
    (tmp_path / "table.csv").write_text("HU,RED\n-1000,0.0\n0,1.0\n1000,2.0\n")
    np.testing.assert_allclose(read_ct_table(tmp_path / "table.csv"), [[-1000, 0], [0, 1], [1000, 2]])
