"""The metrics against values worked out on paper."""

import numpy as np
import pytest
import xraylib

import jdcbct
from jdcbct import metrics
from jdcbct.data.result import History, Status
from jdcbct.simulate import Truth


def test_image_errors():
    estimate, truth, mask = [1.1, 1.6, 9.0], [1.0, 2.0, 0.0], [True, True, False]
    assert metrics.mae(estimate, truth, mask) == pytest.approx(0.25)
    assert metrics.rmse(estimate, truth, mask) == pytest.approx(0.085**0.5)
    assert metrics.mre(estimate, truth, mask) == pytest.approx(15)


@pytest.mark.parametrize(
    ("mask", "cause"), [(None, "positive truth"), ([False, False], "empty"), ([True], "shapes")]
)
def test_meaningless_comparisons_are_refused(mask, cause):
    with pytest.raises(jdcbct.InputError, match=cause):
        metrics.mre([1.0, 1.0], [1.0, 0.0], mask)


def test_spmape_counts_the_shadow_only():
    estimate, scatter, primary = np.array([[3.0, 1.0, 21.0], [2.0, 4.0, 2.0], [10.0, 10.0, 95.0]])
    assert metrics.spmape(estimate, scatter, primary, 100.0) == pytest.approx(0.2)
    estimate[2] = 2.0
    assert metrics.spmape(estimate, scatter, primary, 100.0) == pytest.approx(0.2)
    assert metrics.spmape(estimate, scatter, primary) == pytest.approx(0.4 / 3)


def test_region_statistics_of_a_ramp():
    grid = jdcbct.Grid((10, 80, 80), 0.5)
    region = metrics.cylinder_region(grid, (0, -4, 6), 10, 2)
    found = metrics.region_statistics(np.broadcast_to(grid.coordinates(2), grid.shape), region)
    assert found == pytest.approx((6, 10 / 2, -3.75, 15.75, np.pi * 100 * 2 / 0.125), rel=0.01)


@pytest.mark.parametrize("energy_kev", [40.0, 100.0])
def test_hounsfield_units(energy_kev):
    titanium = jdcbct.material("titanium")
    ratio = xraylib.CS_Total(22, energy_kev) * titanium.density / xraylib.CS_Total_CP("H2O", energy_kev)
    found = metrics.hounsfield([0, 1, titanium.red], energy_kev, jdcbct.tissue_curve().with_metal())
    assert found == pytest.approx([-1000, 0, 1000 * (ratio - 1)], rel=1e-3, abs=1e-3)


def test_score_of_a_result_on_another_grid_with_fewer_views():
    def ramp(grid):
        z, y, x = np.ix_(*map(grid.coordinates, range(3)))
        return 1 + 0.002 * z - 0.004 * y + 0.01 * x

    coarse, fine = jdcbct.Grid((8, 8, 8), 2.0), jdcbct.Grid((40, 44, 48), 1.0, (1, -2, 3))
    ones = np.ones((2, 8, 8), np.float32)
    mask = np.ones(coarse.shape, bool)
    truth = Truth(ramp(coarse), mask, coarse, np.array([0, 5]), 100 * ones[0], 50 * ones, ones, ones, ones)
    result = jdcbct.Result(
        0.98 * ramp(fine),
        fine,
        History(*np.zeros((3, 0))),
        Status(True, 1),
        scatter_nodes=np.full((3, 4, 4), 4.0),
        panel_shape=(8, 8),
    )
    rmse = 0.02 * np.sqrt(np.mean(ramp(coarse) ** 2))
    expected = {"mre": 2, "mre_voxel": 2, "bias": -2, "rmse": rmse, "mae": 0.02, "spmape": 0.02}
    assert metrics.score(result, truth) == pytest.approx(expected, rel=1e-3)
