import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import xraylib
from scipy.integrate import trapezoid
from scipy.special import ndtr

import jdcbct
from jdcbct import Beam, Geometry, Grid, material
from jdcbct.forward.counts import record, restore
from jdcbct.physics import lookup
from jdcbct.physics.strips import strip_transmission
from jdcbct.physics.tabulate import ideal_flat

BEAM = Beam(*jdcbct.tube_spectrum(120, {"Al": 1.0}))
PANEL = Geometry.circular([0.0], 800, 1100, (64, 64), 2.0)


def test_water_and_bone_match_nist():
    # NIST's mass attenuation coefficients at 60 keV, in cm²/g.
    assert material("water").attenuation_per_mm(60.0) * 10 == pytest.approx(0.2059, rel=2e-3)
    assert material("bone").attenuation_per_mm(60.0) * 10 / 1.92 == pytest.approx(0.3148, rel=2e-3)


def test_differential_cross_sections_integrate_to_the_totals():
    bone, theta = material("bone"), np.linspace(0, np.pi, 20_000)
    cosine, momentum = np.cos(theta), 50.0 / lookup.HC_KEV_ANGSTROM * np.sin(theta / 2)
    ring = 2 * np.pi * np.sin(theta)
    compton = trapezoid(ring * lookup.klein_nishina(50.0, cosine) * bone.incoherent_per_mm(momentum), theta)
    rayleigh = trapezoid(ring * lookup.thomson(cosine) * bone.coherent_per_mm(momentum), theta)
    assert (compton, rayleigh) == pytest.approx(
        (float(bone.compton_per_mm(50.0)), float(bone.rayleigh_per_mm(50.0))), rel=0.01
    )


def test_the_tissue_curve_passes_through_its_tissues():
    curve, energy = jdcbct.tissue_curve(), np.array([25.0, 60.0, 110.0])
    for tissue in map(material, ("lung", "adipose", "water", "muscle", "bone")):
        np.testing.assert_allclose(
            curve.attenuation_per_mm(tissue.red, energy), tissue.attenuation_per_mm(energy)
        )
        assert curve.mass_density(tissue.red) == pytest.approx(tissue.density)
    assert curve.composition(material("bone").red)[20] == pytest.approx(0.225)
    titanium = material("Ti")
    assert curve.with_metal().attenuation_per_mm(titanium.red, 60.0) == pytest.approx(
        titanium.attenuation_per_mm(60.0)
    )


@pytest.mark.parametrize("segments", [2, 3])
def test_the_polyquant_fit_matches_masons(segments):
    curve = jdcbct.polyquant_curve(segments)
    assert len(curve.red) == segments + 1
    assert curve.red[1] == pytest.approx(1.006, abs=0.02)
    assert curve.attenuation_per_mm(0.5, 60.0) / 0.5 == pytest.approx(0.0197, rel=0.01)


def test_detector_responses():
    energy, signal = jdcbct.detector_response("CsI", 0.6)
    stopped = 1 - np.exp(-xraylib.CS_Total_CP("CsI", 80.0) * 4.51 * 0.06)
    assert np.interp(80.0, energy, signal) == pytest.approx(80 * stopped, rel=1e-3)
    assert np.ptp(jdcbct.detector_response("counting")[1]) == 0


