"""Each gradient against central differences, and an error where there is none."""

import dataclasses
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jdcbct
from tests.support import blocks

KEY = jax.random.key(0)
GRID = jdcbct.Grid((40, 48, 44), (3.5, 3.0, 3.2))
GEOMETRY = jdcbct.Geometry.circular(7 + np.arange(12) * 30, 500, 800, (56, 64), 4.5, (3.0, -6.0), (2.0, 1.0))
Z, Y, X = np.ix_(*map(GRID.coordinates, range(3)))
BLOB = np.float32(1.6 * np.exp(-((X - 20) ** 2 + (Y + 14) ** 2 + (Z - 8) ** 2) / 20**2))
MODEL = jdcbct.build_model(blocks.BEAM, GEOMETRY)


def assert_matches_differences(loss, point, steps):
    """`point` and `steps` are trees of numbers, and each number is tried on its own."""
    (flat, tree_from), steps = ravel_pytree(point), np.asarray(ravel_pytree(steps)[0])
    both = jax.jit(jax.value_and_grad(lambda flat: loss(tree_from(flat))))
    differences = [(both(flat + nudge)[0] - both(flat - nudge)[0]) / 2 for nudge in np.diag(steps)]
    assert np.all(differences)
    np.testing.assert_allclose(both(flat)[1] * steps, differences, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("function", ["project", "fdk", "expected_counts"])
def test_in_each_field_of_the_geometry(function):
    lines = jdcbct.project(BLOB, GRID, GEOMETRY)
    output = {
        "project": lambda geometry: jdcbct.project(BLOB, GRID, geometry),
        "fdk": lambda geometry: jdcbct.fdk(lines, GRID, geometry) * BLOB,
        "expected_counts": lambda geometry: jdcbct.expected_counts(BLOB, GRID, geometry, MODEL, KEY, rays=0),
    }[function]
    steps = {"angles_deg": 0.5, "source_to_axis": 2.0, "source_to_detector": 3.0}
    steps, tree_from = ravel_pytree(steps | {"detector_offset": np.full(2, 0.5), "source_offset": np.ones(2)})

    @jax.jit
    def moved(by):
        # It varies by view: in FDK, the views would cancel a regular shift to first order.
        sway = np.float32([1, 1, 1, 1, 1, 0.5, 0, -0.5, -1, 0, 0.5, 1])
        changed = {k: getattr(GEOMETRY, k) + jnp.tensordot(sway, v, 0) for k, v in tree_from(by).items()}
        return output(dataclasses.replace(GEOMETRY, **changed))

    misfit = jax.jit(jax.value_and_grad(lambda by, target: jnp.sum((moved(by) - target) ** 2)))
    for nudge in jnp.diag(steps):
        (low, _), (_, gradient), (high, _) = (misfit(n * nudge, moved(6 * nudge)) for n in (-1, 0, 1))
        assert float(gradient @ nudge) == pytest.approx(float(high - low) / 2, rel=0.02)


@pytest.mark.slow
def test_the_forward_model_in_the_beam_and_the_panel():
    beam = dataclasses.replace(blocks.BEAM, bowtie_mm=np.linspace(0, 9, 64), background_fraction=0.02)
    panel, view = jdcbct.Panel(jdcbct.AntiScatterGrid(4.0, 40.0), 0.08, 15.0), GEOMETRY[:1]
    model = jdcbct.build_model(beam, view, panel=panel)

    def where(m):
        background, glare = m.effects
        return [
            *(m.source.filters[0].thickness_mm, m.source.filters[1].thickness_mm, m.source.open_signal),
            *(background.fraction, glare.fraction, glare.sigma_mm, m.strips.height),
        ]

    def loss(scales):
        changed = model.with_filter("Cu", 0.1)
        changed = eqx.tree_at(where, changed, [a * s for a, s in zip(where(changed), scales, strict=True)])
        counts = jdcbct.expected_counts(BLOB, GRID, view, changed, KEY, rays=64, nodes=(4, 4))
        return jnp.mean(jnp.log(counts)[0, 22:36, 32:46])

    assert_matches_differences(loss, np.ones(7, np.float32), np.full(7, 0.1, np.float32))


class Smoothing(eqx.Module):
    weight: jax.Array

    def __call__(self, red, grid):
        return red + self.weight * (jnp.roll(red, 1, 2) + jnp.roll(red, -1, 2) - 2 * red)


class Network(eqx.Module):
    weights: jax.Array

    def __call__(self, red, grid, signal, key):
        return 500 * jax.nn.softplus(self.weights[0] + self.weights[1] * signal / 5e4) * (1 + red.mean())


def reconstruction_loss(scan, passes, views_per_subset=12):
    method = dataclasses.replace(blocks.without_scatter(), steps=jdcbct.Schedule(passes, 0.8), tolerance=0.0)
    problem = jdcbct.prepare(scan, dataclasses.replace(method, views_per_subset=views_per_subset))

    def loss(parts):
        red = jdcbct.solve(problem, dataclasses.replace(method, **parts), KEY).red
        return jnp.mean((red - blocks.balls(problem.grid)) ** 2)

    return loss


PARTS = {"prior": Smoothing(jnp.float32(0.25)), "scatter": Network(jnp.float32([1.0, -0.5]))}


@pytest.mark.slow
def test_through_a_reconstruction_to_a_priors_and_a_scatter_networks_weights():
    # A half fan, a collimator and dead pixels: each is a place where a gradient could turn to NaN.
    scan = blocks.ball_scan(blocks.geometry(offset=40.0))
    lit = np.float32(np.abs(np.arange(32) - 15.5) < 14)[:, None]
    data = scan.data * lit
    data[::7, 12, 9] = np.nan
    scan = dataclasses.replace(
        scan, data=data, flat=scan.flat * lit, field_mm=np.array([-98.0, 98, -140, 140])
    )
    steps = jax.tree.map(lambda a: jnp.full_like(a, 0.03), PARTS)
    assert_matches_differences(reconstruction_loss(scan, [1, 1]), PARTS, steps)


def test_a_scan_that_devices_share_has_no_gradient_and_names_the_remedy():
    method = dataclasses.replace(blocks.without_scatter(), steps=jdcbct.Schedule([1]))
    problem = jdcbct.prepare(blocks.ball_scan(blocks.geometry()), method, devices=jax.devices())

    def loss(prior, problem):
        return jdcbct.solve(problem, dataclasses.replace(method, prior=prior), KEY).red.sum()

    with pytest.raises(jdcbct.NoGradientError, match="without `devices`"):
        jax.jit(jax.grad(loss)).lower(PARTS["prior"], problem)


def test_reverse_mode_keeps_a_few_images_however_many_subsets_it_visits():
    scan = blocks.ball_scan(blocks.geometry())
    loss = reconstruction_loss(scan, [4], views_per_subset=1)  # 200 visits
    program = jax.jit(jax.grad(loss)).lower({"prior": PARTS["prior"]}).as_text()
    largest = max(math.prod(map(int, shape.split("x"))) for shape in re.findall(r"<([\dx]+)xf32>", program))
    voxels = math.prod(jdcbct.default_grid(scan.geometry).shape)
    assert voxels < largest < 12 * voxels


def test_the_simulated_scatter_estimate_has_no_gradient_and_names_the_remedy():
    method = jdcbct.make_method("default", None)
    problem = jdcbct.prepare(blocks.ball_scan(blocks.geometry()), method)

    def loss(prior):
        return jdcbct.solve(problem, dataclasses.replace(method, prior=prior), KEY).red.sum()

    with pytest.raises(jdcbct.NoGradientError, match="differentiable one as `scatter=`"):
        jax.jit(jax.grad(loss)).lower(PARTS["prior"])


def scene(scale=1.0, offset=0.0):
    geometry = dataclasses.replace(GEOMETRY, detector_offset=GEOMETRY.detector_offset + offset)
    return scale * BLOB, GRID, geometry, jdcbct.build_model(blocks.BEAM, GEOMETRY), KEY


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jdcbct.monte_carlo(*scene(x), 1e3).total, "monte_carlo has no gradient"),
        (lambda x: jdcbct.single_scatter(*scene(offset=x), 64, (4, 4))[0], "geometry"),
        (lambda x: jdcbct.backproject(np.ones((12, 56, 64)), *scene(offset=x)[1:3]), "geometry"),
        (lambda x: jdcbct.Beam([40.0, 60.0], jnp.stack([x, x])).photon_fraction, "build the model outside"),
    ],
)
def test_where_there_is_no_gradient_an_error_says_so(function, cause):
    with pytest.raises(jdcbct.NoGradientError, match=cause):
        jax.jit(jax.grad(lambda x: function(x).sum())).lower(jnp.float32(1))


def test_a_monte_carlo_held_fixed_is_no_obstacle():
    def loss(x):
        return x * jax.lax.stop_gradient(jdcbct.monte_carlo(*scene(x), 1e3).total.sum())

    value, gradient = jax.jit(jax.value_and_grad(loss))(jnp.float32(1))
    assert gradient == value > 0
