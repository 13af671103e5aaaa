"""What DICOM headers say of the pixels, the beam and the geometry, against the standard's definitions."""

import warnings

import imagecodecs
import numpy as np
import pytest
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

from jdcbct import DataWarning, InputError
from jdcbct.geometry.tilt import tilted
from jdcbct.geometry.upright import upright_views
from jdcbct.io.readers.dicom_projections import open_dicom, read_dicom_projections
from jdcbct.io.readers.settings import settings_of
from jdcbct.jobs.convert.placement import geometry_of
from jdcbct.jobs.convert.resolved import resolve
from tests.support.spheres import OPEN, PITCH, SDD, SHAPE, SOD, VIEWS

pytestmark = pytest.mark.filterwarnings("error::jdcbct.DataWarning")

# [view, row along z, column along e_u], with pixels of 2 mm along z and 3 mm across
TRUE = np.arange(100, 100 + 3 * 4 * 6, dtype=np.uint16).reshape(3, 4, 6)
FROM_SOURCE, FROM_PANEL = TRUE[:, ::-1], TRUE[:, ::-1, ::-1]


def item(**attributes):
    data = Dataset()
    data.update(attributes)
    return data


def groups(**macros):
    return item(**{f"{name}Sequence": [item(**attributes)] for name, attributes in macros.items()})


def rt_image(pixels=FROM_SOURCE, **attributes):
    exposures = [item(ReferencedFrameNumber=n, GantryAngle=60 * n, KVP=110) for n in (3, 1, 2)]
    return pixels, {
        "SOPClassUID": uid.RTImageStorage, "RadiationMachineSAD": SOD, "RTImageSID": SDD,
        "ImagePlanePixelSpacing": [2, 3], "ExposureSequence": exposures,
    } | attributes  # fmt: skip


def angiogram(pixels=FROM_PANEL, **attributes):
    return pixels, {
        "SOPClassUID": uid.XRayAngiographicImageStorage, "DistanceSourceToPatient": SOD,
        "DistanceSourceToDetector": SDD, "ImagerPixelSpacing": [2, 3], "PositionerPrimaryAngle": 0,
        "PositionerPrimaryAngleIncrement": 80,
    } | attributes  # fmt: skip


def enhanced(pixels=FROM_PANEL, shared=None, each=lambda n: {}, **attributes):
    shared = {
        "XRayGeometry": {"DistanceSourceToIsocenter": SOD, "DistanceSourceToDetector": SDD},
        "FramePixelDataProperties": {"ImagerPixelSpacing": [2, 3]},
    } | (shared or {})
    frames = [groups(PositionerPosition={"PositionerPrimaryAngle": 80 * n}, **each(n)) for n in range(3)]
    return pixels, {
        "SOPClassUID": uid.EnhancedXAImageStorage,
        "SharedFunctionalGroupsSequence": [groups(**shared)],
        "PerFrameFunctionalGroupsSequence": frames,
    } | attributes


def write(path, pixels, attributes, syntax=uid.ExplicitVRLittleEndian, streams=None):
    image = Dataset()
    image.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    image.update(attributes)
    image.file_meta.TransferSyntaxUID = syntax
    if streams:
        image.PixelData = encapsulate(streams)
    image.save_as(path, enforce_file_format=True)
    return path


@pytest.fixture
def read(tmp_path):
    def read(content, placed=False, **settings):
        return read_dicom_projections([write(tmp_path / "run.dcm", *content)], settings_of(settings), placed)

    return read


def resolved(scan, **settings):
    return resolve(scan, settings_of({"spectrum": "unread.txt"} | settings))


def upright(scan, **settings):
    return np.array([resolved(scan, **settings).orientation(image) for image in scan.images])


def assert_true(scan, offset=(0, 0), **settings):
    geometry = geometry_of(scan, resolved(scan, **settings))
    np.testing.assert_array_equal(upright(scan, **settings), TRUE)
    np.testing.assert_allclose([*geometry.pixel_size, *geometry.detector_offset[-1]], [2, 3, *offset])
    assert scan.panel_axes is None and scan.stated.nonlinear is None


