"""Values that cannot mean what they are taken for: pixels, orbits, angles and names of materials."""

import dataclasses
import gzip
import warnings

import h5py
import jax
import numpy as np
import pytest
import tifffile
from PIL import Image

import jdcbct
from jdcbct import DataWarning, Geometry, InputError
from jdcbct.io.readers.metaimage import open_metaimage
from jdcbct.io.readers.png import open_png
from jdcbct.io.readers.rtk import read_rtk_geometry
from jdcbct.io.readers.settings import settings_of
from jdcbct.io.readers.tiff import open_tiff
from jdcbct.jobs.convert.opening import open_scan
from jdcbct.jobs.convert.placement import geometry_of
from jdcbct.jobs.convert.resolved import resolve
from jdcbct.jobs.convert.survey import survey
from tests.support.spheres import ANGLES, OPEN, PITCH, SDD, SHAPE, SOD, VIEWS, spectrum_file

pytestmark = pytest.mark.filterwarnings("error::jdcbct.DataWarning")

FEW = VIEWS[::6]
TRUE = FEW / OPEN
PLAIN = {
    "source_to_axis_mm": SOD, "source_to_detector_mm": SDD, "pixel_size_mm": (PITCH, PITCH),
    "axis": "as-stored", "angle_range_deg": 360.0, "keep_bad_pixels": True, "spectrum": "unread.txt",
}  # fmt: skip


def saved(folder, views, kind="tif", name="views"):
    path = folder / f"{name}.{kind}"
    if kind == "tif":
        tifffile.imwrite(path, views, photometric="minisblack")
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["exchange/data"] = views
    else:
        header = "NDims = 3\nDimSize = {2} {1} {0}\nElementType = MET_USHORT\nElementDataFile = LOCAL\n"
        path.write_bytes(header.format(*views.shape).encode() + views.astype("<u2").tobytes())
    return path


def surveyed(path, **values):
    given = settings_of(PLAIN | values)
    scan = open_scan(path, None, given)
    settings = resolve(scan, given)
    return survey(scan, settings, geometry_of(scan, settings))


def transmission(path, **values):
    counts, flat, drift = surveyed(path, **values)
    views = counts.sample(range(counts.images.count)) / flat
    return views if drift is None else views / drift[:, None, None]


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("view", [FEW[0], (FEW[0] >> 8).astype(np.uint8)], ids=["16", "8"])
def test_min_is_white_is_read_by_its_tag(tmp_path, view, compression):
    Image.fromarray(~view).save(path := tmp_path / "a.tif", compression=compression)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(0)
    np.testing.assert_array_equal(next(iter(open_tiff(path))), view)


@pytest.mark.parametrize(("name", "read"), [("a.png", open_png), ("a.tif", open_tiff)])
def test_a_grey_palette_is_looked_up_and_a_coloured_one_refused(tmp_path, name, read):
    view = (FEW[0] >> 8).astype(np.uint8)
    image = Image.fromarray(~view)
    image.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    image.save(tmp_path / name)
    np.testing.assert_array_equal(next(iter(read(tmp_path / name))), view)
    image.putpalette([255, 0, 0] * 256)
    image.save(tmp_path / name)
    with pytest.raises(InputError, match="colour"):
        list(read(tmp_path / name))


@pytest.mark.parametrize("kind", ["tif", "mha", "h5"])
def test_a_negative_without_a_tag(tmp_path, kind):
    path = saved(tmp_path, ~FEW, kind)
    with pytest.warns(DataWarning, match="--invert"):
        transmission(path, open_beam=OPEN)
    np.testing.assert_allclose(transmission(path, open_beam=OPEN, invert=True), TRUE, rtol=1e-6)


def test_a_collimator_is_no_negative(tmp_path):
    transmission(saved(tmp_path, np.pad(FEW, ((0, 0), (4, 4), (9, 9)), constant_values=300)), open_beam=OPEN)


def test_line_integrals_in_grey_levels_need_their_scale(tmp_path):
    lines = -np.log(TRUE)
    for levels in ((lines / 0.01).round().astype(np.uint8), np.float32(lines / 0.01)):
        with pytest.raises(InputError, match="--line-integral-scale"):
            transmission(path := saved(tmp_path, levels), values="line-integrals")
        np.testing.assert_allclose(transmission(path, line_integral_scale=0.01), TRUE, rtol=0.006)
    with pytest.raises(InputError, match="no panel measures"):
        transmission(path, line_integral_scale=100)
    path = saved(tmp_path, np.float32(lines))
    np.testing.assert_allclose(transmission(path, values="line-integrals"), TRUE, rtol=1e-5)
    with pytest.warns(DataWarning, match="brighter than the air"):
        transmission(saved(tmp_path, np.float32(TRUE)), values="line-integrals")


@pytest.mark.parametrize(
    ("kind", "top", "dtype"), [("mha", 65535, "u2"), ("h5", 4095, "u2"), ("tif", 65535, "f4")]
)
def test_air_at_full_scale(tmp_path, kind, top, dtype):
    noise = 1 + 0.002 * np.random.default_rng(0).standard_normal(TRUE.shape)
    path = saved(tmp_path, np.minimum(top * TRUE * noise, top).astype(dtype), kind)
    with pytest.warns(DataWarning, match=f"air is saturated.*{top}"):
        np.testing.assert_allclose(transmission(path), TRUE, rtol=0.015)
    np.testing.assert_allclose(transmission(path, open_beam=top), TRUE, rtol=0.015)
    assert np.isposinf(transmission(path, open_beam=1.2 * top)).any()
    with pytest.warns(DataWarning, match="100% of the flat field is saturated"):
        transmission(path, flat=saved(tmp_path, np.full((2, *SHAPE), top, dtype), kind, "flat"))


