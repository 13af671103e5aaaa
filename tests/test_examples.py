"""The examples, at small sizes. `test_devices.py` has the two that run under `pmap` and optax alone."""

import dataclasses

import jax
import numpy as np
import pytest

import jdcbct
from examples import learned_weight, misplaced_panel, plug_and_play, scatter_network
from jdcbct.metrics import rmse
from tests.support import blocks

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")
SCAN = blocks.ball_scan(blocks.geometry())
NOISY = dataclasses.replace(SCAN, data=np.float32(20 * np.random.default_rng(0).poisson(SCAN.data / 20)))


@pytest.fixture(autouse=True)
def promotion_as_optax_needs_it():
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.slow
def test_the_panels_shift_is_found_within_a_tenth_of_a_pixel():
    np.testing.assert_allclose(misplaced_panel.main((-1.5, 3.0)), (-1.5, 3.0), atol=0.1)


@pytest.mark.slow
def test_the_denoiser_halves_the_noise_and_keeps_the_densities():
    def water_noise(prior):
        result = jdcbct.reconstruct(NOISY, method=dataclasses.replace(blocks.without_scatter(), prior=prior))
        assert blocks.means(result.red, result.grid) == pytest.approx((1, blocks.BONE), rel=0.02)
        return result.red[12:20, 16:24, 10:18].std()

    assert water_noise(plug_and_play.Bilateral()) < 0.5 * water_noise(jdcbct.Prior())


@pytest.mark.slow
def test_the_trained_network_removes_the_scatter_of_a_body_that_it_has_not_seen():
    scan, scatter = blocks.scattered()
    network = scatter_network.learn(scan, bodies=16, photons=2e4, steps=300)
    result = jdcbct.reconstruct(scan, method=jdcbct.make_method("default", scan, scatter=network))
    assert rmse(result.scatter, scatter) < 0.25 * scatter.mean()
    assert blocks.means(result.red, result.grid)[0] == pytest.approx(1, abs=0.025)


@pytest.mark.slow
def test_the_learned_weight_lowers_the_error():
    grid = jdcbct.default_grid(SCAN.geometry)
    red = blocks.solved(SCAN).red
    (first_weight, first), *_, (last_weight, last) = learned_weight.learn(NOISY, red, grid, steps=8)
    assert last_weight > 3 * first_weight and last < 0.8 * first