def test_exposures_supersede_the_files_own_values(read):
    scan = read(rt_image(GantryAngle=7, KVP=80))
    assert (list(scan.stated.angles_deg), scan.stated.kvp) == ([60, 120, 180], 110)
    assert_true(scan)


def test_a_folder_with_exposures_rescaling_and_a_plan(tmp_path):
    files = []
    for n, view in enumerate(FROM_SOURCE):
        own = {"InstanceNumber": n, "RescaleSlope": 1 / (n + 1), "GantryAngle": None}
        exposures = [item(GantryAngle=50 * n, KVP=100)]
        files.append(write(tmp_path / f"{n}", *rt_image(view * (n + 1), ExposureSequence=exposures, **own)))
    plan = item(SOPClassUID=uid.RTPlanStorage, SOPInstanceUID="1.2", SeriesInstanceUID="1.3")
    plan.save_as(tmp_path / "plan", implicit_vr=True, enforce_file_format=True)
    scan = read_dicom_projections([tmp_path / "plan", *files[::-1]])
    assert (list(scan.stated.angles_deg), scan.stated.kvp) == ([0, 50, 100], 100)
    assert_true(scan)


def test_empty_attributes_say_nothing(read):
    empty = (
        "RTImageOrientation", "RTImagePosition", "XRayImageReceptorAngle", "GantryPitchAngle", "KVP",
        "PatientOrientation", "PatientPosition", "FieldOfViewRotation", "FieldOfViewHorizontalFlip",
        "RescaleSlope", "RescaleIntercept", "PixelIntensityRelationship", "ExposureTime",
        "PositionerSecondaryAngle", "ModalityLUTSequence",
    )  # fmt: skip
    for kind in (rt_image, angiogram, enhanced):
        assert_true(read(kind(**dict.fromkeys(empty))))


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("quarters", range(4))
def test_every_turn_and_mirror(read, quarters, mirror):
    def stored(images):
        return np.rot90(images, -quarters, (-2, -1))[..., ::mirror]

    spacing = [2, 3][:: -1 if quarters % 2 else 1]
    # The receptor's x and y of each pixel, for an image centred 1 mm along the axis and -2 mm across.
    place = stored(np.array(np.meshgrid(3 * (np.arange(6) - 2.5) - 2, 1 - 2 * (np.arange(4) - 1.5))))
    row, column = (np.sign(place[:, r, c] - place[:, 0, 0]) for r, c in ((0, 1), (1, 0)))
    stated = {"RTImageOrientation": [*row, 0, *column, 0], "RTImagePosition": list(place[:, 0, 0])}
    assert_true(read(rt_image(stored(FROM_SOURCE), ImagePlanePixelSpacing=spacing, **stated)), (1, -2))

    # With the panel on the chest, its right is the patient's left.
    letters = [{(1, 0): "L", (-1, 0): "R", (0, 1): "H", (0, -1): "F"}[tuple(way)] for way in (row, column)]
    assert_true(read(angiogram(stored(FROM_PANEL), ImagerPixelSpacing=spacing, PatientOrientation=letters)))

    # The field's centre is element (13.5, 25.5): 1 mm above the isocentre and 3 mm to its right.
    field = {"FieldOfViewRotation": 90 * quarters, "FieldOfViewHorizontalFlip": "NO" if mirror > 0 else "YES"}
    shared = {
        "FieldOfView": field | {"FieldOfViewOrigin": [10, 20]},
        "FramePixelDataProperties": {"ImagerPixelSpacing": spacing},
    }
    detector = {"DetectorElementSpacing": [1, 1.5], "PositionOfIsocenterProjection": [14.5, 23.5]}
    for also in ({}, {"PatientOrientationInFrame": {"PatientOrientation": letters}}):
        assert_true(read(enhanced(stored(FROM_PANEL), shared | also, **detector)), (1, -3))