def test_a_few_saturated_pixels_of_the_flat_are_masked(tmp_path):
    flat = np.full((2, *SHAPE), OPEN, np.uint16)
    flat[:, 3, 4] = 65535
    found = transmission(saved(tmp_path, FEW), flat=saved(tmp_path, flat, name="flat"))
    assert np.argwhere(np.isnan(found[0])).tolist() == [[3, 4]]


def test_unsigned_counts_in_a_signed_type(tmp_path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        transmission(saved(tmp_path, FEW.view(np.int16)), open_beam=OPEN)
    assert "unsigned" in str(said[0].message)


def test_a_blank_frame_takes_its_neighbours_output(tmp_path):
    views = (TRUE * np.linspace(45_000, 50_000, len(FEW))[:, None, None]).astype(np.uint16)
    views[4] = 5
    with pytest.warns(DataWarning, match="no flat field"):
        drift = surveyed(saved(tmp_path, views)).tube_output
    assert drift[4] == pytest.approx((drift[3] + drift[5]) / 2)


def orbit(angles=ANGLES, height=0 * ANGLES):
    return Geometry.circular(angles, 1000, 1500, (96, 128), 3.2, source_offset=np.c_[height, 0 * height])


def test_a_helix_is_refused_and_flex_is_not():
    for height in (ANGLES / 3, ANGLES / 20, 60 * np.sin(np.deg2rad(3 * ANGLES))):
        with pytest.raises(InputError, match="helix"):
            orbit(height=height)
    with pytest.raises(InputError, match="helix"):
        dataclasses.replace(orbit(), source_offset=np.c_[ANGLES / 3, 0 * ANGLES])
    orbit(height=ANGLES / 200 + 2 * np.cos(np.deg2rad(ANGLES)))
    orbit(height=12 * np.random.default_rng(0).uniform(-1, 1, len(ANGLES)))
    traced = jax.eval_shape(
        lambda a, z: Geometry.circular(a, 1e3, 15e2, (4, 4), 1.0, z, z), ANGLES, np.ones(2)
    )
    assert traced.views == len(ANGLES)


def test_radians_are_not_degrees():
    for angles in (np.deg2rad(ANGLES), np.linspace(0, 3.5, 173), [0, np.pi / 2], np.deg2rad(np.arange(720))):
        with pytest.raises(InputError, match="radians"):
            orbit(angles, np.zeros(1))
    with pytest.warns(DataWarning, match="radians"):
        orbit(np.arange(12) * 0.5, np.zeros(1))
    for angles in ([0.0], [0, 1.5, 3], np.arange(12.0), 360 + np.linspace(0, 3.5, 173)):
        orbit(angles, np.zeros(1))


def test_a_helix_from_rtk_with_the_old_name_of_the_angle(tmp_path):
    views = "".join(
        f"<Projection><Angle>{angle}</Angle><SourceOffsetY>{angle / 9}</SourceOffsetY></Projection>"
        for angle in ANGLES[::6]
    )
    path = tmp_path / "g.xml"
    path.write_text(f"<RTKThreeDCircularGeometry version='2'>{views}</RTKThreeDCircularGeometry>")
    distances = {"source_to_axis_mm": SOD, "source_to_detector_mm": SDD}
    np.testing.assert_array_equal(read_rtk_geometry(path, settings_of(distances)).angles_deg, ANGLES[::6])
    with pytest.raises(InputError, match="helix"):
        jdcbct.convert(
            saved(tmp_path, FEW), tmp_path / "scan.h5", geometry=path, pixel_size_mm=PITCH,
            spectrum=spectrum_file(tmp_path), **distances,
        )  # fmt: skip


def test_flags_stand_in_for_the_bad_values_of_an_hdf5_file(tmp_path):
    with h5py.File(path := saved(tmp_path, FEW, "h5"), "a") as file:
        file["geometry/source_to_axis_mm"], file["exchange/theta"] = "unknown", np.full(len(FEW), np.nan)
    np.testing.assert_allclose(transmission(path, open_beam=OPEN), TRUE, rtol=1e-6)


@pytest.mark.parametrize(
    ("named", "stored"),
    [
        ("list_of_views.raw", "list_of_views.raw"),
        ("scan #2.raw", "scan #2.raw"),
        ("50%dose.raw", "50%dose.raw"),
        ("p.raw # the pixels", "p.raw"),
        ("p.raw", "p.raw.gz"),
        ("p.raw.gz", "p.raw.gz"),
    ],
)
def test_names_of_metaimage_data_files(tmp_path, named, stored):
    (tmp_path / stored).write_bytes((gzip.compress if stored.endswith("gz") else bytes)(bytes(range(12))))
    path = tmp_path / "p.mhd"
    path.write_text(f"NDims = 3\nDimSize = 3 2 2\nElementType = MET_UCHAR\nElementDataFile = {named}\n")
    np.testing.assert_array_equal(np.ravel(list(open_metaimage(path))), range(12))


def test_a_formula_is_not_an_element_in_capitals():
    def elements(name):
        return [z for z, _ in jdcbct.material(name).composition]

    names = ("CO@1", "Co@1", "CU", "CU@8.9", "AL@1")
    assert [elements(name) for name in names] == [[6, 8], [27], [29], [29], [13]]
    for name, cause in (("CO", "the element is Co"), ("SI@1", "write Si or S1I1")):
        with pytest.raises(InputError, match=cause):
            jdcbct.material(name)
