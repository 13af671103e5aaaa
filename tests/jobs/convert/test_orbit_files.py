"""Matrices and cone vectors as files, through to an export in their own frame."""

import numpy as np
import pytest
import SimpleITK
import tifffile
from scipy import io
from scipy.spatial.transform import Rotation

import jdcbct
from jdcbct.io.readers.rtk import read_rtk_geometry
from tests.support.spheres import (
    OPEN,
    PITCH,
    SDD,
    SHAPE,
    SOD,
    SPHERES,
    command,
    converted,
    line_integrals,
    refusal,
    spectrum_file,
)

TURN, SHIFT = Rotation.from_rotvec([50, -20, 100], degrees=True).as_matrix(), np.array([120.0, -40, 300])


def vectors(turn=TURN, shift=SHIFT, roll=0.0, upward=1):
    gantry = Rotation.from_rotvec(np.outer(np.arange(0, 360, 6), [0, 0, 1]), degrees=True).as_matrix()
    sides = Rotation.from_rotvec([0, roll, 0], degrees=True).apply([[PITCH, 0, 0], [0, 0, upward * PITCH]])
    return np.array([[0, -SOD, 0], [3, SDD - SOD, 0], *sides]) @ (turn @ gantry).mT + np.outer(
        [1, 1, 0, 0], shift
    )


def views_of(placed, turn=TURN, shift=SHIFT):
    spheres = [(*turn @ centre + shift, radius, mu) for *centre, radius, mu in SPHERES]
    row, column = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in SHAPE), indexing="ij")
    lines = [
        line_integrals(s, c + column[..., None] * u + row[..., None] * v, spheres) for s, c, u, v in placed
    ]
    return np.float32(OPEN * np.exp(-np.array(lines)))


def matrices_of(placed, first_pixel=True):
    """From a point's coordinates in the basis of the panel's sides and the ray to one pixel."""
    source, centre, u, v = placed.transpose(1, 0, 2)
    origin = centre - first_pixel * ((SHAPE[1] - 1) / 2 * u + (SHAPE[0] - 1) / 2 * v)
    scale = 1 if first_pixel else PITCH
    inverse = np.linalg.inv(np.stack([u / scale, v / scale, origin - source], -1))
    return -7 * np.concatenate([inverse, -inverse @ source[..., None]], -1)


def words_for(folder, views, file):
    tifffile.imwrite(folder / "views.tif", views)
    return (
        folder / "views.tif",
        "--geometry",
        folder / file,
        "--open-beam",
        OPEN,
        "--spectrum",
        spectrum_file(folder),
    )