def test_other_ways_to_say_how_the_images_lie(read):
    # A receptor that turns anticlockwise sees the world turn clockwise.
    turned = np.rot90(FROM_SOURCE, -1, (1, 2))
    assert_true(read(rt_image(turned, XRayImageReceptorAngle=90, ImagePlanePixelSpacing=[3, 2])))
    mirrored = {"RTImageOrientation": [-1, 0, 0, 0, -1, 0], "RTImagePosition": [-7.5, 3]}
    assert_true(read(rt_image(FROM_PANEL, **mirrored)))
    assert_true(read(rt_image(PatientOrientation=["PL", "F"], PatientPosition="HFS")))
    assert_true(read(angiogram(PositionerPrimaryAngle=-100, PatientOrientation=["AR", "F"])))
    assert_true(read(angiogram(FieldOfViewRotation=180, PatientPosition="FFS")))
    letters = [{"PatientOrientationInFrame": {"PatientOrientation": [row, "F"]}} for row in ("R", "A", "LA")]
    assert_true(read(enhanced(FROM_SOURCE, each=letters.__getitem__)))


def test_a_tilted_receptor_is_resampled(read):
    roll, lean, (rows, columns) = np.deg2rad(3), np.deg2rad(4), SHAPE
    down, across = np.mgrid[:rows, :columns] * PITCH
    row = np.array([np.cos(lean), 0, np.sin(lean)])
    x, y, z = np.moveaxis((across - 45)[..., None] * row + (39 - down)[..., None] * [0, 1, 0], -1, 0)
    x, y = x * np.cos(roll) - y * np.sin(roll) - 10, x * np.sin(roll) + y * np.cos(roll)
    # Each pixel holds a linear function of its ray's slopes.
    views = [(30_000 + 45_000 * (x + 2 * y) / (SDD - z)).round()] * 3
    content = rt_image(
        np.uint16(views), ImagePlanePixelSpacing=[PITCH, PITCH], RTImagePlane="NON_NORMAL",
        RTImageOrientation=[*row.round(8), 0, -1, 0], RTImagePosition=[-45, 39], XRayImageReceptorAngle=3,
        XRayImageReceptorTranslation=[-10, 0, SOD - SDD],
    )  # fmt: skip
    scan = read(content)
    geometry = geometry_of(scan, resolved(scan))
    offset, sdd = geometry.detector_offset[0], float(geometry.source_to_detector[0])
    assert (*offset, sdd) == pytest.approx((0.522, -0.038, SDD - 0.698), abs=1e-3)
    true = 30_000 + 45_000 * (across - 55 + offset[1] + 2 * (down - 39 + offset[0])) / sdd
    panel = tilted(geometry, scan.panel_axes)
    found = next(upright_views(upright(scan), np.full(SHAPE, OPEN), panel, range(3)))
    np.testing.assert_allclose(found[4:-4, 4:-4], true[4:-4, 4:-4], atol=3)  # a hundredth of a column


def table(values, first, **more):
    data = item(**more)
    data.add_new("LUTDescriptor", "US", [len(values), first, 16])
    data.add_new("LUTData", "OW", np.array(values, "<u2").tobytes())
    return data


def test_look_up_tables_give_the_signal(read, tmp_path):
    stored, signal = 300 - FROM_PANEL, 300 - np.arange(20, 220)
    log = {"PixelIntensityRelationship": "LOG", "PixelIntensityRelationshipSign": -1}
    pixels, attributes = enhanced(stored, {"FramePixelDataProperties": log | {"ImagerPixelSpacing": [2, 3]}})
    attributes["SharedFunctionalGroupsSequence"][0].PixelIntensityRelationshipLUTSequence = [
        table(signal * 0, 20, LUTFunction="TO_LOG"),
        table(signal, 20, LUTFunction="TO_LINEAR"),
    ]
    for content in ((pixels, attributes), angiogram(stored, **log, ModalityLUTSequence=[table(signal, 20)])):
        assert_true(scan := read((*content, uid.ImplicitVRLittleEndian)))
        assert scan.stated.saturation == 280
        np.testing.assert_array_equal(list(open_dicom(tmp_path / "run.dcm")), FROM_PANEL)
    np.testing.assert_array_equal(list(read(content, values="line-integrals").images), stored)


