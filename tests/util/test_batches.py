"""Batch sizes change how the work is cut up, and nothing else."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jdcbct
from experiments import loop_steps
from jdcbct.scatter.draws import uniform
from tests.support import blocks

GPU = jdcbct.Batches.for_platform("gpu")
GRID, VIEWS = jdcbct.Grid((9, 22, 26), (14.0, 8.0, 7.0)), blocks.geometry(np.arange(7) * 52.0, offset=30.0)


@pytest.mark.parametrize("batches", [GPU, jdcbct.Batches(projected_views=3, backprojected_views=2, slabs=2)])
def test_the_operators_agree_with_the_cpus(batches):
    random = np.random.default_rng(0)
    volume, lines = random.random(GRID.shape, np.float32), random.random((7, *VIEWS.shape), np.float32)
    for operator, given in ((jdcbct.project, volume), (jdcbct.backproject, lines), (jdcbct.fdk, lines)):
        expected = operator(given, GRID, VIEWS)
        found = operator(given, GRID, VIEWS, batches=batches)
        np.testing.assert_allclose(found, expected, atol=1e-4 * float(np.abs(expected).max()))


def test_a_fan_too_wide_for_fixed_trips_gives_no_number():
    wide = jdcbct.Geometry.circular([20.0], 200, 210, (4, 64), 30.0)
    assert np.isnan(jdcbct.project(np.ones(GRID.shape), GRID, wide, batches=GPU)).all()
    assert np.isnan(jdcbct.backproject(np.ones((1, *wide.shape)), GRID, wide, batches=GPU)).all()


def test_scatter_with_fixed_trips_agrees_with_the_cpus():
    scan, grid = blocks.ball_scan(blocks.geometry(np.zeros(1))), jdcbct.Grid((36,) * 3, 4.0)
    scene = blocks.balls(grid), grid, scan.geometry, jdcbct.build_model(scan.beam, scan.geometry, scan.flat)
    fixed, key = dataclasses.replace(GPU, photons=8192), jax.random.key(0)
    tally = jdcbct.monte_carlo(*scene, key, 1e5, (1, 1), fixed)
    expected = jdcbct.monte_carlo(*scene, key, 1e5, (1, 1))
    for order in ("compton", "rayleigh", "multiple"):
        error = np.hypot(getattr(tally, f"{order}_error"), getattr(expected, f"{order}_error"))
        assert abs(getattr(tally, order) - getattr(expected, order)) < 4 * error
    compton = jdcbct.single_scatter(*scene, key, 256, (8, 8), fixed)[0]
    assert compton.mean() == pytest.approx(expected.compton.item(), rel=0.04)


def test_the_job_lowered_for_cuda_has_fixed_trips_full_precision_and_no_host():
    scan = blocks.ball_scan(blocks.geometry())
    method = dataclasses.replace(
        blocks.DEFAULT, scatter=dataclasses.replace(blocks.DEFAULT.scatter, fit=jdcbct.KernelFit())
    )
    module = loop_steps.lowered_job(jdcbct.prepare(scan, method, batches=GPU), method)
    assert 1000 < loop_steps.count_steps(module) < 50_000
    assert "dot_general" in str(module) and not loop_steps.rounded_products(module)
    assert not loop_steps.trips_to_the_host(module)


def test_the_projector_takes_its_sizes_from_the_platform_that_it_is_lowered_for():
    def lowered(batches):
        return loop_steps.for_cuda(
            lambda a, g: jdcbct.project(a, GRID, g, batches=batches), np.ones(GRID.shape), VIEWS
        )

    assert loop_steps.count_steps(lowered(None)) <= 2
    with pytest.raises(loop_steps.DataDependentLoop):
        loop_steps.count_steps(lowered(jdcbct.Batches()))


def test_the_counter_counts_nested_loops_and_finds_rounded_products():
    def nested(a):
        return jax.lax.fori_loop(0, 3, lambda _, a: jax.lax.fori_loop(0, 5, lambda _, a: a @ a, a), a)

    module = loop_steps.for_cuda(nested, np.eye(2, dtype=np.float32))
    assert loop_steps.count_steps(module) == 3 + 15 and len(loop_steps.rounded_products(module)) == 1


def test_sizes_follow_the_memory_and_bad_ones_are_refused():
    small = jdcbct.Batches.for_platform("gpu", 2**30)
    assert small.table_bytes < GPU.table_bytes and small.photons < GPU.photons
    with pytest.raises(jdcbct.InputError, match="`rays` must be a whole number"):
        jdcbct.Batches(rays=0)


def test_draws_are_uniform_and_unrelated_across_places_draws_and_keys():
    drawn = np.array([uniform(jax.random.key(key), draw, (2, 50_000)) for key in (0, 1) for draw in (0, 1)])
    rows = drawn.reshape(8, -1)
    assert stats.kstest(rows.ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef([*rows, np.roll(rows[0], 1)]) - np.eye(9)).max() < 0.02
    cells = np.histogramdd(rows[:3].T, 10, [(0, 1)] * 3)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.001
