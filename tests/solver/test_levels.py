"""The coarse level and the fine window. A coarse grid of 26 cells stands in for the usual 128."""

import dataclasses

import jax
import numpy as np
import pytest

import jdcbct
from jdcbct.jobs.reconstruct import checkpoints, level_grids
from jdcbct.metrics import rmse
from jdcbct.solver.plan import make_plan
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
    assert coarse["voxel_size_mm"][2] > 7.5 and fine["voxel_size_mm"][2] == 5
    whole = jdcbct.reconstruct(SCAN, jdcbct.Grid((32, 40, 42), 5.0), method=METHOD)
    in_whole = whole.red[12:20, 14:26, 16:30]
    np.testing.assert_allclose(result.red.mean((1, 2)), in_whole.mean((1, 2)), rtol=0.002)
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

    write = checkpoints.write_checkpoint
    monkeypatch.setattr(checkpoints, "write_checkpoint", interrupt_in_the_window)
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

    def domains(initial=None, **changes):
        levels = make_plan(problem, dataclasses.replace(METHOD, **changes), initial).levels
        return [level.problem.domain for level in levels]

    for changes in (
        {"prior": Guided()},
        {"prior": lambda red, grid: red},
        {"steps": jdcbct.Schedule([1, 1])},
    ):
        assert domains(**changes) == [problem.domain]
    assert domains(initial=np.zeros(WINDOW.shape, np.float32)) == [problem.domain]
    assert len(domains(prior=Anywhere())) == 2


@pytest.mark.parametrize(
    ("changes", "initial", "cause"),
    [
        ({"prior": lambda red, grid: red}, None, "the method's prior may count on"),
        (
            {"scatter": lambda red, grid, signal, key: signal},
            None,
            "the method's scatter estimate may count on",
        ),
        ({}, np.zeros(WINDOW.shape, np.float32), "`initial`"),
    ],
)
def test_what_costs_the_coarse_level_is_named(changes, initial, cause, caplog):
    problem = jdcbct.prepare(SCAN, METHOD, WINDOW)
    plan = make_plan(problem, dataclasses.replace(METHOD, **changes), initial)
    assert cause in plan.single_level_because and cause in caplog.text
    caplog.clear()
    # Nothing is lost where the schedule has no coarse iterations.
    uncoarse = dataclasses.replace(METHOD, steps=jdcbct.Schedule([1, 1]), **changes)
    assert not make_plan(problem, uncoarse, initial).single_level_because
    assert not make_plan(problem, METHOD).single_level_because and not caplog.text


def test_each_level_has_its_own_stages_and_parts():
    class Wrapper(jdcbct.Prior):
        any_grid = True
        inner: jdcbct.HuberPrior

    method = dataclasses.replace(blocks.DEFAULT, prior=Wrapper(jdcbct.HuberPrior()))
    coarse, fine = make_plan(jdcbct.prepare(SCAN, method, WINDOW), method).levels
    assert [stage.name for stage in coarse.stages] == ["scatter", "drift", "image"]
    assert [stage.name for stage in fine.stages] == ["image"]
    assert not coarse.schedule.may_stop.any() and fine.schedule.may_stop.all()
    # 240 views are few, so there are 2.25 times the passes, and the prior's gain is divided by that.
    assert coarse.stages[-1].prior.inner.pull_gain == 1 and fine.stages[-1].prior.inner.pull_gain == 0.8
    np.testing.assert_array_equal(fine.schedule.passes, [2.25, 1.125, 1.125])


TWO_LEVELS_ON_TWO_DEVICES = """
from jdcbct.jobs.reconstruct import level_grids
level_grids._CELLS_IN_VIEW, level_grids._FEW_VOXELS = 26, 0
scan, scatter = blocks.with_scatter(scan)
method, grid = blocks.DEFAULT, jdcbct.default_grid(scan.geometry)
result = jdcbct.reconstruct(scan, grid, method=method)
assert len(result.settings["levels"]) == 2 and result.settings["devices"] == 2
assert blocks.means(result.uncorrected, grid)[1] < 0.95 * blocks.BONE
np.testing.assert_allclose(blocks.means(result.red, grid), (1, blocks.BONE), rtol=0.02)
np.testing.assert_allclose(result.scatter.mean(), scatter.mean(), rtol=0.05)

problem = jdcbct.prepare(scan, method, grid, devices=jax.devices())
shards = problem.projections.counts.addressable_shards
assert [len(shard.data) for shard in shards] == [25, 25] and shards[0].device != shards[1].device
program = jax.jit(jdcbct.solve).lower(problem, method, jax.random.key(0)).compile()
assert "f32[25,32,40]" in program.as_text() and "f32[50,32,40]" not in program.as_text()
solution = program(problem, method, jax.random.key(0))
assert np.abs(solution.red - result.red).max() < 1e-3, np.abs(solution.red - result.red).max()
assert solution.iterations == result.status.iterations
"""


@pytest.mark.slow
def test_two_levels_remove_scatter_and_solve_on_two_devices_gives_the_same_image():
    blocks.run_with_devices(2, TWO_LEVELS_ON_TWO_DEVICES)


def test_scatter_is_never_left_to_the_window():
    assert jdcbct.Schedule([1, 1, 1], effort=[1, 0, 0], coarse=2).coarse == 2
    assert jdcbct.Schedule([1, 1, 1], effort=[1, 0, 1], coarse=2).coarse == 0
    assert (METHOD.steps[2:].coarse, METHOD.steps[:4].coarse) == (5, 0)


@pytest.mark.parametrize(("radii_mm", "grid"), [((50, 92), None), ((125, 160), WINDOW)])
def test_small_and_large_patients_share_their_programs(radii_mm, grid, monkeypatch):
    problems = []
    for radius_mm in radii_mm:
        monkeypatch.setattr(blocks, "RADIUS_MM", radius_mm)
        problems.append(jdcbct.prepare(blocks.ball_scan(blocks.geometry(), insert_mm=5), METHOD, grid))
    assert problems[0].domain != problems[1].domain
    small, large = ([level.problem for level in make_plan(each, METHOD).levels] for each in problems)
    assert jax.tree.structure(small) == jax.tree.structure(large)
    assert list(map(np.shape, jax.tree.leaves(small))) == list(map(np.shape, jax.tree.leaves(large)))
