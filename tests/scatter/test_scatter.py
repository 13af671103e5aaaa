import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xraylib

import jdcbct
from experiments.tg195 import ratios_to_report, slab_tally
from jdcbct import Beam, Geometry, Grid, Lines, shrink, single_scatter_sum
from jdcbct.scatter.kernel import convolve
from jdcbct.scatter.smoothing import smooth, view_modes
from jdcbct.solver.correction import correct_primary

KEY = jax.random.key(0)
GRID = Grid((20, 28, 28), 4.0)
VIEW = Geometry.circular([25.0], 800, 1100, (32, 32), 8.0, (0.0, 30.0))
SPECTRUM = jdcbct.tube_spectrum(120, {"Al": 2.0})
NODES = (16, 16)


def bony():
    _, y, x = np.meshgrid(*map(GRID.coordinates, range(3)), indexing="ij")
    return np.float32(np.where(np.hypot(x - 15, y) < 16, 1.78, np.hypot(x, y) < 54))


def clinical_model():
    """A bowtie, a scintillator, a collimator and a grid: all that the scatter models must agree on."""
    beam = Beam(*SPECTRUM, *jdcbct.detector_response("CsI", 0.6), 20 * np.linspace(-0.7, 1, 32) ** 2)
    panel = jdcbct.Panel(jdcbct.AntiScatterGrid(4.0, 40.0))
    return beam, jdcbct.build_model(beam, VIEW, panel=panel, field_mm=[-33.0, 44.0, -128.0, 128.0])


def test_one_small_voxel_scatters_as_xraylib_says():
    grid, model = Grid((1, 1, 1), 0.2), jdcbct.build_model(Beam([60.0], [1.0]), VIEW, np.ones((32, 32)))
    compton, rayleigh = jdcbct.single_scatter(np.ones((1, 1, 1)), grid, VIEW, model, KEY, 4096, (2, 2))
    v, u = 64.0, 94.0
    theta, distance = np.arctan(np.hypot(u, v) / 300), np.linalg.norm([u, v, 300])
    per_cm2_g = (1100 / 800) ** 2 * 0.2**3 / 10 * 300 / distance**3
    kept = xraylib.ComptonEnergy(60.0, theta) / 60
    assert compton[0, 1, 1] == pytest.approx(
        per_cm2_g * kept * xraylib.DCS_Compt_CP("H2O", 60.0, theta), rel=0.02
    )
    assert rayleigh[0, 1, 1] == pytest.approx(per_cm2_g * xraylib.DCS_Rayl_CP("H2O", 60.0, theta), rel=0.02)


