"""The joint iteration: estimate scatter, correct the primary, update the image, as one `lax.scan`."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Shaped

from jdcbct._util.errors import InputError
from jdcbct._util.gradients import no_gradient
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated
from jdcbct.data.result import History
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.solver.correction import SHADOW
from jdcbct.solver.exposure import open_nodes
from jdcbct.solver.initial import initial_state
from jdcbct.solver.levels import levels_of, refined
from jdcbct.solver.metal import with_late_metal
from jdcbct.solver.method import Method
from jdcbct.solver.parts import call_part
from jdcbct.solver.problem import Problem
from jdcbct.solver.region import resampled
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.sweep import root_mean

_SOLID_RED = 0.2  # the image's change is measured where it is denser than this


class Progress(NamedTuple):
    """The loop's carry."""

    state: State
    iterations: Int[Any, ""]
    stopped: Bool[Any, ""]


class Solution(eqx.Module):
    """What `solve` returns.

    Attributes:
        red: Relative electron density, [z, y, x] on the problem's grid.
        scatter_nodes: The last scatter estimate in the scan's counts, [view, r, c]; see `expand`.
        history: One entry for each row of the schedule; NaN past `iterations`.
        iterations: How many were run.
    """

    red: Float[Any, "z y x"]
    scatter_nodes: Float[Any, "views r c"]
    history: History
    iterations: Int[Any, ""]


def begin(
    problem: Problem, method: Method, initial: Array | None = None
) -> tuple[Progress, Float[Array, "z y x"]]:
    """The start of the loop, and the uncorrected image."""
    state = initial_state(problem, method.metal_over_bone)
    uncorrected = method.update.own_prior.report(state.red, problem)
    uncorrected = (
        resampled(uncorrected, problem.domain, problem.grid)
        if problem.domain.voxel_size != problem.grid.voxel_size
        else uncorrected[problem.region.window]
    )
    state = state.replace(red=problem.with_surroundings(state.red))
    if initial is not None:
        state = state.replace(red=state.red.at[problem.region.window].set(initial))
    return Progress(method.update.start(problem, state), jnp.int32(0), jnp.zeros((), bool)), uncorrected


def refine(problem: Problem, method: Method, progress: Progress, fine: Grid) -> Progress:
    """From a coarse problem to the fine one's domain."""
    return progress._replace(state=refined(progress.state, problem, fine))


def fit_drift(problem: Problem, method: Method, progress: Progress, step: Schedule) -> Progress:
    """The first of an iteration's three stages."""
    if (estimate := method.acting_scatter) is None or progress.state.backdrop is not None:
        return progress
    return progress._replace(state=estimate.fit_drift(problem, progress.state, step))


def estimate_scatter(
    problem: Problem, method: Method, progress: Progress, step: Schedule, key: PRNGKeyArray
) -> Progress:
    """The second. Scatter is final once there is a backdrop, since the window is not the whole body."""
    state, estimate = progress.state, method.acting_scatter
    if estimate is None or state.backdrop is not None:
        return progress._replace(state=state.replace(scatter_change=jnp.float32(0)))

    def renew() -> tuple[Array, Array]:
        arguments = problem, state, step, jax.random.fold_in(key, progress.iterations)
        scatter = call_part("scatter estimate", state.scatter.shape, estimate, *arguments)
        shadow = state.signal < open_nodes(problem.model) * math.exp(-SHADOW)
        change = jnp.abs(scatter - state.scatter) / jnp.maximum(state.signal, 1e-15)
        return scatter, jnp.where(shadow, change, 0).sum() / jnp.maximum(shadow.sum(dtype=jnp.float32), 1)

    wanted = (step.effort > 0) & (state.scatter_change >= step.settled_below)
    scatter, change = lax.cond(wanted, renew, lambda: (state.scatter, jnp.float32(0)))
    return progress._replace(state=state.replace(scatter=scatter, scatter_change=change))


def update_image(
    problem: Problem, method: Method, progress: Progress, step: Schedule
) -> tuple[Progress, History]:
    """The third."""
    before, prior = progress.state, method.acting_prior
    state = method.update(problem, before, step, prior)
    state = state.replace(red=call_part("prior", before.red.shape, prior, state.red, problem.domain))
    if problem.surroundings is not None:
        # Later the data may move it, since the patient never lies quite as in the CT.
        state = state.replace(red=jnp.where(step.extrude, problem.with_surroundings(state.red), state.red))
    solid = state.red > _SOLID_RED
    update = root_mean(jnp.where(solid, (state.red - before.red) ** 2, 0), solid)
    if method.curve.metal is not None:
        state = with_late_metal(problem, state, method.metal_over_bone)
    stopped = step.may_stop & (update < method.tolerance)
    return Progress(state, progress.iterations + 1, stopped), History(
        state.residual, update, before.scatter_change
    )


def iterate(
    problem: Problem, method: Method, progress: Progress, steps: Schedule, key: PRNGKeyArray
) -> tuple[Progress, History]:
    """Run some or all of the schedule. Running it in pieces gives the same result as running it whole."""

    def advance(progress: Progress, step: Schedule) -> tuple[Progress, History]:
        progress = estimate_scatter(problem, method, fit_drift(problem, method, progress, step), step, key)
        return update_image(problem, method, progress, step)

    def rest(progress: Progress, _: Schedule) -> tuple[Progress, History]:
        return progress, History(*[jnp.float32(jnp.nan)] * 3)

    # Reverse mode then keeps one state for each iteration, and recomputes what lies between.
    @jax.checkpoint
    def one_iteration(progress: Progress, step: Schedule) -> tuple[Progress, History]:
        return lax.cond(progress.stopped, rest, advance, progress, step)

    return lax.scan(one_iteration, progress, steps)


def finish(problem: Problem, method: Method, progress: Progress) -> tuple[Array, Array]:
    """The image on the requested grid, and the scatter in the scan's counts."""
    red = method.acting_prior.report(progress.state.red, problem)[problem.region.window]
    return red, progress.state.exposure(problem).scatter_in_counts(progress.state.scatter, problem.model)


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

    It does no host work, so it warns of nothing.

    Args:
        problem: From `prepare`.
        method: The one that `prepare` was given, or one with other parts or another schedule.
        key: Seeds the scatter estimate.
        initial: RED to start from, [z, y, x] on the problem's grid. By default, and beyond that grid, FDK's.
    """
    require_initial(initial, problem.grid.shape)
    problem, method = single_precision((jax.tree.map(jnp.asarray, problem), method))

    @no_gradient("solve has no gradient in the geometry; fit the geometry through project", "geometry")
    def run(geometry: Geometry) -> Solution:
        first, *finer = levels_of(
            eqx.tree_at(lambda p: p.geometry, problem, geometry), method, initial is None
        )
        start = begin(first.problem, method, None if initial is None else jnp.asarray(initial, jnp.float32))[
            0
        ]
        end, history = iterate(first.problem, method, start, first.steps, key)
        for level in finer:
            start = refine(first.problem, method, end, level.problem.domain)
            end, later = iterate(level.problem, method, start, level.steps, key)
            history = jax.tree.map(jnp.append, history, later)
        return Solution(*finish([first, *finer][-1].problem, method, end), history, end.iterations)

    return run(problem.geometry)
