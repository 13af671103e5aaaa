"""The coarse level and the fine window. A coarse grid of 26 cells stands in for the usual 128."""

import dataclasses

import jax
import numpy as np
import pytest

import jdcbct
from jdcbct.jobs.reconstruct import job, level_grids
from jdcbct.metrics import rmse
from jdcbct.solver.levels import levels_of
from tests.support import blocks

SCAN = blocks.ball_scan(blocks.geometry(np.arange(240) * 1.5))
# Every face cuts the water, and one the bone.
WINDOW = jdcbct.Grid((8, 12, 14), 5.0, (0, 0, 10))
METHOD = blocks.without_scatter()


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    monkeypatch.setattr(level_grids, "_CELLS_IN_VIEW", 26)
    monkeypatch.setattr(level_grids, "_FEW_VOXELS", 0)


def test_a_window_on_the_object_reads_as_the_whole_does_and_resumes(tmp_path, monkeypatch):
    result = jdcbct.reconstruct(SCAN, WINDOW, method=METHOD)
    coarse, fine = result.settings["levels"]
    assert (
        coarse["voxel_size_mm"][2] > 7.5
        and np.prod(fine["shape"]) < np.prod(result.settings["domain_shape"]) / 3
    )
    assert not result.status.warnings
    true = (
        blocks.balls(jdcbct.Grid((32, 48, 56), 1.25, WINDOW.center))
        .reshape(8, 4, 12, 4, 14, 4)
        .mean((1, 3, 5))
    )
    assert blocks.means(result.red, WINDOW) == pytest.approx((1, blocks.BONE), rel=0.015)
    assert rmse(result.red, true) < 0.055  # as on one level: the bone's edge is sharper than a pixel
    for face in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, :, 0]):
        assert (result.red - true)[face].mean() == pytest.approx(0, abs=0.01)

    def interrupt_in_the_window(path, name, arrays):
        write(path, name, arrays)
        if len(arrays[0]) == METHOD.steps.coarse + 1:
            raise KeyboardInterrupt

    write = job.write_checkpoint
    monkeypatch.setattr(job, "write_checkpoint", interrupt_in_the_window)
    with pytest.raises(KeyboardInterrupt):
        jdcbct.reconstruct(SCAN, WINDOW, method=METHOD, checkpoint=tmp_path / "state.h5")
    resumed = jdcbct.reconstruct(SCAN, WINDOW, method=METHOD, checkpoint=tmp_path / "state.h5")
    np.testing.assert_array_equal(resumed.red, result.red)

    solution = jax.jit(jdcbct.solve)(jdcbct.prepare(SCAN, METHOD, WINDOW), METHOD, jax.random.key(0))
    assert rmse(np.asarray(solution.red), result.red) < 1e-4


def test_a_users_part_sees_only_the_domain_unless_it_takes_any_grid():
    class Guided(jdcbct.HuberPrior):
        pass

    class Anywhere(jdcbct.Prior):
        any_grid = True

    problem = jdcbct.prepare(SCAN, METHOD, WINDOW)

    def domains(from_fdk=True, **changes):
        levels = levels_of(problem, dataclasses.replace(METHOD, **changes), from_fdk)
        return [level.problem.domain for level in levels]

    for changes in (
        {"prior": Guided()},
        {"prior": lambda red, grid: red},
        {"steps": jdcbct.Schedule([1, 1])},
    ):
        assert domains(**changes) == [problem.domain]
    assert domains(from_fdk=False) == [problem.domain]
    assert len(domains(prior=Anywhere())) == 2


def test_scatter_is_never_left_to_the_window():
    assert jdcbct.Schedule([1, 1, 1], effort=[1, 0, 0], coarse=2).coarse == 2
    assert jdcbct.Schedule([1, 1, 1], effort=[1, 0, 1], coarse=2).coarse == 0
    assert (METHOD.steps[2:].coarse, METHOD.steps[:4].coarse) == (3, 0)


@pytest.mark.parametrize(("radii_mm", "grid"), [((50, 92), None), ((125, 160), WINDOW)])
def test_small_and_large_patients_share_their_programs(radii_mm, grid, monkeypatch):
    problems = []
    for radius_mm in radii_mm:
        monkeypatch.setattr(blocks, "RADIUS_MM", radius_mm)
        problems.append(jdcbct.prepare(blocks.ball_scan(blocks.geometry(), insert_mm=5), METHOD, grid))
    assert problems[0].domain != problems[1].domain
    small, large = ([level.problem for level in levels_of(each, METHOD)] for each in problems)
    assert jax.tree.structure(small) == jax.tree.structure(large)
    assert list(map(np.shape, jax.tree.leaves(small))) == list(map(np.shape, jax.tree.leaves(large)))