def test_rescaling_padding_and_saturation(read):
    shifted = FROM_PANEL + np.uint16([0, 1, 2])[:, None, None]
    assert_true(
        read(enhanced(shifted, each=lambda n: {"PixelValueTransformation": {"RescaleIntercept": -n}}))
    )
    inverse = {"RescaleSlope": -1, "RescaleIntercept": 4000, "PixelIntensityRelationshipSign": -1}
    assert_true(scan := read(rt_image(4000 - FROM_SOURCE, **inverse)))
    assert scan.stated.saturation == 4000
    assert_true(read(angiogram(PhotometricInterpretation="MONOCHROME1", PixelIntensityRelationshipSign=1)))
    scan = read(angiogram(PixelPaddingValue=100, PixelPaddingRangeLimit=102, RescaleSlope=2, BitsStored=12))
    np.testing.assert_array_equal(upright(scan), np.where(TRUE <= 102, np.nan, 2 * TRUE))
    assert scan.stated.saturation == 2 * 4095


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (enhanced(shared={"FramePixelDataProperties": {"PixelIntensityRelationship": "LOG"}}), "LOG"),
        (
            enhanced(each=lambda n: {"FramePixelDataProperties": {"PixelIntensityRelationshipSign": -1}}),
            "inv",
        ),
        (angiogram(PhotometricInterpretation="MONOCHROME1"), "MONOCHROME1"),
        (rt_image(RescaleSlope=-1, PixelIntensityRelationshipSign=1), "inverted"),
    ],
)
def test_pixels_that_are_not_linear(read, tmp_path, content, cause):
    assert cause in read(content).stated.nonlinear
    assert (read(content, invert=True).stated.nonlinear is not None) == (cause == "LOG")
    with pytest.warns(DataWarning, match=cause):
        open_dicom(tmp_path / "run.dcm")


