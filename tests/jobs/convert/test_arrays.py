"""Raw, NumPy, MATLAB, listed MetaImage and NXtomo files, against the libraries that write or read them."""

import contextlib
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st

from jdcbct import DataWarning, InputError
from jdcbct._util import memory
from jdcbct.io.readers import stored_array
from jdcbct.io.readers.arrays import read_array
from jdcbct.io.readers.matlab import matlab_arrays
from jdcbct.io.readers.settings import settings_of
from jdcbct.jobs.convert.opening import open_scan
from tests.support.spheres import (
    ANGLES,
    OPEN,
    SDD,
    SHAPE,
    SOD,
    VIEWS,
    converted,
    plain_flags,
    refusal,
    tiff_folder,
)

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")
SMALL = np.random.default_rng(0).integers(1, 60_000, (12, 3, 5), np.uint16)
RAW = {"raw_shape": [3, 5], "raw_type": "uint16"}
DARK, FLAT = np.full(SHAPE, 100, np.uint16), np.full((2, *SHAPE), OPEN + 100, np.uint16)
MHD = "NDims = 3\nDimSize = 5 3 12\nElementType = MET_USHORT\n{}ElementDataFile = {}\n"


def opened(path, **values):
    return open_scan(path, None, settings_of(values))


def assert_holds(stack, views=SMALL):
    np.testing.assert_array_equal(list(stack), views, strict=True)
    np.testing.assert_array_equal(list(stack.read([1, len(views) - 1])), views[[1, -1]])


def assert_is_the_scan(scan):
    np.testing.assert_array_equal(scan.data, VIEWS[:, ::-1])
    np.testing.assert_array_equal(scan.flat, OPEN)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES, atol=1e-4)