WRITERS = {
    "vectors.geom": lambda path, v: np.savetxt(path, v.reshape(-1, 12)),
    "vectors.npy": lambda path, v: np.save(path, v.reshape(-1, 12)),
    "rows.csv": lambda path, v: np.savetxt(
        path, np.c_[range(60), matrices_of(v).reshape(-1, 12)], delimiter=","
    ),
    "blocks.txt": lambda path, v: np.savetxt(path, matrices_of(v, False).reshape(-1, 4), header="P, in mm"),
    "stack.mat": lambda path, v: io.savemat(path, {"P": matrices_of(v).transpose(1, 2, 0), "n": 60}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_of_file_gives_the_orbit(tmp_path, capsys, name):
    WRITERS[name](tmp_path / name, placed := vectors(upward=-1))
    scan = converted(tmp_path, *words_for(tmp_path, views := views_of(placed), name), "--pixel-size", PITCH)
    assert capsys.readouterr().err == ""
    found, frame = scan.geometry.to_cone_vectors().reshape(-1, 4, 3), scan.geometry.user_frame
    np.testing.assert_allclose(found[:, :2], placed[:, :2], atol=1e-3)
    row, column = (1 if found[0, k] @ placed[0, k] > 0 else -1 for k in (3, 2))
    np.testing.assert_array_equal(scan.data, views[:, ::row, ::column])
    np.testing.assert_allclose(np.array(frame)[:, 3], SHIFT, atol=1e-3)


@pytest.mark.parametrize("units", ["pixels", "mm"])
def test_matrices_about_z_are_not_taken_for_cone_vectors(tmp_path, capsys, units):
    """Their last six numbers are two vectors at right angles too."""
    placed, frame = vectors(np.eye(3), 0 * SHIFT), (np.eye(3), 0 * SHIFT)
    np.save(tmp_path / "p.npy", matrices_of(placed, units == "pixels"))
    scan = converted(tmp_path, *words_for(tmp_path, views_of(placed, *frame), "p.npy"), "--pixel-size", PITCH)
    assert f"matrices in {units}" in capsys.readouterr().out
    np.testing.assert_allclose(scan.geometry.to_cone_vectors().reshape(-1, 4, 3), placed, atol=1e-3)


def test_an_export_lands_in_the_frame_of_the_matrices(tmp_path):
    np.save(tmp_path / "p.npy", matrices_of(placed := vectors(roll=25)))
    converted(tmp_path, *words_for(tmp_path, views_of(placed), "p.npy"), "--pixel-size", PITCH)
    # Converting again, and binning, keep the frame.
    assert command("convert", tmp_path / "scan.h5", "-o", tmp_path / "again.h5") == 0
    options = "--method", "uncorrected", "--voxel-size", 2.7, "--shape", 24, 28, 26
    assert command("reconstruct", tmp_path / "again.h5", "-o", tmp_path / "red.h5", *options) == 0
    for name in ("red.mha", "red.nrrd", "red.nii", "dicom"):
        path = tmp_path / name
        assert command("export", tmp_path / "red.h5", "-o", path, "--values", "red") == 0
        series = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames
        image = SimpleITK.ReadImage(series(str(path)) if path.is_dir() else path)
        red = SimpleITK.GetArrayFromImage(image)
        index = np.indices(red.shape)[::-1].transpose(1, 2, 3, 0)
        points = index @ (np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()).T + image.GetOrigin()
        for *centre, radius, _ in SPHERES[1:5]:
            near = np.linalg.norm(points - (true := TURN @ centre + SHIFT), axis=-1) < radius + 2
            weight = np.maximum(red[near] - red[near].max() / 2, 0)
            assert np.linalg.norm(weight @ points[near] / weight.sum() - true) < 2.7 / 2, name
    with pytest.warns(jdcbct.DataWarning, match="TIFF cannot state"):
        jdcbct.export(tmp_path / "red.tif", jdcbct.read_result(tmp_path / "red.h5"))


def test_images_that_lie_sideways_to_their_vectors(tmp_path, capsys):
    np.savetxt(tmp_path / "v.geom", (placed := vectors(np.eye(3), 0 * SHIFT)).reshape(-1, 12))
    views = views_of(placed, np.eye(3), 0 * SHIFT)
    np.testing.assert_array_equal(converted(tmp_path, *words_for(tmp_path, views.mT, "v.geom")).data, views)
    assert "--axis horizontal confirms it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("numbers", "pitch", "cause"),
    [
        (matrices_of(vectors())[1:].reshape(-1, 12), PITCH, "59 angles but there are 60"),
        (matrices_of(vectors()).reshape(-1, 12), None, "--pixel-size"),
        (matrices_of(vectors()).reshape(-1, 12), PITCH / 10, "short of the axis"),
        (matrices_of(vectors()).mT.reshape(-1, 12), PITCH, "row by row"),
        (
            ([[1, 0, 0], [0, 1, 9], [0, 0, 1]] @ matrices_of(vectors())).reshape(-1, 12),
            PITCH,
            "--matrix-units",
        ),
        (vectors().reshape(-1, 12) / 1000, None, "lengths in mm"),
        (np.arange(60.0) * 6, PITCH, "--angles"),
        (
            (vectors() + np.arange(60)[:, None, None] * np.outer([1, 1, 0, 0], TURN[:, 2])).reshape(-1, 12),
            None,
            "helix",
        ),
    ],
)
def test_files_that_are_refused(tmp_path, capsys, numbers, pitch, cause):
    np.savetxt(tmp_path / "g.txt", numbers)
    words = *words_for(tmp_path, views_of(vectors()), "g.txt"), *["--pixel-size", pitch] * bool(pitch)
    assert cause in refusal(capsys, tmp_path, "convert", *words, "-o", tmp_path / "scan.h5")


def sample(reference_data, tmp_path, name):
    folder = reference_data / "inputs" / name
    words = [
        folder / word if (folder / word).exists() else word
        for word in (folder / "command").read_text().split()
    ]
    return converted(tmp_path, words[2], *words[5:])


def test_the_flexray_sample(reference_data, tmp_path):
    scan = sample(reference_data, tmp_path, "flexray-cone-vec")
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(0, -360, 41), atol=1e-4)
    np.testing.assert_allclose(scan.geometry.detector_offset, [[0, 6]] * 41, atol=1e-4)
    assert scan.geometry.shape == (24, 32)
    assert jdcbct.find_alignment(scan).offset_mm == pytest.approx(6, abs=1)


def test_the_mirrored_c_arm_sample(reference_data, tmp_path):
    geometry = sample(reference_data, tmp_path, "carm-matrices-mirrored").geometry
    np.testing.assert_allclose(np.diff(geometry.angles_deg), [4] * 49, atol=1e-3)
    distances = geometry.source_to_axis[1], geometry.source_to_detector[1]
    assert distances == pytest.approx((300.65, 450.47), abs=0.01)


@pytest.mark.parametrize("name", ["varian", "elekta"])
def test_measured_linac_orbits_are_kept_as_they_are(reference_data, name):
    rtk = read_rtk_geometry(reference_data / f"formats/rtk/simcbctgenerator/geometry_{name}.xml")
    placed = np.stack([rtk.source, rtk.origin, *rtk.axes.transpose(2, 0, 1)], 1)
    geometry = jdcbct.Geometry.from_cone_vectors(placed, (384, 400))
    assert geometry.user_frame is None and geometry.tilt is None
    np.testing.assert_allclose((geometry.angles_deg - rtk.angles_deg + 180) % 360, 180, atol=1e-3)


def test_what_would_leave_the_files_frame_is_refused_or_warned_of(tmp_path, capsys):
    np.savetxt(tmp_path / "v.txt", vectors().reshape(-1, 12))
    words = words_for(tmp_path, views_of(vectors())[::-1], "v.txt")
    assert "as-stored" in refusal(
        capsys, tmp_path, "convert", *words, "--axis", "vertical", "-o", tmp_path / "s.h5"
    )
    converted(tmp_path, *words)
    assert "direction: the data disagree" in capsys.readouterr().out
    converted(tmp_path, *words, "--find-axis")
    assert "reverse that file's views instead" in capsys.readouterr().err
