"""Folders, stacks and HDF5 through the command, against the arrays that were saved."""

import dataclasses
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import jdcbct
from jdcbct.io.native import overview, scan_file
from jdcbct.jobs.convert import aligning, pipeline
from tests.support.spheres import (
    ANGLES,
    BEAM,
    OPEN,
    SHAPE,
    VIEWS,
    command,
    converted,
    counts,
    plain_flags,
    refusal,
    scan_of,
    spectrum_file,
    tiff_folder,
)


def test_tiff_folder_in_natural_order_without_a_warning(tmp_path, capsys):
    folder = tiff_folder(tmp_path / "views [1] é")
    (folder / "._view3.tif").write_bytes(b"left by macOS")
    (folder / "notes.txt").write_text("hello")
    scan = converted(tmp_path, folder, *plain_flags(tmp_path))
    np.testing.assert_array_equal(scan.data, VIEWS)
    np.testing.assert_array_equal(scan.geometry.angles_deg, ANGLES)
    np.testing.assert_allclose(scan.beam.signal_per_photon(np.array([30.0, 60.0])), [30, 60])
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("change", "cause"), [(-1, "missing at one end"), (1, "both ends were taken")])
def test_one_image_off_a_full_turn_is_pointed_out(tmp_path, capsys, change, cause):
    views = np.concatenate([VIEWS, VIEWS[:1]])[: len(VIEWS) + change]
    converted(tmp_path, tiff_folder(tmp_path / "views", views), *plain_flags(tmp_path))
    said = capsys.readouterr()
    assert f"{cause}, give --angle-step {360 / len(VIEWS):g} " in said.err
    assert f"angle step: {360 / len(views):.4g}°" in said.out


def test_png_with_a_horizontal_axis_and_signed_angles_in_the_names(tmp_path, capsys):
    angles = ANGLES - 178.5
    views = counts(angles).astype(np.uint16)
    for angle, view in zip(angles, views, strict=True):
        Image.fromarray(np.rot90(view[::-1], -1)).save(tmp_path / f"run2_{angle:g}.png")
    scan = converted(tmp_path, tmp_path, *plain_flags(tmp_path, axis="horizontal", angle_range=None))
    np.testing.assert_array_equal(scan.data, views)
    np.testing.assert_array_equal(scan.geometry.angles_deg, angles)
    assert "taken as degrees" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["plain", "big-endian", "deflate", "lzw", "imagej-packed", "bigtiff"])
def test_multi_page_tiff(tmp_path, kind):
    path, pages = tmp_path / "stack.TIF", VIEWS[:, ::-1]
    if kind == "lzw":
        first, *rest = map(Image.fromarray, pages)
        first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")
    else:
        options = {
            "big-endian": {"byteorder": ">"},
            "deflate": {"compression": "zlib"},
            "bigtiff": {"bigtiff": True},
            "imagej-packed": {"imagej": True, "truncate": True, "byteorder": ">"},
        }
        tifffile.imwrite(path, pages, **options.get(kind, {}))
    np.testing.assert_array_equal(converted(tmp_path, path, *plain_flags(tmp_path)).data, VIEWS)


@pytest.mark.parametrize("named", [True, False])
def test_flats_darks_bad_and_saturated_pixels(tmp_path, named):
    gain, dark = np.linspace(0.9, 1.1, SHAPE[0])[:, None], np.linspace(100, 900, SHAPE[1]) + np.zeros(SHAPE)
    raw = (VIEWS * gain + dark).round().astype(np.uint16)
    raw[:, 10, 20], raw[7, 3, 4] = dark[10, 20], 65535
    folder = tiff_folder(tmp_path / "views", raw)
    tiff_folder(folder, [(OPEN * gain + dark + d).astype(np.uint16) for d in (-500, 500)], "flat_{}.tif")
    tiff_folder(folder, [dark.astype(np.uint16)], "dark{}.tif")
    fields = {"flat": folder / "flat_*.tif", "dark": folder / "dark0.tif"} if named else {}
    scan = converted(tmp_path, folder, *plain_flags(tmp_path, open_beam=None, **fields))
    expected = VIEWS / OPEN
    expected[:, 10, 20], expected[7, 3, 4] = np.nan, np.inf
    np.testing.assert_allclose(scan.data / scan.flat, expected, atol=1e-4)