def save_v73(path, arrays):
    """As MATLAB does: HDF5 after a header of 512 bytes, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            data = file.create_dataset(name, data=np.atleast_2d(array).T, chunks=True, compression="gzip")
            data.attrs["MATLAB_class"] = np.bytes_(array.dtype.name.replace("float64", "double"))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
}


def saved(folder, name, **arrays):
    WRITERS[name](folder / name, arrays)
    return folder / name


@pytest.mark.parametrize("name", ["raw.{:04d}", "p{}.bin", "{}.prj", "view_{}"])
def test_a_raw_file_for_each_view(tmp_path, name):
    for index, view in enumerate(SMALL):
        (tmp_path / name.format(index)).write_bytes(b"head" + view.astype(">u2").tobytes())
    (tmp_path / "dark.raw").write_bytes(b"head" + SMALL[:2].astype(">u2").tobytes())
    (tmp_path / "notes.txt").write_text("a scan")
    (tmp_path / "scanner.cfg").write_text("a scanner")
    scan = opened(tmp_path, **RAW, byte_order="big", skip_bytes=4)
    assert_holds(scan.images)
    assert_holds(scan.dark, SMALL[:2])
    (tmp_path / name.format(5)).unlink()
    with pytest.raises(InputError, match="missing between"):
        opened(tmp_path, **RAW, skip_bytes=4)


def test_raw_stack_flat_and_dark(tmp_path, capsys):
    for name, array in {"views.img": VIEWS + 100, "flat.raw": FLAT, "dark.dat": DARK}.items():
        array.tofile(tmp_path / name)
    flags = plain_flags(tmp_path, open_beam=None, flat=tmp_path / "flat.raw", dark=tmp_path / "dark.dat")
    words = tmp_path / "views.img", *flags
    start = capsys, tmp_path, "convert", "-o", tmp_path / "scan.h5", *words
    assert "--raw-shape ROWS COLUMNS and --raw-type" in refusal(*start)
    message = refusal(*start, "--raw-shape", 40, 55, "--raw-type", "uint16")
    assert "flat.raw holds 8960 bytes" in message and "40 × 55 × 2 = 4400" in message
    assert "whole number" in refusal(*start, "--raw-shape", 0, 55)
    assert_is_the_scan(converted(tmp_path, *words, "--raw-shape", *SHAPE, "--raw-type", "uint16"))


def test_too_small_a_raw_type_is_doubted(tmp_path):
    for index, view in enumerate(SMALL):
        view.astype("f4").tofile(tmp_path / f"{index}.raw")
    with pytest.warns(DataWarning, match="taken as 2 images"):
        opened(tmp_path / "*.raw", **RAW)


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
def test_every_order_of_axes_in_every_file(tmp_path, axes, monkeypatch):
    monkeypatch.setattr(stored_array, "_BATCH_BYTES", 5 * SMALL[0].nbytes)
    array, order = SMALL.transpose(axes), ",".join(["view", "row", "column"][axis] for axis in axes)
    np.save(tmp_path / "c.npy", np.ascontiguousarray(array))
    np.save(tmp_path / "f.npy", np.asfortranarray(array, ">u2"))
    for path in [tmp_path / "c.npy", tmp_path / "f.npy", *(saved(tmp_path, n, p=array) for n in WRITERS)]:
        assert_holds(opened(path, array_order=order).images)
        np.testing.assert_array_equal(read_array(path, ["other"]), array, strict=True)


@pytest.mark.parametrize("name", ["packed.npz", "v7.mat", "v73.mat"])
def test_flats_darks_and_angles_beside_the_views(tmp_path, capsys, name):
    axes = (1, 2, 0) if name.endswith("mat") else (0, 1, 2)
    arrays = {"p": (VIEWS + 100).transpose(axes), "flats": FLAT.transpose(axes), "Dark": DARK}
    path = saved(tmp_path, name, **arrays, theta=np.deg2rad(ANGLES))
    assert_is_the_scan(converted(tmp_path, path, *plain_flags(tmp_path, open_beam=None, angle_range=None)))
    told = capsys.readouterr().err
    assert all(words in told for words in ("--array-order", "the flat field", "the dark field", "in radians"))
    scan = opened(tiff_folder(tmp_path / "views", VIEWS[:3]), flat=path, dark=path)
    assert (scan.flat.mean() == OPEN + 100).all() and (scan.dark.mean() == 100).all()


@pytest.mark.parametrize("name", WRITERS)
def test_choosing_among_arrays(tmp_path, name):
    path = saved(
        tmp_path, name, a=SMALL.transpose(1, 0, 2), b=SMALL, gain=SMALL[0], angles=np.arange(12.0) * 30
    )
    with pytest.raises(InputError, match=r"a \(3 × 12 × 5\), b .* --array"):
        opened(path)
    scan = opened(path, array="a", flat_array="gain")  # the angles show ASTRA's order
    assert_holds(scan.images)
    np.testing.assert_array_equal(scan.flat.mean(), SMALL[0])
    np.testing.assert_array_equal(read_array(path, ["GAIN", "P"]), SMALL[0])
    with pytest.raises(InputError, match=r"gain \(3 × 5\)"):
        read_array(path, ["P"])
    with pytest.raises(InputError, match="finite angle"):
        opened(path, array="b", array_order=["rows", "columns", "views"])


def test_an_array_for_each_view_and_arrays_beside_pictures(tmp_path):
    for index, view in enumerate(SMALL):
        np.save(tmp_path / f"view{index}.npy", view)
    np.save(tmp_path / "angles.npy", np.arange(12))
    assert_holds(opened(tmp_path).images)
    assert_holds(opened(tiff_folder(tmp_path, SMALL[:4])).images, SMALL[:4, ::-1])


def test_what_is_not_read_has_a_route(tmp_path, monkeypatch):
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    np.save(tmp_path / "sinogram.npy", SMALL[0])
    (tmp_path / "octave.mat").write_text("# Created by Octave")
    (tmp_path / "views.jp2").write_bytes(b"picture")
    h5py.File(tmp_path / "other.h5", "w").close()
    routes = {"pickle": "plain numeric", "sinogram": "three axes", "octave": "-v7", "views": "TIFF or .npy"}
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=routes.get(path.stem, ".npy or TIFF")):
            opened(path)
    with pytest.raises(InputError, match="over the limit"):
        read_array(saved(tmp_path, "packed.npz", p=np.zeros(2_000_001, "u1")), ["p"])
    monkeypatch.setattr(memory, "free_memory", lambda: (10.0, ""))
    with pytest.raises(InputError, match="of memory"):
        list(opened(saved(tmp_path, "packed.npz", p=SMALL), array_order="row,view,column").images)


def test_files_that_matlab_wrote_read_as_in_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not (files := [*folder.glob("test*_[67].*.mat")]):
        pytest.skip("SciPy is installed without its test data")
    for path in files:
        found = {array.name: array.whole() for array in matlab_arrays(path)}
        if "hdf5" in path.name:
            np.testing.assert_allclose(found["testdouble"], np.arange(9)[None] * np.pi / 4)
            continue
        plain = scipy.io.loadmat(path)
        assert {
            k for k, v in plain.items() if k[0] != "_" and type(v) is np.ndarray and v.dtype.kind == "f"
        } <= {*found}
        for name, values in found.items():
            expected = plain[name.split(".")[0]]
            for field in name.split(".")[1:]:
                expected = expected[field][0, 0]
            np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize(
    ("entry", "name", "first", "step", "more"),
    [
        ("LIST", "v {}.raw", 0, 1, ""),
        ("LIST 2D", "{}.raw", 3, 5, "HeaderSize = -1\n"),
        ("raw.%04d 0 11 1", "raw.{:04d}", 0, 1, "HeaderSize = 4\n"),
        ("my v%d.raw 2 35 3", "my v{}.raw", 2, 3, ""),
        ("v%02d.raw", "v{:02d}.raw", 1, 1, ""),
        ("v%d.zraw 7", "v{}.zraw", 7, 1, "CompressedData = True\n"),
    ],
)
def test_metaimage_lists_read_as_in_simpleitk(tmp_path, entry, name, first, step, more):
    names = [name.format(first + step * index) for index in range(12)]
    for file, view in zip(names, SMALL, strict=True):
        data = b"head" * ("Header" in more) + view.tobytes()
        (tmp_path / file).write_bytes(zlib.compress(data) if "Compressed" in more else data)
    (path := tmp_path / "p.mhd").write_text(MHD.format(more, "\n".join([entry, *names * ("LIST" in entry)])))
    assert_holds(opened(path).images)
    assert_holds(opened(path).images, sitk.GetArrayFromImage(sitk.ReadImage(path)))
    (tmp_path / names[7]).unlink()
    with pytest.raises(InputError, match=names[7]):
        opened(path)


def nxtomo(path, link=None):
    frames = np.concatenate([[DARK], FLAT[:1], VIEWS[:30] + 100, [0 * DARK], VIEWS[30:] + 100, FLAT[1:]])
    keys = np.array([2, 1, *[0] * 30, 3, *[0] * 30, 1])
    angles = np.full(len(keys), np.nan)
    angles[keys == 0] = np.deg2rad(ANGLES)
    with h5py.File(path.with_name("frames.h5"), "w") as file:
        file["frames"] = frames
    with h5py.File(path, "w") as file:
        groups = {
            "": "entry",
            "/rig": "instrument",
            "/rig/panel": "detector",
            "/rig/tube": "source",
            "/s": "sample",
        }
        for name, kind in groups.items():
            file.create_group("scan7" + name).attrs["NX_class"] = "NX" + kind
        for name, value, unit in [
            ("s/rotation_angle", angles, "rad"), ("rig/tube/distance", -SOD / 1000, "m"),
            ("rig/panel/distance", (SDD - SOD) / 10, "cm"), ("rig/panel/x_pixel_size", 2000, "µm"),
            ("rig/panel/y_pixel_size", 2.1, "mm"), ("rig/panel/image_key", keys, ""),
        ]:  # fmt: skip
            file["scan7"].create_dataset(name, data=value).attrs["units"] = unit
        if link == "virtual":
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "frames", frames.shape)
            file.create_virtual_dataset("scan7/rig/panel/data", layout)
        else:
            file["scan7/rig/panel/data"] = h5py.ExternalLink("frames.h5", "frames") if link else frames
    return path


@pytest.mark.parametrize("link", [None, "external", "virtual"])
def test_nxtomo(tmp_path, link):
    stated = dict.fromkeys(["source_to_axis", "source_to_detector", "pixel_size", "angle_range", "open_beam"])
    scan = converted(tmp_path, path := nxtomo(tmp_path / "s.nxs", link), *plain_flags(tmp_path, **stated))
    assert_is_the_scan(scan)
    np.testing.assert_allclose(scan.geometry.source_to_axis, SOD)
    np.testing.assert_allclose(scan.geometry.source_to_detector, SDD)
    np.testing.assert_allclose(scan.geometry.pixel_size, (2.1, 2))
    if link:
        (tmp_path / "frames.h5").unlink()
        with pytest.raises(InputError, match=r"frames\.h5.*keep the files together"):
            opened(path)


def test_nxtomo_entries_and_units(tmp_path):
    with h5py.File(path := nxtomo(tmp_path / "s.nx"), "r+") as file:
        file.copy("scan7", "scan8")
        del file["scan8/rig/tube"], file["scan8/rig/panel/x_pixel_size"].attrs["units"]
    with pytest.raises(InputError, match="scan7, scan8; name one with --array"):
        opened(path)
    with pytest.raises(InputError, match="--pixel-size"):
        opened(path, array="scan8")
    scan = opened(path, array="scan8", pixel_size=2, source_to_axis=50, flat=path)
    assert scan.stated.source_to_detector_mm == 50 + SDD - SOD
    assert_holds(scan.flat, FLAT)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    for name in WRITERS:
        saved(folder, name, p=SMALL, angles=np.arange(12.0))
    scipy.io.savemat(folder / "struct.mat", {"s": {"note": "text", "p": SMALL, "more": {"n": 1.0}}})
    np.save(folder / "p.npy", np.asfortranarray(SMALL))
    SMALL.tofile(folder / "p.raw")
    for index, view in enumerate(SMALL):
        view.tofile(folder / f"raw.{index:02d}")
    (folder / "p.mhd").write_text(MHD.format("", "raw.%02d 0 11 1"))
    nxtomo(folder / "s.nxs", "external")
    return folder


@pytest.mark.parametrize("name", [*WRITERS, "struct.mat", "p.npy", "p.raw", "p.mhd", "s.nxs"])
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_damaged_bytes_are_read_or_refused(sound, name, data):
    content = bytearray((sound / name).read_bytes())
    places = st.integers(0, len(content) - 1) | st.integers(0, min(len(content), 300) - 1)
    for place, byte in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=3)):
        content[place] = byte
    (path := sound / f"damaged-{name}").write_bytes(content[: data.draw(st.none() | places)])
    with contextlib.suppress(InputError):
        stack = opened(path, **RAW).images
        assert [image.shape for image in stack] == [stack.shape] * stack.count
