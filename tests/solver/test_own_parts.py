"""A user's prior, scatter estimate, image update and starting image, from public names only."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdcbct
from jdcbct.solver import subsets
from tests.support import blocks
from tests.support.blocks import BONE, means

pytestmark = [pytest.mark.filterwarnings("ignore::jdcbct.DataWarning"), pytest.mark.xdist_group("no scatter")]
SCAN = blocks.ball_scan(blocks.geometry())


class Level(eqx.Module):
    counts: jax.Array

    def __call__(self, red, grid, signal, key):
        assert red.shape == grid.shape and signal.shape[0] == 50
        return jnp.full_like(signal, self.counts)


def capped_at(most):
    return lambda red, grid: jnp.minimum(red, most)


def test_a_prior_and_a_scatter_estimate_act_and_are_recorded(tmp_path):
    scan, path = dataclasses.replace(SCAN, data=0.9 * SCAN.data + 900), tmp_path / "state.h5"
    method = jdcbct.make_method("default", scan, prior=capped_at(1.5), scatter=Level(jnp.float32(900)))
    result = jdcbct.reconstruct(scan, method=method, checkpoint=path)
    assert means(result.red, result.grid) == pytest.approx((1, 1.5), rel=0.015)
    np.testing.assert_allclose(result.scatter, 900, rtol=1e-3)

    jdcbct.write_result(tmp_path / "red.h5", result)
    settings = jdcbct.read_result(tmp_path / "red.h5").settings
    assert settings["scatter"] == {"class": f"{__name__}.Level", "counts": 900}
    assert "capped_at" in settings["prior"]["function"] and settings["prior"]["most"] == 1.5
    for other in ({"prior": capped_at(1.4)}, {"scatter": Level(jnp.float32(901))}):
        with pytest.raises(jdcbct.InputError, match="another scan"):
            jdcbct.reconstruct(scan, method=dataclasses.replace(method, **other), checkpoint=path)


class PlainSart(jdcbct.ImageUpdate):
    def __call__(self, problem, state, step, prior):
        def compare(now, subset):
            signal = jdcbct.primary(now.red, problem.domain, subset.geometry, state.model(problem))
            measured, predicted = subset.lines(step.corrections), -jnp.log(signal / subset.open_signal)
            miss = jnp.where(subset.valid, measured - predicted, 0)
            return jdcbct.Comparison(
                0.004 * jdcbct.backproject(miss, problem.domain, subset.geometry), measured, predicted
            )

        return jdcbct.sweep(problem, state, step, prior, compare)


def test_an_image_update_converges_from_a_given_start():
    method = jdcbct.Method("mine", None, PlainSart(), jdcbct.Schedule([0, 2, 6, 6]))
    grid = jdcbct.default_grid(SCAN.geometry)
    start = 0.5 * blocks.balls(grid)
    idle = jdcbct.reconstruct(SCAN, method=dataclasses.replace(method, steps=method.steps[:1]), initial=start)
    np.testing.assert_allclose(idle.red, start, atol=1e-6)
    result = jdcbct.reconstruct(SCAN, method=method, initial=start)
    assert means(result.red, grid) == pytest.approx((1, BONE), rel=0.03)
    assert result.history.residual[3] < 0.5 * result.history.residual[1]
    assert result.settings["initial"]["shape"] == list(grid.shape)


@pytest.mark.slow
@pytest.mark.parametrize("update", [jdcbct.WeightedSart(smoothing=0), jdcbct.PaperSart()], ids=type)
def test_a_rays_weight_scales_what_it_asks_of_the_image(update, monkeypatch):
    method = jdcbct.Method("one subset", None, update, jdcbct.Schedule([0.2], relaxation=0.02))
    problem = jdcbct.prepare(SCAN, method)
    start = 0.5 * blocks.balls(problem.grid)

    reader = subsets.subset_reader

    def change(weight):
        def weighted(subset):
            return dataclasses.replace(subset, weight=weight * subset.weight)

        monkeypatch.setattr(subsets, "subset_reader", lambda *given: lambda n: weighted(reader(*given)(n)))
        return jdcbct.solve(problem, method, jax.random.key(0), start).red - start

    whole, half = np.asarray(jax.lax.map(change, np.float32([1, 0.5])))[:, start > 0]
    assert whole.mean() > 0.0004
    np.testing.assert_allclose(half, whole / 2, atol=2e-6)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"prior": lambda red: red}, r"function of \(red, grid\)"),
        ({"scatter": Level}, "an instance, not the class"),
        ({"prior": lambda red, grid: red[1:]}, "prior must return one array of shape"),
        ({"prior": lambda red, grid: np.asarray(red)}, "cannot be traced"),
        ({"scatter": lambda red, grid, signal, key: (signal,)}, "scatter estimate must return one array"),
    ],
)
def test_a_part_that_does_not_fit_is_named(parts, cause):
    with pytest.raises(jdcbct.InputError, match=cause):
        method = dataclasses.replace(blocks.without_scatter(), **parts)
        jax.eval_shape(jdcbct.solve, jdcbct.prepare(SCAN, method), method, jax.random.key(0))
