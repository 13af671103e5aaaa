"""The options for a smoother image and for thicker slices."""

import numpy as np
import pytest

import jdcbct
from jdcbct.cli import main
from jdcbct.jobs.export.image import history_of
from jdcbct.jobs.reconstruct.presentation import smoothed
from tests.support import blocks


def test_a_faint_detail_spreads_as_a_gaussian_of_the_stated_width():
    grid = jdcbct.Grid((21, 41, 41), (2.0, 1.0, 1.0))
    red = np.ones(grid.shape, np.float32)
    red[10, 20, 20] += 0.02
    spread = smoothed(red, grid, 3.0).astype(float) - 1
    assert spread.sum() == pytest.approx(0.02, rel=0.03)
    for position_mm in np.ix_(*map(grid.coordinates, range(3))):
        assert np.sqrt((spread * position_mm**2).sum() / spread.sum()) == pytest.approx(3.0, rel=0.06)


def test_smoothing_lowers_the_noise_and_keeps_an_edge_of_fat():
    grid = jdcbct.Grid((16, 32, 32), 1.0)
    true = np.where(grid.coordinates(2) < 0, 0.9, 1.0) * np.ones(grid.shape)
    noisy = np.float32(true + 0.008 * np.random.default_rng(0).standard_normal(grid.shape))
    error = smoothed(noisy, grid, 2.0) - true
    assert error[..., :10].std() < 0.001
    assert np.abs(error.mean((0, 1))).max() < 0.003


def test_thick_slices_are_the_means_of_thin_ones():
    scan = blocks.ball_scan(blocks.geometry())
    thin = blocks.solved(scan)
    slice_mm, *across_mm = thin.grid.voxel_size
    grid = jdcbct.Grid((thin.grid.shape[0] // 4, *thin.grid.shape[1:]), (4 * slice_mm, *across_mm))
    thick = blocks.solved(scan, grid=grid)
    assert thick.grid == grid and thick.determined.shape == thick.uncorrected.shape == grid.shape
    np.testing.assert_allclose(thick.red, thin.red.reshape(-1, 4, *grid.shape[1:]).mean(1), atol=1e-4)


def test_the_command_takes_both_options(tmp_path):
    scan_path, result_path = tmp_path / "scan.h5", tmp_path / "red.h5"
    jdcbct.write_scan(scan_path, blocks.ball_scan(blocks.geometry()))
    options = ["--method", "uncorrected", "--slice-thickness", "10", "--smooth", "6", "--quiet"]
    assert main(["reconstruct", str(scan_path), "-o", str(result_path), *options]) == 0
    result = jdcbct.read_result(result_path)
    assert result.grid.voxel_size == pytest.approx((10, 5.0909, 5.0909))
    assert result.red.shape == (16, 40, 40) and result.settings["smoothing_mm"] == 6
    assert "smoothed by 6" in history_of(result)


@pytest.mark.parametrize("smoothing_mm", [-1.0, float("nan"), 500.0])
def test_an_impossible_smoothing_is_refused(smoothing_mm):
    with pytest.raises(jdcbct.InputError, match="smoothing must be"):
        blocks.solved(blocks.ball_scan(blocks.geometry()), smoothing_mm=smoothing_mm)


@pytest.mark.parametrize(
    ("thickness_mm", "cause"), [(500.0, "thicker than"), (0.005, "far thinner"), (-1.0, "slice thickness")]
)
def test_an_impossible_slice_thickness_is_refused(thickness_mm, cause):
    with pytest.raises(jdcbct.InputError, match=cause):
        jdcbct.default_grid(blocks.geometry(), slice_thickness=thickness_mm)


def test_no_thick_slice_lies_mostly_outside_the_beam():
    """The rows see 163 mm."""
    assert jdcbct.default_grid(blocks.geometry(), slice_thickness=150.0).shape[0] == 1