@pytest.mark.parametrize(
    ("name", "length", "curve"),
    [
        ("water", 400.0, jdcbct.tissue_curve()),
        ("bone", 60.0, jdcbct.tissue_curve()),
        ("adipose", 5.0, jdcbct.tissue_curve()),
        ("Ti", 12.0, jdcbct.tissue_curve().with_metal()),
        ("H2000O1000I5@1.2", 30.0, jdcbct.material_curve(["water", "H2000O1000I5@1.2", "bone"])),
    ],
)
def test_the_primary_is_beer_lambert_over_every_bin_behind_a_bowtie(name, length, curve):
    bowtie = np.linspace(0, 25, 64)
    beam = Beam(BEAM.energy_kev, BEAM.photon_fraction, *jdcbct.detector_response("CsI", 0.6), bowtie)
    slab, grid = material(name), Grid((4, 16, 4), (200.0, length / 16, 200.0))
    model = jdcbct.build_model(beam, PANEL, np.ones((64, 64)), curve)
    lines = -np.log(jdcbct.primary(np.full(grid.shape, slab.red), grid, PANEL, model)[0, 32])
    energy = beam.energy_kev[:, None]
    weight = (
        beam.photon_fraction[:, None]
        * beam.signal_per_photon(energy)
        * np.exp(-material("Al").attenuation_per_mm(energy) * bowtie)
    )
    path = length * np.hypot(1, (np.arange(64) - 31.5) * 2 / 1100)
    exact = -np.log((weight * np.exp(-slab.attenuation_per_mm(energy) * path)).sum(0) / weight.sum(0))
    np.testing.assert_allclose(lines, exact, rtol=8e-3 if name == "Ti" else 4e-3)


def test_a_bowtie_is_recovered_from_its_flat_field():
    bowtie = 25 * np.linspace(-1, 1, 64) ** 2
    flat = ideal_flat(dataclasses.replace(BEAM, bowtie_mm=bowtie), PANEL)
    inferred = jdcbct.infer_bowtie(jdcbct.Scan(np.ones((1, 64, 64)), flat, PANEL, BEAM)).beam.bowtie_mm
    np.testing.assert_allclose(inferred, bowtie, atol=0.2)


def test_an_opaque_grid_passes_the_open_share_of_each_period():
    model = jdcbct.build_model(BEAM, PANEL, panel=jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 40.0, 0.05)))
    tangent = np.float32([0.0, 0.02, 0.05, 0.09, 0.2])
    passed = strip_transmission(model.strips, tangent, jnp.hypot(1, tangent), jnp.float32(8.0))
    np.testing.assert_allclose(passed, 0.8 * np.maximum(1 - 10 * tangent, 0), atol=0.005)


def test_a_leaky_grid_matches_rays_traced_through_its_strips():
    model = jdcbct.build_model(BEAM, PANEL, panel=jdcbct.Panel(jdcbct.AntiScatterGrid(8.0, 40.0, 0.05)))
    entry, height = np.arange(500)[:, None] / 500 * 0.25, (np.arange(4000) + 0.5) / 4000 * 1.6
    for tangent in (0.01, 0.14, 0.3, 0.9):
        lead_mm = ((entry + tangent * height) % 0.25 < 0.05).mean(1) * 1.6 * np.hypot(1, tangent)
        traced = np.exp(-material("Pb").attenuation_per_mm(70.0) * lead_mm).mean()
        assert strip_transmission(
            model.strips, jnp.float32(tangent), jnp.hypot(1, tangent), jnp.float32(70.0)
        ) == pytest.approx(traced, rel=0.01)


def test_glare_turns_an_edge_into_the_error_function_and_is_undone():
    beam = dataclasses.replace(BEAM, background_fraction=0.04)
    model = jdcbct.build_model(
        beam, PANEL, np.ones((64, 64)), panel=jdcbct.Panel(glare_fraction=0.1, glare_sigma_mm=8.0)
    )
    u = (np.arange(64) - 31.5) * 2
    edge = np.tile(np.float32(u > 0), (64, 1))
    recorded = record(edge[None], model)
    np.testing.assert_allclose(recorded[0, 32], 0.04 + 0.96 * (0.9 * (u > 0) + 0.1 * ndtr(u / 8)), atol=2e-4)
    np.testing.assert_allclose(restore(recorded, model)[0], edge, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: material("unobtainium"), "unknown material"),
        (lambda: material("C2H4"), "needs a density"),
        (lambda: Beam([60_000.0], [1.0]), "in keV"),
        (lambda: jdcbct.tube_spectrum(5), "cannot model"),
        (lambda: jdcbct.material_curve(["water", "water"]), "same electron density"),
    ],
)
def test_bad_physics_is_refused_by_name(call, cause):
    with pytest.raises(jdcbct.InputError, match=cause):
        call()