def test_open_beam_and_its_drift_are_estimated_with_a_warning(tmp_path, capsys):
    drift = 1 + 0.05 * np.sin(np.arange(len(VIEWS)))
    folder = tiff_folder(tmp_path / "views", (VIEWS * drift[:, None, None]).astype(np.uint16))
    scan = converted(tmp_path, folder, *plain_flags(tmp_path, open_beam=None))
    np.testing.assert_allclose(
        scan.data / scan.flat / scan.tube_output[:, None, None], VIEWS / OPEN, rtol=2e-3
    )
    assert "warning: there is no flat field" in capsys.readouterr().err


def test_transmission_through_a_thick_truncated_object_is_not_taken_for_line_integrals(tmp_path, capsys):
    views = counts(offset=(0, 45), spheres=[(12, 0, 0, 55, 0.05)]) / np.float32(OPEN)
    folder = tiff_folder(tmp_path / "views", views)
    np.testing.assert_array_equal(
        converted(tmp_path, folder, *plain_flags(tmp_path, open_beam=1)).data, views
    )
    words = ("convert", tiff_folder(folder, 5 * views), "-o", tmp_path / "again.h5")
    assert "--values" in refusal(capsys, tmp_path, *words, *plain_flags(tmp_path, open_beam=None))


def test_wrong_geometry_is_warned_of_and_corrected_on_request(tmp_path, capsys):
    angles = np.arange(0, 360, 3.0)
    folder = tiff_folder(tmp_path / "views", counts(-angles, (0, 5), tilt=2.5))
    assert converted(tmp_path, folder, *plain_flags(tmp_path)).geometry.detector_offset[0, 1] == 0
    warned = capsys.readouterr().err
    assert all(words in warned for words in ("opposite direction", "column offset", "leans"))
    scan = converted(tmp_path, folder, *plain_flags(tmp_path), "--find-axis")
    np.testing.assert_array_equal(scan.geometry.angles_deg, -angles)
    assert scan.geometry.detector_offset[0, 1] == pytest.approx(5, abs=0.3)
    # Interpolation blurs edges, so the place of each row's shadow is compared, not its pixels.
    shadows = [np.nansum(1 - views / OPEN, 0)[8:-8] for views in (scan.data, counts(-angles, (0, 5)))]
    found, upright = (shadow @ np.arange(SHAPE[1]) / shadow.sum(1) for shadow in shadows)
    np.testing.assert_allclose(found, upright, atol=0.1)


def test_a_panel_binned_unevenly_for_the_search_gives_the_same_offset(tmp_path, monkeypatch):
    monkeypatch.setattr(aligning, "_PREVIEW_COLUMNS", 28)
    folder = tiff_folder(tmp_path / "views", counts(offset=(0, 5))[..., :-1])
    scan = converted(tmp_path, folder, *plain_flags(tmp_path), "--find-axis")
    assert scan.geometry.detector_offset[0, 1] == pytest.approx(4, abs=0.4)


def test_find_axis_says_when_the_data_cannot_tell(tmp_path, capsys):
    folder = tiff_folder(tmp_path / "views", VIEWS[:15])
    scan = converted(tmp_path, folder, *plain_flags(tmp_path, angle_range=90), "--find-axis")
    assert "warning: the data cannot tell" in capsys.readouterr().err
    assert not scan.geometry.detector_offset.any()


