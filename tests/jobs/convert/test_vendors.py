"""Nikon and SkyScan projections: small files of our own, and the vendors' samples."""

import numpy as np
import pytest

import jdcbct
from jdcbct.io.readers.nikon import read_nikon_header
from jdcbct.io.readers.skyscan import read_skyscan_header
from tests.support.spheres import (
    ANGLES,
    OPEN,
    PITCH,
    SDD,
    SHAPE,
    SOD,
    VIEWS,
    converted,
    counts,
    refusal,
    spectrum_file,
    tiff_folder,
)

NIKON = f"""[XTekCT]
Name=part
InputSeparator=_
SrcToObject={SOD}
SrcToDetector={SDD}
DetectorPixelsX={SHAPE[1]}
DetectorPixelsY={SHAPE[0]}
DetectorPixelSizeX={PITCH}
DetectorPixelSizeY={PITCH}
ObjectOffsetX=4
WhiteLevel={OPEN}
Projections=60
InitialAngle=180
AngularStep=6
[CTPro]
Filter_ThicknessMM=0.25
Filter_Material=Copper
[Xrays]
XraykV=90
"""
SKYSCAN = f"""[System]
Camera Pixel Size (um)=1000
[Acquisition]
Filename Prefix=part~01
Number of Files=  60
Number Of Rows= {SHAPE[0]}
Number Of Columns= {SHAPE[1]}
Optical Axis (line)= 23
Object to Source (mm)={SOD}
Camera to Source (mm)={SDD}
Image Pixel Size (um)={1000 * PITCH * SOD / SDD:.6f}
Source Voltage (kV)= 90
Reference Intensity=50000
Flat Field Correction=ON
Rotation Step (deg)=6.0
Rotation Direction=CC
Filter=Al 0.5 + Cu 38um
[Reconstruction]
Filter=something else
"""


def test_nikon_folder(tmp_path, capsys):
    views = counts(offset=(0, 4), source=(0, 4))
    folder = tiff_folder(tmp_path / "part", views[..., ::-1], "part_{:04d}.tif", range(1, 61))
    (folder / "part.xtekct").write_text(NIKON)
    scan = converted(tmp_path, folder)
    np.testing.assert_array_equal(scan.data, views)
    np.testing.assert_array_equal(scan.geometry.angles_deg, ANGLES)
    np.testing.assert_array_equal(scan.geometry.detector_offset[0], [0, 4])
    np.testing.assert_allclose(scan.beam.photon_fraction, jdcbct.tube_spectrum(90, {"Cu": 0.25})[1])
    assert capsys.readouterr().err.count("warning:") == 1  # the nominal beam
    (folder / "part_0060.tif").unlink()
    assert "declares 60 images" in refusal(capsys, tmp_path, "convert", folder, "-o", tmp_path / "again.h5")


@pytest.mark.parametrize(("name", "encoding"), [("试样", "gbk"), ("próbka_ż", "cp1250"), ("Maß", "cp1252")])
def test_nikon_images_named_in_a_legacy_code_page(tmp_path, name, encoding):
    folder = tiff_folder(tmp_path / "part", VIEWS[..., ::-1], name + "_{:04d}.tif")
    (folder / "part.xtekct").write_bytes(NIKON.replace("=part", f"={name}").encode(encoding))
    np.testing.assert_array_equal(
        converted(tmp_path, folder, "--spectrum", spectrum_file(tmp_path)).data, VIEWS
    )


def test_skyscan_log(tmp_path, capsys):
    views = counts(-ANGLES, (-6, 0))
    folder = tiff_folder(tmp_path / "part", views, "part~01{:08d}.tif")
    tiff_folder(folder, views[:1, :9], "part~01_spr{}.tif")
    (folder / "part~01.log").write_text(SKYSCAN)
    scan = converted(tmp_path, folder / "part~01.log")
    np.testing.assert_array_equal(scan.data, views)
    np.testing.assert_array_equal(scan.geometry.angles_deg, -ANGLES)
    np.testing.assert_allclose([*scan.geometry.pixel_size, *scan.geometry.detector_offset[0]], [2, 2, -6, 0])
    np.testing.assert_allclose(
        scan.beam.photon_fraction, jdcbct.tube_spectrum(90, {"Al": 0.5, "Cu": 0.038})[1]
    )
    for old, new, cause in (("Al 0.5 + Cu 38um", "Al+Cu", "--filters"), ("Rows= 40", "Rows= 80", "80 × 56")):
        (folder / "part~01.log").write_text(SKYSCAN.replace(old, new))
        assert cause in refusal(capsys, tmp_path, "convert", folder, "-o", tmp_path / "again.h5")


@pytest.mark.parametrize(
    ("name", "shape", "views", "sod", "pitch", "kvp", "filters"),
    [
        ("nikon/radiogram.xtekct", (2000, 1500), 3142, 76.7512, 0.2, 160, {"copper": 0.25}),
        ("nikon/settings.xtekct", (2000, 2000), 3142, 76.71925, 0.2, 160, {"copper": 0.25}),
        ("skyscan/104016.log", (972, 1536), 1104, 27.251, 2 * 0.0748, 70, {}),
        ("skyscan/Tooth001.log", (1092, 1632), 319, 67.11594, 3 * 0.0074, 80, {"Al": 1.0}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*connected scans")
def test_vendor_samples(reference_data, name, shape, views, sod, pitch, kvp, filters):
    header = (read_nikon_header if "nikon" in name else read_skyscan_header)(
        reference_data / "formats" / name
    )
    stated = header.stated
    assert (header.shape, len(stated.angles_deg), stated.kvp, stated.filters_mm) == (
        shape,
        views,
        kvp,
        filters,
    )
    assert (stated.source_to_axis_mm, *stated.pixel_size_mm) == pytest.approx((sod, pitch, pitch), rel=1e-4)
