"""Scan, result and beam files: round trips, binning, and files that are malformed or newer."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest

import jdcbct
from jdcbct import InputError
from jdcbct.data.doubts import Doubt
from jdcbct.data.result import History, Status
from jdcbct.io.readers.exchange import read_exchange
from tests.support.spheres import ANGLES, OPEN, SHAPE, VIEWS, scan_of

BEAM = jdcbct.Beam([40, 60], [1, 3], [10, 100], [1, 2], np.linspace(0, 9, SHAPE[1]), "Cu", 0.03)
SCAN = scan_of(
    VIEWS.astype(np.float32), offset=np.c_[ANGLES / 100, -ANGLES / 50], source=(1, 2), beam=BEAM,
    panel=jdcbct.Panel(jdcbct.AntiScatterGrid(10, 60, 0.03, "u"), 0.05, 7.0),
    tube_output=np.linspace(1, 2, len(ANGLES)), field_mm=np.array([-30.0, 30, -50, 40]),
)  # fmt: skip
RESULT = jdcbct.Result(
    np.arange(24, dtype=np.float32).reshape(2, 3, 4), jdcbct.Grid((2, 3, 4), (1, 2, 3), (4, 5, 6)),
    History(*np.arange(6.0).reshape(3, 2)), Status(True, 2, 7, (Doubt("a", "b é"),)), {"method": "paper"},
    determined=np.arange(24).reshape(2, 3, 4) > 5, scatter_nodes=np.full((2, 4, 4), 3.0), panel_shape=(8, 6),
)  # fmt: skip


def assert_same(read, written):
    assert jax.tree.structure(read) == jax.tree.structure(written)
    jax.tree.map(np.testing.assert_array_equal, read, written)


@pytest.fixture
def path(tmp_path):
    jdcbct.write_scan(tmp_path / "scan.h5", SCAN)
    return tmp_path / "scan.h5"


def edit(path, name, value):
    """Replace a dataset, or an attribute named as dataset@attribute; None removes it."""
    name, _, attribute = name.partition("@")
    with h5py.File(path, "r+") as file:
        place, key = (file[name or "/"].attrs, attribute) if attribute else (file, name)
        attributes = dict(file[name].attrs) if not attribute and name in file else {}
        place.pop(key, None)
        if value is not None:
            place[key] = value
            file[name or "/"].attrs.update(attributes)


def test_round_trips(path):
    assert_same(jdcbct.read_scan(path), SCAN)
    jdcbct.write_beam(path, BEAM)
    assert_same(jdcbct.read_beam(path), BEAM)
    jdcbct.write_result(path, RESULT, save_scatter=True)
    assert_same(jdcbct.read_result(path), RESULT)
    with h5py.File(path) as file:
        np.testing.assert_allclose(file["scatter"], np.full((2, 8, 6), 3.0), rtol=1e-5)


def test_darks_radians_and_saturation(path):
    raw = VIEWS + 100
    raw[3, 4, 5] = 65535
    edit(path, "exchange/data", raw)
    edit(path, "exchange/data_dark", np.stack([np.full(SHAPE, 90), np.full(SHAPE, 110)]))
    edit(path, "exchange/theta", np.deg2rad(ANGLES))
    edit(path, "exchange/theta@units", np.bytes_("rad"))
    scan = jdcbct.read_scan(path)
    np.testing.assert_array_equal(scan.data, np.where(raw == 65535, np.inf, VIEWS))
    np.testing.assert_array_equal(scan.flat, OPEN - 100)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES, atol=1e-4)


def test_binning_averages_good_pixels_and_keeps_their_place(path):
    data = SCAN.data.copy()
    data[0, 19, 25] = np.nan
    edit(path, "exchange/data", data)
    scan = jdcbct.read_scan(path, binning=3)
    np.testing.assert_allclose(
        scan.data, np.nanmean(data[:, :39, :54].reshape(-1, 13, 3, 18, 3), (2, 4)), 1e-5
    )
    for axis in (0, 1):
        middles = np.asarray(SCAN.geometry.pixel_offsets(axis))[:, 1::3][:, : scan.geometry.shape[axis]]
        np.testing.assert_allclose(scan.geometry.pixel_offsets(axis), middles, atol=1e-4)
    assert scan.stored_shape == SHAPE


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("@version", 2, "newer"),
        ("@version", None, "version"),
        ("@format", "jdcbct-result", "not a jdcbct-scan"),
        ("exchange/data", np.ones((3, 4)), "views, rows, columns"),
        ("exchange/data_white", None, "data_white is missing"),
        ("exchange/data_white", np.ones((1, 3, 4)), "data_white has shape"),
        ("exchange/data_white", np.zeros((1, *SHAPE)), "nowhere above"),
        ("exchange/theta", ANGLES[1:], "59 angles"),
        ("exchange/theta", np.deg2rad(ANGLES), "radians"),
        ("exchange/theta@units", "rad", "degrees"),
        ("exchange/theta@units", None, "units"),
        ("geometry/source_to_axis_mm", 900.0, "swapped"),
        ("geometry/source_to_axis_mm", np.nan, "NaN"),
        ("geometry/pixel_size_mm", "wide", "real numbers"),
        ("geometry/detector_offset_mm", np.zeros(3), "pair"),
        ("beam/energy_kev", [40e3, 60e3], "keV"),
        ("beam/bowtie_mm", np.ones(5), "5 thicknesses"),
        ("beam/bowtie_mm@material", "unobtainium", "unknown material"),
    ],
)
def test_malformed_scans(path, name, value, cause):
    edit(path, name, value)
    with pytest.raises(InputError, match=cause):
        jdcbct.read_scan(path)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("@version", 2, "newer"),
        ("red", None, "red is missing"),
        ("red", np.ones((2, 2)), "malformed"),
        ("red@voxel_size_mm", None, "voxel_size_mm"),
        ("@settings", "{", "malformed"),
        ("@status", "[]", "malformed"),
        ("determined", np.ones(3), "determined"),
        ("scatter_nodes", np.ones(3), "scatter_nodes"),
        ("history/update", "text", "history/update"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*edited or damaged")
def test_malformed_results(path, name, value, cause):
    jdcbct.write_result(path, RESULT)
    edit(path, name, value)
    with pytest.raises(InputError, match=cause):
        jdcbct.read_result(path)


def test_damaged_attribute_table(path):
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"format\0") - 8] = 0xFF  # the version of that attribute's message
    path.write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        read_exchange(path)


def test_truncated_file(path):
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        jdcbct.read_scan(path)


@pytest.mark.parametrize("count", [59, 61])
def test_a_failed_write_keeps_the_old_file_and_leaves_no_scratch(path, count):
    with pytest.raises(InputError, match="60 angles"):
        jdcbct.write_scan(path, dataclasses.replace(SCAN, tube_output=None), [VIEWS[0]] * count)
    assert list(path.parent.iterdir()) == [path]
    assert_same(jdcbct.read_scan(path), SCAN)


@pytest.mark.parametrize(
    ("name", "misspelt"),
    [
        ("exchange/data_dark", "exchange/data_drak"),
        ("exchange/data_dark", "exchange/Darks"),
        ("beam/bowtie_mm", "beam/bowtie"),
        ("geometry/field_mm", "geometry/feild_mm"),
        ("beam/tube_output", "exchange/tube_output"),
        ("panel", "pannel"),
        ("panel/grid", "panel/gird"),
    ],
)
def test_a_misspelt_optional_name_is_refused_with_the_right_one(path, name, misspelt):
    with h5py.File(path, "r+") as file:
        file["exchange/data_dark"] = np.zeros(SHAPE)
        file.move(name, misspelt)
    with pytest.raises(InputError, match=f"{misspelt} would be ignored; did you mean the .* {name}\\?"):
        jdcbct.read_scan(path)


def test_a_misspelt_attribute_is_refused(path):
    edit(path, "@coherent_scater", "free-atom")
    with pytest.raises(InputError, match="`coherent_scatter`"):
        jdcbct.read_scan(path)


def test_harmless_extras_are_ignored(path):
    with h5py.File(path, "r+") as file:
        for name in ("theta_dark", "data_shift_x", "data_mask", "data_white_post"):
            file[f"exchange/{name}"] = np.zeros(3)
        for name in ("exchange_1/data_dark", "measurement/instrument/gain", "panel/log", "beam/tube_current"):
            file[name] = 1.0
        for name in ("implements", "exchange/title", "beam/screen"):
            file[name] = "words"
        file["process"] = h5py.ExternalLink("absent.h5", "/")
    assert_same(jdcbct.read_scan(path), SCAN)


@pytest.mark.parametrize("binning", [1, 2])
def test_a_scan_keeps_each_warning_of_its_reading_once(path, binning):
    edit(path, "@date", "14/03/2026")
    edit(path, "@records_crc32", 1)
    with pytest.warns(jdcbct.DataWarning) as raised:
        scan = jdcbct.read_scan(path, binning)
    kept = [doubt.message for doubt in scan.doubts]
    assert sorted(kept) == sorted({str(warning.message) for warning in raised})
    assert {"damage", "ignored"} <= {doubt.code for doubt in scan.doubts}


def test_a_result_keeps_the_warning_that_its_status_was_edited(path):
    jdcbct.write_result(path, RESULT)
    edit(path, "@settings", "{}")
    with pytest.warns(jdcbct.DataWarning, match="edited or damaged"):
        status = jdcbct.read_result(path).status
    assert [doubt.code for doubt in status.warnings] == ["a", "damage"]


def test_a_scan_keeps_the_warning_that_its_angles_look_like_radians(path):
    edit(path, "exchange/theta", np.arange(len(ANGLES)) * 0.2003)  # two turns, if they are radians
    with pytest.warns(jdcbct.DataWarning, match="look like radians"):
        [doubt] = jdcbct.read_scan(path).doubts
    assert "look like radians" in doubt.message
