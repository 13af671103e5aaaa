"""Parts that were written for a release see the attributes that it had, with the values that they had."""

import ast
import dataclasses
import importlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jdcbct
from jdcbct._compat.moved import MOVED
from jdcbct.jobs.reconstruct import level_grids
from tests.support import blocks

KEY = jax.random.key(0)


def test_a_part_can_still_tell_the_levels_apart(monkeypatch):
    monkeypatch.setattr(level_grids, "_CELLS_IN_VIEW", 26)
    monkeypatch.setattr(level_grids, "_FEW_VOXELS", 0)
    met = set()

    class Watching(jdcbct.Prior):
        any_grid = True

        def after_subset(self, image, problem, state, step):
            coarse_shape = None if state.backdrop is None else state.backdrop.red.shape
            met.add((image.shape, coarse_shape, problem.stored_open_signal is None))
            assert problem.surroundings is None and problem.region.seen_mm is None
            return image

    method = dataclasses.replace(blocks.without_scatter(), prior=Watching())
    problem = jdcbct.prepare(blocks.ball_scan(blocks.geometry()), method)
    jax.eval_shape(jdcbct.solve, problem, method, KEY)
    coarse, fine = problem.level_grids.whole.shape, problem.level_grids.window.shape
    assert met == {(coarse, None, False), (fine, coarse, True)}


def test_a_part_can_still_read_and_set_the_states_flat_fields():
    class Counting(jdcbct.ScatterEstimate):
        """Its scatter shows what it read. It asks for rounds that the schedule would leave out."""

        def fit_drift(self, problem, state, step):
            return state.replace(level=state.level + 1, tube_moved=jnp.bool_(False), scatter_change=jnp.inf)

        def __call__(self, problem, state, step, key):
            level = state.exposure(problem).level
            return state.scatter + jnp.where(jnp.isinf(state.scatter_change), level, 0)

    class Idle(jdcbct.ImageUpdate):
        def __call__(self, problem, state, step, prior):
            return dataclasses.replace(state, residual=2 * state.level, misfit=state.misfit + 1)

    method = jdcbct.Method("mine", Counting(), Idle(), jdcbct.Schedule([1, 1, 1], settled_below=1e6))
    problem = jdcbct.prepare(blocks.ball_scan(blocks.geometry()), method)
    solution = jax.jit(jdcbct.solve)(problem, method, KEY)
    assert solution.history.residual.tolist() == [2, 4, 6]
    assert solution.scatter_nodes.mean() == pytest.approx(1 + 2 + 3)


def test_the_solver_reads_none_of_the_fields_that_once_stood_for_a_mode():
    for path in (Path(jdcbct.__file__).parent / "solver").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not read & {"backdrop", "seen_mm", "stored_open_signal", "surroundings"}, path


@pytest.mark.parametrize("old", MOVED)
def test_a_module_that_a_manual_named_is_at_its_old_path(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])


def test_the_old_paths_serve_a_fresh_program_either_way():
    code = (
        "from jdcbct.solver.hybrid import HybridScatter\n"
        "import jdcbct\n"
        "assert HybridScatter is jdcbct.HybridScatter\n"
        "assert jdcbct.io.truth_file.read_truth is jdcbct.read_truth\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