@pytest.mark.slow
def test_fast_single_scatter_matches_the_papers_sum_and_the_monte_carlo():
    beam, model = clinical_model()
    fast = np.array(jdcbct.single_scatter(bony(), GRID, VIEW, model, KEY, 1024, NODES))
    photons, energy = (
        np.bincount(np.int32(beam.energy_kev // 8), beam.photon_fraction * beam.energy_kev**n)[1:]
        for n in (0, 1)
    )
    binned = Lines(np.float32(energy / photons), np.float32(photons))
    plain = np.array(single_scatter_sum(bony(), GRID, VIEW, model, binned, NODES))
    assert np.abs(fast / plain - 1).mean() < 0.025

    tally = jdcbct.monte_carlo(bony(), GRID, VIEW, model, KEY, 2e6)
    simulated = shrink(np.asarray(tally.compton + tally.rayleigh), (4, 4))
    assert np.abs(shrink(fast.sum(0), (4, 4)) / simulated - 1).mean() < 0.02


def test_standard_errors_describe_the_spread_between_runs():
    model = clinical_model()[1]
    a, b = (jdcbct.monte_carlo(bony(), GRID, VIEW, model, jax.random.key(n), 2e5) for n in (1, 2))
    deviation = (a.multiple - b.multiple) / np.hypot(a.multiple_error, b.multiple_error)
    assert deviation.std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_monte_carlo_agrees_with_tg195(reference_data):
    found = ratios_to_report(reference_data / "tg195", 4e6, ["120kVp"])  # the next test has 56.4 keV
    assert len(found) == 4
    for (_, part), ratios in found.items():
        # The corner regions need ten times the photons; the experiment runs those.
        np.testing.assert_allclose(ratios[1:-1], 1, atol=0.05 if part == "single_rayleigh" else 0.03)


def test_multiple_scatter_agrees_with_published_figures():
    # AAPM TG-195 (Sechopoulos et al., Med. Phys. 42, 5679, 2015), case 2, full field, 56.4 keV: the mean of
    # its codes in eV for each photon, by the region's place in steps of 30 mm from the centre.
    published = {(0, 0): 11.478, (0, 3): 10.111, (3, 3): 8.932, (0, 6): 5.453}
    # With this many photons the noisiest region, the centre, has a standard error of 0.8%.
    tally = slab_tally(np.array([56.4]), np.ones(1), 4e6)["multiple"]
    for (down, across), energy_ev in published.items():
        mirrored = [np.rot90(tally, turns)[6 + down, 6 + across] for turns in range(4)]
        assert np.mean(mirrored) == pytest.approx(energy_ev, rel=0.03)


def test_fft_convolution_equals_the_direct_sum():
    source = np.random.default_rng(0).random((3, 2, 6, 9), np.float32)
    v, u = np.indices((6, 9)).reshape(2, -1) * np.array([[2.0], [3.0]])
    direct = source.reshape(3, 2, -1) @ np.exp(-((v - v[:, None]) ** 2 + (u - u[:, None]) ** 2) / 90) * 6
    np.testing.assert_allclose(
        convolve(source, lambda r2: jnp.exp(-r2 / 90), (2.0, 3.0)), direct.reshape(source.shape), rtol=1e-4
    )


def test_the_kernel_fit_recovers_a_known_kernel_and_has_a_gradient_in_open_air():
    y, x = np.mgrid[-1:1:32j, -1:1:32j]
    signal = np.float32(
        [1.01 * np.exp(-5 * np.sqrt(np.maximum(r - (x - r / 2) ** 2 - y**2, 0))) for r in (0.2, 0.4, 0.6)]
    )
    kernel = jdcbct.Kernel(jnp.array([2e-6, 5e-7]), jnp.array(-0.4), jnp.array(1.3), jnp.array([50.0, 200.0]))

    def multiple(kernel, signal):
        return jdcbct.multiple_scatter(kernel, signal, np.ones((32, 32), np.float32), (400.0, 400.0))

    fitted = jdcbct.fit_kernel(
        signal, np.ones((32, 32), np.float32), multiple(kernel, signal), (400.0, 400.0)
    )
    np.testing.assert_allclose(multiple(fitted, signal), multiple(kernel, signal), rtol=0.01)
    chex.assert_tree_all_finite(jax.grad(lambda s: jax.vmap(multiple, (None, 0))(kernel, s).sum())(signal))


def test_smoothing_removes_noise_and_keeps_the_field():
    angles = np.arange(16) * 22.5
    field = np.cos(np.deg2rad(2 * angles))[:, None, None] * np.linspace(0, 1, 16)[:, None] * np.ones(16) * 0.2
    noisy = np.float32(field + 0.1 * np.random.default_rng(0).standard_normal(field.shape))
    assert np.std(jax.jit(smooth)(noisy, 0.01, view_modes(angles)) - field) < 0.015


def test_the_primary_correction_is_the_papers_iteration():
    signal, scatter = np.float32([1.0, 1.0, 2.0]), np.float32([0.0, 0.75, 0.5])
    primary = signal
    for _ in range(6):
        primary = primary * signal / (primary + scatter)
    np.testing.assert_allclose(correct_primary(signal, scatter, 6.0), primary, rtol=1e-5)
    assert correct_primary(jnp.float32(1), jnp.float32(3), 9.0) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.slow
def test_the_forward_models_gradient_matches_finite_differences_and_it_maps():
    beam = dataclasses.replace(clinical_model()[0], background_fraction=0.02)
    model = jdcbct.build_model(beam, VIEW, panel=jdcbct.Panel(glare_fraction=0.05))
    red, fixed = np.float32(0.4 + 0.8 * bony()), np.full((1, 4, 4), 1e-3, np.float32)
    nudge = np.random.default_rng(0).random(GRID.shape, np.float32)

    def total(red):
        counts = jdcbct.expected_counts(red, GRID, VIEW, model, KEY, fixed, rays=64, nodes=(8, 8))
        scatter = counts - jdcbct.expected_counts(red, GRID, VIEW, model, KEY, rays=0)
        # Scatter is a small part of the counts, so it gets a term of its own.
        return jnp.log(counts).mean() + jnp.log(scatter.mean())

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(
        red + np.float32([-0.02, 0, 0.02])[:, None, None, None] * nudge
    )
    assert float((gradients[1] * nudge).sum()) == pytest.approx(float(values[2] - values[0]) / 0.04, rel=0.01)
