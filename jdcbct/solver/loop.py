"""The joint iteration: estimate the scatter, correct the primary, and update the image.

`execute` is the one loop. It alone knows the order of the stages, the change of level and the stopping rule.
A `Driver` only supplies the control flow: `solve` traces it all into one program, and `reconstruct` runs one
compiled stage at a time, so that it can show progress and save.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Shaped

from jdcbct._util.errors import InputError
from jdcbct._util.gradients import no_gradient
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated
from jdcbct.data.result import History
from jdcbct.geometry.views import Geometry
from jdcbct.solver.levels import Level
from jdcbct.solver.method import Method
from jdcbct.solver.plan import Plan, make_plan
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.stages import Progress

Iteration = Callable[[Progress, Schedule], tuple[Progress, History]]


class Driver:
    """The control flow of JAX, for one traced program. Other drivers override it."""

    def run(self, stage: Callable, problem: Problem, *arguments: Any) -> Any:
        """Call one stage."""
        return stage(problem, *arguments)

    def branch(self, condition: Any, if_true: Callable, if_false: Callable, progress: Progress) -> Any:
        """Call one of two functions."""
        return lax.cond(condition, if_true, if_false, progress)

    def repeat(
        self, iteration: Iteration, progress: Progress, schedule: Schedule
    ) -> tuple[Progress, History]:
        """Call `iteration` for each row of the schedule, and stack its records."""
        # Reverse mode then keeps one state for each iteration, and recomputes what lies between.
        return lax.scan(jax.checkpoint(iteration), progress, schedule)

    def join(self, histories: list[History]) -> History:
        """The levels' records, one after the other."""
        return jax.tree.map(lambda *columns: jnp.concatenate(columns), *histories)


class Outcome(NamedTuple):
    """All that a run yields. The history has an entry for each row of the schedule, and NaN past its end."""

    end: Progress
    history: History
    uncorrected: Any
    red: Any
    scatter_counts: Any


def execute(plan: Plan, key: Any, driver: Driver) -> Outcome:
    """Run a plan from its first image to its result."""
    progress, uncorrected = driver.run(plan.begin, plan.levels[0].problem)
    histories = []
    for level in plan.levels:
        for stage in level.entry:
            progress = driver.run(stage, level.problem, progress)
        iteration = functools.partial(_iteration, level, key, driver)
        progress, history = driver.repeat(iteration, progress, level.schedule)
        histories.append(history)
    red, scatter_counts = driver.run(plan.finish, plan.levels[-1].problem, progress)
    return Outcome(progress, driver.join(histories), uncorrected, red, scatter_counts)


def _iteration(
    level: Level, key: Any, driver: Driver, progress: Progress, step: Schedule
) -> tuple[Progress, History]:
    def advance(progress: Progress) -> tuple[Progress, History]:
        for stage in level.stages:
            progress = driver.run(stage, level.problem, progress, step, key)
        state = progress.state
        return progress, History(state.fit.residual, progress.change_red, state.renewal.change)

    def rest(progress: Progress) -> tuple[Progress, History]:
        nothing = np.full((), np.nan, np.float32)
        return progress, History(nothing, nothing, nothing)

    return driver.branch(progress.stopped, rest, advance, progress)


class Solution(eqx.Module):
    """What `solve` returns.

    Attributes:
        red: Relative electron density, [z, y, x] on the problem's grid.
        scatter_nodes: The last scatter estimate in the scan's counts, [view, r, c]; see `expand`.
        history: One entry for each row of the schedule; NaN past `iterations`.
        iterations: How many iterations were run.
    """

    red: Float[Any, "z y x"]
    scatter_nodes: Float[Any, "views r c"]
    history: History
    iterations: Int[Any, ""]


def require_initial(initial: Any, shape: tuple[int, ...]) -> None:
    if initial is not None and jnp.shape(initial) != shape:
        raise InputError(
            f"the initial image has shape {jnp.shape(initial)} but the grid {shape}; pass its own grid"
        )


@validated
def solve(
    problem: Problem, method: Method, key: PRNGKeyArray, initial: Shaped[ArrayLike, "z y x"] | None = None
) -> Solution:
    """The whole reconstruction as a pure function of arrays, for your own `jit`, `grad`, `vmap` or `pmap`.

    It does no host work, so it warns of nothing. If `prepare` was given devices, they share the views, and
    there is no gradient.

    Args:
        problem: From `prepare`.
        method: The one that `prepare` was given, or one with other parts or another schedule.
        key: Seeds the scatter estimate.
        initial: RED to start from, [z, y, x] on the problem's grid. By default, and beyond that grid, FDK's.
    """
    require_initial(initial, problem.grid.shape)
    problem = single_precision(jax.tree.map(jnp.asarray, problem))
    method = single_precision(method)
    if initial is not None:
        initial = jnp.asarray(initial, jnp.float32)

    @no_gradient("solve has no gradient in the geometry; fit the geometry through project", "geometry")
    def with_geometry(geometry: Geometry) -> Solution:
        guarded = eqx.tree_at(lambda problem: problem.geometry, problem, geometry)
        solver = problem.projections.guard_gradient(_solution)
        return solver(make_plan(guarded, method, initial), key)

    return with_geometry(problem.geometry)


def _solution(plan: Plan, key: Any) -> Solution:
    def on_one_device(plan: Plan, key: Any) -> Solution:
        outcome = execute(plan, key, Driver())
        return Solution(outcome.red, outcome.scatter_counts, outcome.history, outcome.end.iterations)

    return plan.levels[0].problem.projections.on_devices(on_one_device, plan, key)
