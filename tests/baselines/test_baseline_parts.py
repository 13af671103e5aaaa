"""The baselines' parts, against closed forms and other libraries."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xraylib
from scipy import ndimage

import jdcbct
from jdcbct.baselines import ibhc
from jdcbct.baselines.proximal import NoKernels, ProxPolyquant, TotalVariation
from jdcbct.baselines.referenceless import otsu_thresholds
from jdcbct.baselines.superposition import distance_inward_mm
from jdcbct.baselines.total_variation import shrink_variation
from jdcbct.baselines.water_bench import central_beam


def test_otsu_separates_three_unequal_classes():
    random = np.random.default_rng(0)
    labels = random.choice(3, 5000, p=[0.6, 0.35, 0.05])
    image = np.float32(np.abs(np.array([0, 1, 2.2])[labels] + 0.07 * random.normal(size=5000)))
    assert (np.searchsorted(jax.jit(otsu_thresholds)(image), image) == labels).all()


@pytest.mark.parametrize("axis", range(3))
def test_total_variation_lowers_a_step_by_its_weight_over_each_side(axis):
    def volume(low, high):
        profile = np.float32([low] * 2 + [high] * 4)
        return np.moveaxis(np.broadcast_to(profile, (6, 6, 6)), 2, axis)

    shrunk = jax.jit(shrink_variation)(volume(1, 3), 0.4, 2000)
    np.testing.assert_allclose(shrunk, volume(1 + 0.4 / 2, 3 - 0.4 / 4), atol=2e-3)
    clipped = jax.jit(shrink_variation)(volume(-1, 3), 0.4, 2000)
    np.testing.assert_allclose(clipped, volume(0, 3 - 0.4 / 4), atol=2e-3)


def test_prox_polyquant_still_takes_none_for_no_kernels_and_no_smoothing():
    update = ProxPolyquant(kernels=None, smoothing=None)
    assert update == ProxPolyquant(NoKernels(), jdcbct.Prior())
    assert type(update.own_prior) is jdcbct.Prior
    assert not update.estimates_scatter
    assert dataclasses.replace(update, smoothing=3.0).own_prior == TotalVariation(3.0)


def test_distance_to_the_outline_is_scipys():
    shadow = np.random.default_rng(0).random((12, 17)) > 0.05
    expected = np.maximum(ndimage.distance_transform_edt(shadow, (3.0, 5.0)) - 1.5, 0)
    found = jax.jit(distance_inward_mm, static_argnums=1)(jnp.asarray(shadow), (3.0, 5.0))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_kernels_are_calibrated_behind_the_thinnest_part_of_a_bowtie():
    beam = dataclasses.replace(jdcbct.Beam([30.0, 90.0], [1, 1]), bowtie_mm=[20.0, 4.0, 20.0])
    passed = np.exp([-0.4 * 2.699 * xraylib.CS_Total(13, energy) for energy in (30.0, 90.0)])
    np.testing.assert_allclose(central_beam(beam).photon_fraction, passed / passed.sum(), rtol=0.01)


def _water_with_bone_rods():
    """Exact chords through 180 mm of water with two rods, attenuated by xraylib's cross-sections."""
    beam = jdcbct.Beam(*jdcbct.tube_spectrum(100, {"Al": 1.0}))
    geometry = jdcbct.Geometry.circular(np.arange(120) * 3.0, 800, 1100, (4, 80), 4.0)
    theta = np.deg2rad(geometry.angles_deg)[:, None]
    fan = np.arctan((np.arange(80) - 39.5) * 4.0 / 1100)

    def chord(x, radius):
        miss = x * np.cos(theta - fan) - 800 * np.sin(fan)
        return 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0))

    bone = chord(-50, 14) + chord(50, 14)
    lit = beam.energy_kev > 8
    depth = sum(
        np.multiply.outer(path, [xraylib.CS_Total_CP(name, e) * density / 10 for e in beam.energy_kev[lit]])
        for path, name, density in (
            (chord(0, 90) - bone, "Water, Liquid", 1.0),
            (bone, "Bone, Cortical (ICRP)", 1.85),
        )
    )
    weight = (beam.photon_fraction * beam.energy_kev)[lit]
    data = np.repeat((np.exp(-depth) @ weight / weight.sum())[:, None], 4, 1)
    return jdcbct.Scan(np.float32(data), np.ones((4, 80), np.float32), geometry, beam)


@pytest.mark.slow
def test_ibhc_removes_four_fifths_of_the_cupping_without_the_spectrum():
    scan = _water_with_bone_rods()
    result = jdcbct.reconstruct(scan, method=ibhc(scan, linearise=False))
    radius = np.hypot(result.grid.coordinates(1)[:, None], result.grid.coordinates(2))

    def cupping(attenuation):
        image = np.asarray(attenuation[2])
        return 1 - image[radius < 20].mean() / image[(radius > 72) & (radius < 82)].mean()

    before = cupping(jdcbct.fdk(-np.log(scan.data), result.grid, scan.geometry))
    after = cupping(jdcbct.tissue_curve().attenuation_per_mm(result.red, 60.0))
    assert before > 0.04
    assert abs(after) < 0.2 * before
