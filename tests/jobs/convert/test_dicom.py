"""DICOM projections, in small files of our own."""

import numpy as np
import pytest
from pydicom import Dataset, uid

from tests.support.spheres import (
    ANGLES,
    OPEN,
    PITCH,
    SDD,
    SOD,
    VIEWS,
    converted,
    counts,
    refusal,
    spectrum_file,
)


def write_dicom(path, pixels, kind, **attributes):
    image = Dataset()
    image.update({"SOPClassUID": kind, "SeriesInstanceUID": "1.2.3"} | attributes)
    image.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    image.save_as(path, enforce_file_format=True)


def write_angiogram(path, **attributes):
    """At a primary angle of 180° the panel is behind the patient; it is viewed from there, head up."""
    attributes = {
        "DistanceSourceToPatient": SOD,
        "DistanceSourceToDetector": SDD,
        "ImagerPixelSpacing": [PITCH, PITCH],
        "PositionerPrimaryAngle": -180,
        "PositionerPrimaryAngleIncrement": 6,
        "PixelIntensityRelationship": "LIN",
    } | attributes
    write_dicom(path, VIEWS[:, ::-1, ::-1], uid.XRayAngiographicImageStorage, **attributes)
    return path, "--spectrum", spectrum_file(path.parent), "--open-beam", OPEN


@pytest.mark.parametrize("increment", [6, list(ANGLES)])
def test_multi_frame_angiogram(tmp_path, increment, capsys):
    scan = converted(tmp_path, *write_angiogram(tmp_path / "run", PositionerPrimaryAngleIncrement=increment))
    np.testing.assert_array_equal(scan.data, VIEWS)
    np.testing.assert_array_equal(scan.geometry.angles_deg, ANGLES)
    assert capsys.readouterr().err == ""


def test_rt_images_in_a_folder(tmp_path, capsys):
    views, folder = counts(offset=(-2, 9)).astype(np.uint16), tmp_path / "series"
    folder.mkdir()
    for index, view in enumerate(views):
        write_dicom(
            folder / f"RI.{index * 37 % 60}.dcm",
            view[::-1] // 2,
            uid.RTImageStorage,
            InstanceNumber=index + 1,
            GantryAngle=ANGLES[index],
            RadiationMachineSAD=SOD,
            RTImageSID=SDD,
            RescaleSlope=2,
            RescaleIntercept=0,
            ImagePlanePixelSpacing=[PITCH, PITCH],
            RTImagePosition=[-55 + 4, 39 - 3],
            XRayImageReceptorTranslation=[5, 1, SOD - SDD],
        )
    words = (folder, "--spectrum", spectrum_file(tmp_path), "--open-beam", OPEN)
    scan = converted(tmp_path, *words)
    np.testing.assert_allclose(scan.data, views, atol=1)
    np.testing.assert_array_equal(scan.geometry.detector_offset[5], [-2, 9])
    assert capsys.readouterr().err == ""
    (folder / "RI.14.dcm").unlink()
    assert "missing" in refusal(capsys, tmp_path, "convert", *words, "-o", tmp_path / "again.h5")


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"PixelIntensityRelationship": "LOG"}, "not linear"),
        ({"PositionerSecondaryAngle": 15}, "PositionerSecondaryAngle"),
        ({"Modality": "CT", "ImagePositionPatient": [0, 0, 0]}, "reconstructed"),
        ({"DistanceSourceToPatient": None}, "--source-to-axis"),
        ({}, "truncated"),
    ],
)
def test_dicom_that_is_refused(tmp_path, capsys, attributes, cause):
    words = write_angiogram(tmp_path / "run.dcm", **attributes)
    if not attributes:
        words[0].write_bytes(words[0].read_bytes()[:-100])
    assert cause in refusal(capsys, tmp_path, "convert", *words, "-o", tmp_path / "scan.h5")