def test_toml_gives_everything_and_flags_override_it(tmp_path):
    tiff_folder(tmp_path / "views")
    np.savetxt(tmp_path / "angles.txt", np.deg2rad(ANGLES), header="angle (rad)")
    np.savetxt(tmp_path / "bowtie.txt", np.arange(SHAPE[1]))
    (tmp_path / "scanner.toml").write_text(
        """
        [geometry]
        source_to_axis_mm = 100
        source_to_detector_mm = 300
        pixel_size_mm = [2.5, 2]
        angles = "angles.txt"
        [images]
        axis = "vertical"
        open_beam = 50000
        [beam]
        kvp = 80
        filters_mm = { Al = 2.5, Cu = 0.1 }
        bowtie = "bowtie.txt"
        bowtie_material = "teflon"
        [panel]
        detector = "CsI=0.6"
        grid_ratio = 10
        grid_lines_per_cm = 60
        """
    )
    scan = converted(
        tmp_path, tmp_path / "views", "--geometry", tmp_path / "scanner.toml", "--source-to-axis", 200
    )
    assert (scan.geometry.source_to_axis[0], scan.geometry.pixel_size) == (200, (2.5, 2))
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES, atol=1e-4)
    np.testing.assert_allclose(scan.beam.photon_fraction, jdcbct.tube_spectrum(80, {"Al": 2.5, "Cu": 0.1})[1])
    np.testing.assert_allclose(scan.beam.detector_response, jdcbct.detector_response("CsI", 0.6)[1])
    assert (scan.beam.bowtie_mm[5], scan.beam.bowtie_material, scan.panel.grid.ratio) == (5, "teflon", 10)


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
def test_data_exchange_from_other_software(tmp_path, axes):
    order = (0, 1, 2) if axes.startswith("theta") else (1, 0, 2)
    with h5py.File(tmp_path / "aps.hdf", "w") as file:
        for name, images in (
            ("", VIEWS + 100),
            ("_white", np.full((2, *SHAPE), OPEN + 100)),
            ("_dark", np.full((3, *SHAPE), 100)),
        ):
            file[f"exchange/data{name}"] = images[:, ::-1].transpose(order).astype(">u2")
            file[f"exchange/data{name}"].attrs["axes"] = np.bytes_(axes)
        file["exchange/theta"] = ANGLES
    scan = converted(tmp_path, tmp_path / "aps.hdf", *plain_flags(tmp_path, open_beam=None, angle_range=None))
    np.testing.assert_array_equal(scan.data, VIEWS)
    np.testing.assert_array_equal(scan.flat, OPEN)
    np.testing.assert_array_equal(scan.geometry.angles_deg, ANGLES)


def test_our_own_scan_takes_a_new_spectrum_and_keeps_the_rest(tmp_path):
    beam = jdcbct.Beam([50.0], [1.0], [1.0, 200.0], [1.0, 1.0], np.arange(SHAPE[1]), "Cu", 0.02)
    old = scan_of(counts(offset=(1, 4)), offset=(1, 4), beam=beam, field_mm=np.array([-30, 30, -40, 50.0]))
    old = dataclasses.replace(
        old, panel=jdcbct.Panel(glare_fraction=0.1), tube_output=np.linspace(1, 1.01, 60)
    )
    jdcbct.write_scan(tmp_path / "old.h5", old)
    new = converted(tmp_path, tmp_path / "old.h5", "--spectrum", spectrum_file(tmp_path))
    np.testing.assert_array_equal(new.beam.energy_kev, BEAM.energy_kev)
    for pick in (
        lambda s: s.data,
        lambda s: s.beam.detector_response,
        lambda s: s.beam.bowtie_mm,
        lambda s: s.field_mm,
        lambda s: s.tube_output,
        lambda s: s.geometry.detector_offset,
        lambda s: s.panel.glare_fraction,
    ):
        np.testing.assert_array_equal(pick(new), pick(old))
    mirrored = converted(tmp_path, tmp_path / "old.h5", "--flip-columns", "--reverse")
    np.testing.assert_array_equal(mirrored.data, old.data[..., ::-1])
    np.testing.assert_array_equal(mirrored.geometry.detector_offset[0], [1, -4])
    np.testing.assert_array_equal(mirrored.field_mm, [-30, 30, -50, 40])
    assert mirrored.beam.bowtie_mm[0] == SHAPE[1] - 1


@pytest.mark.slow
def test_views_stream_through_without_being_held(tmp_path, monkeypatch):
    # The checks that follow the conversion hold a binned copy, of bounded size.
    monkeypatch.setattr(overview, "_MOST_SAMPLES", 1e5)
    monkeypatch.setattr(pipeline, "doubts_about_scan", lambda scan: ((), ()))
    monkeypatch.setattr(scan_file, "_READ_BYTES", 2**17)
    stack = np.repeat(VIEWS.astype(np.float32), 20, 0)
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, truncate=True)
    words = ("convert", tmp_path / "stack.tif", "-o", tmp_path / "scan.h5", *plain_flags(tmp_path))
    tracemalloc.start()
    status, peak = command(*words), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 0
    assert peak < stack.nbytes / 4


def test_measured_cylinder_from_distances_pixel_size_axis_and_beam(reference_data, tmp_path):
    flags = plain_flags(
        tmp_path, source_to_axis=308.7, source_to_detector=457.7, pixel_size=0.7405, axis="horizontal",
        angle_range=None, open_beam=None,
    )  # fmt: skip
    scan = converted(tmp_path, reference_data / "measured/cylinder/projections", *flags, "--find-axis")
    assert scan.geometry.detector_offset[0, 1] == pytest.approx(-0.75, abs=0.7405 / 2)
    np.testing.assert_array_equal(scan.geometry.angles_deg, -np.arange(0, 360, 2))