def exposures(**lists):
    frames = (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
    return rt_image(ExposureSequence=[item(**{"GantryAngle": 9 * n} | own) for n, own in enumerate(frames)])


STEP, RTK, AXIS = {"angle_step_deg": 60}, {"placed": True}, {"axis": "vertical"}


@pytest.mark.parametrize(
    ("content", "cause", "remedy"),
    [
        (exposures(KVP=[80, 100, 120]), "voltage varies", {"kvp": 100}),
        (exposures(GantryPitchAngle=[0, 0, 357]), "GantryPitchAngle", RTK),
        (exposures(TableTopLongitudinalPosition=[0, 5, 10]), "table moves", RTK),
        (exposures(PatientSupportAngle=[0, 60, 120]), "table moves", STEP),
        (exposures(ReferencedFrameNumber=[1, 3]), "ambiguous in view 2", STEP),
        (exposures(ReferencedFrameNumber=[1, 2, 3, 3]), "ambiguous in view 3", STEP),
        (rt_image(ExposureSequence=[], GantryAngle=5), "same in every view", STEP),
        (rt_image(XRayImageReceptorAngle=40), "panel is tilted by 40", AXIS),
        (rt_image(RTImagePlane="NON_NORMAL"), "NON_NORMAL", AXIS),
        (rt_image(RTImageOrientation=[1, 0, 0, 1, 0, 0]), "perpendicular", AXIS),
        (rt_image(RTImagePosition=[1]), "RTImagePosition", {"detector_offset_mm": (0, 0)}),
        (rt_image(RTImageSID=[1, 2]), "RTImageSID", {"source_to_detector_mm": SDD}),
        (angiogram(PositionerPrimaryAngleIncrement=[0, 1]), "2 increments", STEP),
        (angiogram(PositionerSecondaryAngle=0, PositionerSecondaryAngleIncrement=2), "Secondary", RTK),
        (angiogram(TableLateralIncrement=[0, 4, 8]), "table moves", RTK),
        (angiogram(DetectorPrimaryAngle=10), "DetectorPrimaryAngle", RTK),
        (angiogram(FieldOfViewHorizontalFlip="YES", PatientOrientation=["L", "F"]), "disagree", AXIS),
        (enhanced(each=lambda n: {"FieldOfView": {"FieldOfViewRotation": 90 * n}}), "varies", AXIS),
        (
            enhanced(each=lambda n: {"FramePixelDataProperties": {"ImagerPixelSpacing": [2 + n, 3]}}),
            "ImagerPixelSpacing varies",
            {"pixel_size_mm": (2, 3)},
        ),
    ],
)
def test_refusals_and_what_overrides_them(read, content, cause, remedy):
    with pytest.raises(InputError, match=cause):
        read(content)
    with warnings.catch_warnings(action="ignore"):
        scan = read(content, **remedy)
    if remedy is not RTK:
        assert_true(scan, **remedy)


@pytest.mark.parametrize(
    ("content", "settings", "cause"),
    [
        (exposures(ExposureTime=[10, 10, 20], XRayTubeCurrent=[5] * 3), {}, "from 75% to 150%"),
        (exposures(MetersetExposure=[1, 1, 2]), {}, "exposure varies"),
        (
            enhanced(each=lambda n: {"FrameAcquisition": {"XRayTubeCurrentInmA": 9 + n}}, ExposureInmAs=5),
            {},
            "exposure varies",
        ),
        (rt_image(PatientOrientation=["A", "F"]), {}, "may be mirrored"),
        (rt_image(PatientPosition="FFS"), {}, "--patient-position"),
        (rt_image(PatientSupportAngle=350), {}, "room's axes"),
        (rt_image(GantryPitchAngle=0.5), {}, "taken as zero"),
        (angiogram(PatientOrientation=["A", "F"]), {}, "does not fit"),
        (angiogram(FieldOfViewHorizontalFlip="YES"), {"flip_columns": True}, "on top"),
        (angiogram(FieldOfViewRotation=90), AXIS, "only --axis"),
        (angiogram(LossyImageCompression="01"), {}, "lossy"),
    ],
)
def test_warnings(read, content, settings, cause):
    with pytest.warns(DataWarning, match=cause):
        read(content, **settings)


def test_an_exposure_that_is_steady_or_given_raises_no_doubt(read):
    read(exposures(ExposureTime=[10, 20, 40], XRayTubeCurrent=[40, 20, 10]))
    read(exposures(ExposureTime=[10, 20, 40]), tube_output="output.txt")


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, lambda v: imagecodecs.jpeg8_encode(v, lossless=True, bitspersample=16)),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, lambda v: imagecodecs.jpeg2k_encode(v, reversible=True, codecformat="j2k")),
    ],
)
def test_lossless_compression(tmp_path, syntax, encode):
    for pixels in (VIEWS[:3], (VIEWS[:3] // 2).astype(np.int16) - 9000):
        streams = [bytes(encode(view.view(np.uint16))) for view in pixels]
        images = open_dicom(write(tmp_path / "run.dcm", *angiogram(pixels), syntax, streams))
        np.testing.assert_array_equal(list(images.read([0, 2])), pixels[::2])
    for damaged in (streams[:2], [*streams[:2], streams[2][:-200]]):
        with pytest.raises(InputError, match="damaged"):
            list(open_dicom(write(tmp_path / "run.dcm", *angiogram(pixels), syntax, damaged)))


def test_lossy_compression_warns_and_a_missing_decoder_is_named(tmp_path):
    streams = [bytes(imagecodecs.jpegls_encode(view, level=2)) for view in VIEWS[:3]]
    path = write(tmp_path / "run.dcm", *angiogram(VIEWS[:3]), uid.JPEGLSNearLossless, streams)
    with pytest.warns(DataWarning, match="lossy"):
        np.testing.assert_allclose(list(open_dicom(path)), VIEWS[:3], atol=2)
    with pytest.raises(InputError, match=r"MPEG2.*no decoder"):
        open_dicom(write(path, *angiogram(VIEWS[:3]), uid.MPEG2MPML, streams))
