"""The tube's output is measured only in air, and not behind a couch that fills the rest of the panel."""

import dataclasses
import functools

import numpy as np
import pytest

import jdcbct
from jdcbct.preprocess.inspection import inspect
from jdcbct.preprocess.tube_output import find_tube_output
from jdcbct.simulate import cylinder_phantom, with_couch
from tests.support import blocks

VIEWS = 180


@functools.cache
def half_fan_on_a_couch():
    geometry = jdcbct.Geometry.circular(np.arange(VIEWS) * 2.0, 1000, 1500, (2, 64), 6.2, (0, 160))
    lying = with_couch(cylinder_phantom("water", 240.0, 30.0), 530.0)
    return jdcbct.simulate_scan(lying, geometry, blocks.BEAM, photons=0, scatter=False)[0]


def test_a_couch_over_the_long_side_is_no_fall_of_the_tube():
    scan = half_fan_on_a_couch()
    assert ((scan.data / scan.flat).max((1, 2)) < 0.92).mean() > 0.25
    found = inspect(scan)
    assert not found.tube_moved
    np.testing.assert_allclose(found.open_ratio, 1, atol=0.005)


def test_a_couch_that_comes_into_view_gradually_is_no_fall_of_the_tube():
    """While its edge crosses the panel there is no plateau, and afterwards all bright nodes are dimmer."""
    view, column = np.ogrid[:VIEWS, :32]
    edge_column = np.abs(view - VIEWS / 2) - 45
    behind_couch = np.clip((column - edge_column) / 16, 0, 1)
    behind_body = column > 3
    transmission = np.repeat(np.exp(-0.4 * behind_couch - 3 * behind_body)[:, None], 32, 1)
    found = find_tube_output(half_fan_on_a_couch(), transmission, 0.0)
    assert transmission.max((1, 2)).min() < 0.7 and found.node_weight.any((1, 2)).mean() > 0.3
    np.testing.assert_allclose(found.level, 1, atol=0.005)


@pytest.mark.parametrize("jitter", [0.0, 0.01])
def test_a_drifting_tube_is_followed_between_the_views_that_show_air(jitter):
    scan = half_fan_on_a_couch()
    drift = np.linspace(1.01, 0.98, VIEWS)
    output = drift + jitter * np.random.default_rng(0).standard_normal(VIEWS)
    found = inspect(dataclasses.replace(scan, data=np.float32(scan.data * output[:, None, None])))
    shows_air = found.open_weight.any((1, 2))
    assert found.tube_moved and found.tube_jitters == bool(jitter) and shows_air.mean() > 0.3
    np.testing.assert_allclose(found.exposure[shows_air], output[shows_air], atol=0.003)
    np.testing.assert_allclose(found.exposure, drift, atol=0.01 + 3 * jitter)


def test_a_sudden_fall_of_the_tube_dims_all_rays_and_is_believed():
    scan = blocks.ball_scan(blocks.geometry())
    output = np.where(np.arange(50) % 25 < 10, 0.7, 1.0)
    found = inspect(dataclasses.replace(scan, data=np.float32(scan.data * output[:, None, None])))
    np.testing.assert_allclose(found.exposure, output, atol=0.003)
