"""Wrong arguments are named, and x64 changes nothing."""

import dataclasses

import jax
import numpy as np
import pytest

import jdcbct
from tests.support import blocks

SCAN, GRID, KEY = blocks.ball_scan(blocks.geometry()), jdcbct.Grid((16, 16, 16), 10.0), jax.random.key(0)
RED, VIEW = blocks.balls(GRID), SCAN.geometry[:1]
MODEL = jdcbct.build_model(SCAN.beam, VIEW)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jdcbct.reconstruct("scan.h5"), "must be a Scan.*read_scan"),
        (lambda: jdcbct.prepare(SCAN, "default"), "must be a Method.*make_method"),
        (lambda: jdcbct.solve(SCAN, blocks.without_scatter(), KEY), "must be a Problem.*prepare"),
        (lambda: jdcbct.primary(RED, GRID, VIEW, SCAN.beam), "must be a Model.*build_model"),
        (lambda: jdcbct.expected_counts(RED, GRID, VIEW, SCAN.beam, KEY), "must be a Model"),
        (lambda: jdcbct.monte_carlo(RED, GRID, VIEW, MODEL, 3), r"jax.random.key\(3\)"),
        (lambda: jdcbct.single_scatter(RED, GRID, VIEW, MODEL, 0), "random key"),
        (lambda: jdcbct.reconstruct(SCAN, key=1), "random key"),
        (lambda: jdcbct.project(RED + 1j, GRID, VIEW), "real numbers"),
        (lambda: jdcbct.fdk(SCAN.data + 1j, GRID, SCAN.geometry), "real numbers"),
        (lambda: jdcbct.reconstruct(SCAN, initial=RED), "initial image has shape"),
        (lambda: jdcbct.reconstruct(SCAN, GRID, initial=RED * np.nan), "NaN"),
        (lambda: jdcbct.make_method("best", SCAN), ", ".join(jdcbct.METHODS)),
        (lambda: jdcbct.Schedule([1, 1], [1, 1, 1]), "one entry for each iteration"),
    ],
)
def test_a_wrong_argument_is_told_what_is_wanted(call, cause):
    with pytest.raises(jdcbct.InputError, match=cause):
        call()


@pytest.mark.parametrize("name", ["default", "paper", "ibhc", "pmsc", "prox_polyquant"])
def test_each_kind_of_update_traces_with_x64_on(name):
    with jax.enable_x64():
        known = name in jdcbct.METHODS
        method = jdcbct.make_method(name, SCAN) if known else jdcbct.baselines.prox_polyquant(SCAN)
        assert jax.eval_shape(jdcbct.solve, jdcbct.prepare(SCAN, method), method, KEY).red.dtype == np.float32


@pytest.mark.slow
def test_the_values_are_right_with_x64_on():
    with jax.enable_x64():
        result = blocks.solved(dataclasses.replace(SCAN, data=np.float64(SCAN.data)))
        assert blocks.means(result.red, result.grid) == pytest.approx((1, blocks.BONE), rel=0.012)
        lines = jdcbct.project(np.float64(RED), GRID, SCAN.geometry)
        assert lines.dtype == np.float64
        assert blocks.means(jdcbct.fdk(lines, GRID, SCAN.geometry), GRID)[0] == pytest.approx(1, rel=0.02)
        scene = np.float64(RED), GRID, VIEW, jdcbct.build_model(SCAN.beam, VIEW), KEY
        compton = np.mean(jdcbct.single_scatter(*scene, 256, (8, 8))[0]).item()
        assert compton == pytest.approx(jdcbct.monte_carlo(*scene, 1e5).compton.mean().item(), rel=0.05)
