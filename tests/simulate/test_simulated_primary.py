"""Scatter-free simulations against closed forms, and the command's files and refusals."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest
import SimpleITK
import xraylib

import jdcbct
from jdcbct.cli import main
from jdcbct.io.native.truth_file import read_red_volume, read_truth
from jdcbct.simulate import PHANTOMS, SCANNERS, cylinder_phantom, phantom, simulate_scan, volume_phantom

GEOMETRY = SCANNERS["head"].geometry(4, 64)
ENERGIES, FRACTIONS = np.array([40.0, 90.0]), np.array([0.7, 0.3])
BEAM = jdcbct.Beam(ENERGIES, FRACTIONS)
SMALL = ["--views", "4", "--pixels", "64", "--no-scatter", "--quiet"]


def cylinder_scan(beam=BEAM, panel=None, field_mm=None, photons=0, **options):
    return simulate_scan(
        cylinder_phantom(), GEOMETRY, beam, panel, field_mm, photons=photons, scatter=False, **options
    )


def test_a_cylinder_behind_a_bowtie_follows_beer_lambert():
    bowtie_mm = np.linspace(0, 30, 64)
    scan, _ = cylinder_scan(dataclasses.replace(BEAM, bowtie_mm=bowtie_mm))
    u = (np.arange(64) - 31.5) * 6.4
    chord_mm = 2 * np.sqrt(np.maximum(100**2 - (800 * u / np.hypot(u, 1100)) ** 2, 0))
    water, aluminium = (
        np.array([xraylib.CS_Total_CP(formula, e) * density / 10 for e in ENERGIES])
        for formula, density in (("H2O", 1.0), ("Al", 2.699))
    )
    weight = (FRACTIONS * ENERGIES)[:, None] * np.exp(-np.outer(aluminium, bowtie_mm))
    expected = -np.log((weight * np.exp(-np.outer(water, chord_mm))).sum(0) / weight.sum(0))
    lines, deep = -np.log(scan.data[:, 32] / scan.flat[32]), chord_mm > 140
    np.testing.assert_allclose(lines.mean(0)[deep], expected[deep], rtol=0.015)
    assert abs(lines[:, deep].mean() / expected[deep].mean() - 1) < 0.003


def test_noise_is_poisson_and_follows_the_key():
    clean = cylinder_scan()[0].data
    first, again, other = (cylinder_scan(photons=1e4, key=jax.random.key(n))[0].data for n in (1, 1, 2))
    assert np.std((first - clean) / np.sqrt(clean * 60_000 / 1e4)) == pytest.approx(1, abs=0.03)
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_background_glare_and_collimator_are_recorded():
    clean, middle = cylinder_scan()[0], (0, 32, 32)
    hazy = cylinder_scan(dataclasses.replace(BEAM, background_fraction=0.04))[0]
    assert hazy.data[middle] == pytest.approx(0.96 * clean.data[middle] + 0.04 * 60_000, rel=1e-4)
    glaring = cylinder_scan(panel=jdcbct.Panel(glare_fraction=0.1, glare_sigma_mm=40.0))[0]
    assert glaring.data[middle] > 1.2 * clean.data[middle]
    assert glaring.data.sum() == pytest.approx(clean.data.sum(), rel=0.01)
    slit, truth = cylinder_scan(field_mm=[-32, 32, -205, 205])
    assert list(np.flatnonzero(slit.data.any((0, 2)))) == list(range(27, 37))
    assert 15 < truth.grid.coordinates(0)[truth.mask.any((1, 2))].max() < 32 * 800 / 1100


@pytest.mark.parametrize("name", PHANTOMS)
def test_a_phantom_holds_each_of_its_materials_and_no_other(name):
    specimen = phantom(name)
    np.testing.assert_allclose(np.unique(specimen.red_on(specimen.grid(2.0))), specimen.curve.red, rtol=1e-6)


def test_gammex_has_the_papers_dimensions():
    grid = phantom("gammex").grid(0.8)
    red = phantom("gammex").red_on(grid)
    volumes = np.unique(red, return_counts=True)[1][1:] * np.prod(grid.voxel_size)
    pair = 2 * np.pi * 15**2 * 100
    np.testing.assert_allclose(volumes, [pair, pair, np.pi * 1e6 - 4 * pair, pair, pair], rtol=0.01)


def test_a_volume_file_keeps_its_handedness_and_its_electrons(tmp_path):
    red = np.zeros((4, 6, 8), np.float32)
    red[1:3, 1, 6] = 1.5
    image = SimpleITK.GetImageFromArray(red)
    image.SetSpacing((2.0, 3.0, 5.0))
    image.SetDirection((-1, 0, 0, 0, -1, 0, 0, 0, 1))  # x to the right, y to the front
    SimpleITK.WriteImage(image, str(tmp_path / "red.nii.gz"))
    specimen = volume_phantom(*read_red_volume(tmp_path / "red.nii.gz"))
    assert specimen.center_mm == pytest.approx((0, 4.5, -5))
    grid = jdcbct.Grid((21, 21, 21), 1.3)
    assert specimen.red_on(grid).sum() * 1.3**3 == pytest.approx(2 * 1.5 * 30, rel=1e-4)


def test_the_command_writes_a_scan_and_its_truth(tmp_path):
    assert main(["simulate", "cylinder", "-o", str(tmp_path / "a.h5"), "--photons", "0", *SMALL]) == 0
    scan, truth = jdcbct.read_scan(tmp_path / "a.h5"), read_truth(tmp_path / "a_truth.h5")
    np.testing.assert_array_equal(scan.data[truth.views], truth.primary)
    assert truth.red.sum() * np.prod(truth.grid.voxel_size) == pytest.approx(np.pi * 1e6, rel=0.005)
    np.testing.assert_allclose(truth.red[truth.mask], 1, atol=1e-3)
    with h5py.File(tmp_path / "a_truth.h5", "r+") as file:
        assert set(file) == {"red", "mask", "views", "flat", "primary", "compton", "rayleigh", "multiple"}
        del file["mask"]
        file["mask"] = np.ones((2, 2, 2), bool)
    with pytest.raises(jdcbct.InputError, match="mask has shape"):
        read_truth(tmp_path / "a_truth.h5")
    with pytest.raises(jdcbct.InputError, match="not a truth file"):
        read_truth(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("skull", "neither a file nor a phantom"),
        ("head --diameter 50", "cylinder only"),
        ("cylinder --diameter -5", "must be positive"),
        ("cylinder --diameter 700 --height 10", "would hit"),
        ("cylinder --material cheese", "unknown material"),
        ("gammex --filters Al", "Al=2.5"),
        ("gammex --photons -1", "photons"),
        ("gammex --views 0", "at least 1 view"),
        ("hu.mha", "convert HU to RED"),
        ("junk.mha", "cannot read"),
        ("hu.mha -o hu.mha", "also an input"),
    ],
)
def test_bad_input_is_refused(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(np.full((3, 3, 3), -1000, np.int16)), "hu.mha")
    (tmp_path / "junk.mha").write_text("not a volume")
    assert main(["simulate", "-o", "scan.h5", *SMALL, *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hu.mha", "junk.mha"]
