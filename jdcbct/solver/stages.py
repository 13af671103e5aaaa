"""The stages that a plan is made of. Each is a pure function, and holds the parts that it runs."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jdcbct.solver.backdrop import Backdrop
from jdcbct.solver.correction import SHADOW
from jdcbct.solver.inputs.exposure import open_nodes
from jdcbct.solver.inputs.region import Region
from jdcbct.solver.parts import ImageUpdate, Prior, ScatterEstimate, call_part
from jdcbct.solver.problem import Problem
from jdcbct.solver.resampling import resampled
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.start import initial_state
from jdcbct.solver.state import Renewal, State, with_stale_scatter
from jdcbct.solver.sweep import root_mean

_OBJECT_RED = 0.2  # the image's change is measured where it is denser than this


class Progress(NamedTuple):
    """The loop's carry: the state, and how far the run has come."""

    state: State
    iterations: Int[Any, ""]
    change_red: Float[Any, ""]
    """The RMS change of the image in the last iteration."""
    stopped: Bool[Any, ""]


class Stage(eqx.Module):
    """One of the things that are done in each iteration of a level."""

    name: ClassVar[str]

    def init(self, problem: Problem, state: State) -> State:
        """The state with this stage's own record set for the start of the run."""
        return state

    @abc.abstractmethod
    def __call__(self, problem: Problem, progress: Progress, step: Schedule, key: PRNGKeyArray) -> Progress:
        """Do the stage's work for one row of the schedule. The key is the same in every iteration."""


class DriftStage(Stage):
    """Fits what drifts between scans: an additive level and the tube's output; and the body's lit length."""

    name: ClassVar[str] = "drift"
    fit: Callable[[Problem, State, Schedule], State]

    def __call__(self, problem: Problem, progress: Progress, step: Schedule, key: PRNGKeyArray) -> Progress:
        return progress._replace(state=self.fit(problem, progress.state, step))


class ScatterStage(Stage):
    """Estimates the scatter anew, unless the schedule gives it no effort or the estimate has settled."""

    name: ClassVar[str] = "scatter"
    estimate: ScatterEstimate

    def init(self, problem: Problem, state: State) -> State:
        return with_stale_scatter(state, True)

    def __call__(self, problem: Problem, progress: Progress, step: Schedule, key: PRNGKeyArray) -> Progress:
        state = progress.state

        def renew() -> tuple[Array, Array]:
            own_key = jax.random.fold_in(key, progress.iterations)
            shape = state.scatter.shape
            scatter = call_part("scatter estimate", shape, self.estimate, problem, state, step, own_key)
            return scatter, _mean_change(problem, state, scatter)

        def keep() -> tuple[Array, Array]:
            return state.scatter, jnp.float32(0)

        unsettled = state.renewal.is_stale | (state.renewal.change >= step.settled_below)
        scatter, change = lax.cond((step.effort > 0) & unsettled, renew, keep)
        renewal = Renewal(change, is_stale=jnp.zeros((), bool))
        return progress._replace(state=state.replace(scatter=scatter, renewal=renewal))


def _mean_change(problem: Problem, state: State, scatter: Float[Array, "views r c"]) -> Float[Array, ""]:
    """From the state's scatter to a new estimate, relative to the signal, over the shadow."""
    shadow = state.signal < open_nodes(problem.model) * math.exp(-SHADOW)
    change = jnp.abs(scatter - state.scatter) / jnp.maximum(state.signal, 1e-15)
    return jnp.where(shadow, change, 0).sum() / jnp.maximum(shadow.sum(dtype=jnp.float32), 1)


class ImageStage(Stage):
    """Updates the image, which ends an iteration.

    Attributes:
        update: Brings the image nearer to the data.
        prior: Acts after each subset, and after the update.
        searches: Each looks at the new image for something that changes the model, such as metal.
        tolerance_red: Where the schedule allows, the run stops once the image changes by less than this.
    """

    name: ClassVar[str] = "image"
    update: ImageUpdate
    prior: Prior
    searches: tuple[Callable[[Problem, State], State], ...]
    tolerance_red: float = eqx.field(static=True)

    def init(self, problem: Problem, state: State) -> State:
        return self.update.start(problem, state)

    def __call__(self, problem: Problem, progress: Progress, step: Schedule, key: PRNGKeyArray) -> Progress:
        before = progress.state.red
        state = self.update(problem, progress.state, step, self.prior)
        red = call_part("prior", before.shape, self.prior, state.red, problem.domain)
        in_object = red > _OBJECT_RED
        change_red = root_mean(jnp.where(in_object, (red - before) ** 2, 0), in_object)
        state = state.replace(red=red)
        for search in self.searches:
            state = search(problem, state)
        stopped = step.may_stop & (change_red < self.tolerance_red)
        return Progress(state, progress.iterations + 1, change_red, stopped)


class Begin(eqx.Module):
    """Starts the run from FDK's image.

    Attributes:
        stages: The first level's, each of which sets its own record.
        prior: Reports the uncorrected image as the update's own prior would.
        metal_over_bone: As in `Method`.
    """

    name: ClassVar[str] = "starting image"
    stages: tuple[Stage, ...]
    prior: Prior
    metal_over_bone: float = eqx.field(static=True)

    def first_image(self, problem: Problem, fdk_red: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """The image that the first iteration gets."""
        return problem.with_surroundings(fdk_red)

    def __call__(self, problem: Problem) -> tuple[Progress, Float[Array, "z y x"]]:
        """The start of the loop, and the uncorrected image on the result's grid."""
        state = initial_state(problem, self.metal_over_bone)
        uncorrected = _on_result_grid(self.prior.report(state.red, problem), problem)
        state = state.replace(red=self.first_image(problem, state.red))
        for stage in self.stages:
            state = stage.init(problem, state)
        return Progress(state, jnp.int32(0), jnp.float32(jnp.nan), jnp.zeros((), bool)), uncorrected


class BeginFromImage(Begin):
    """Starts the run from a given image on the result's grid, and from FDK's beyond that grid."""

    red: Float[Any, "z y x"]

    def first_image(self, problem: Problem, fdk_red: Array) -> Array:
        return super().first_image(problem, fdk_red).at[problem.region.window].set(self.red)


def _on_result_grid(image: Float[Array, "z y x"], problem: Problem) -> Float[Array, "k j i"]:
    if problem.domain.voxel_size == problem.grid.voxel_size:
        return image[problem.region.window]
    return resampled(image, problem.domain, problem.grid)


class Refine(eqx.Module):
    """Carries a coarse image into a fine window, and keeps the rest of it as the backdrop.

    Attributes:
        coarse: The region of the level before.
        panel_shape: That level's pixels.
    """

    name: ClassVar[str] = "refine"
    coarse: Region
    panel_shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, problem: Problem, progress: Progress) -> Progress:
        state = progress.state
        window = problem.domain
        backdrop = Backdrop(state.red, self.coarse, window, self.panel_shape)
        red = resampled(state.red * backdrop.fine_share(), self.coarse.domain, window)
        final = Renewal(change=jnp.float32(0), is_stale=jnp.zeros((), bool))
        return progress._replace(state=state.replace(red=red, beyond_domain=backdrop, renewal=final))


class Finish(eqx.Module):
    """Gives the image on the result's grid, and the scatter in the scan's counts."""

    name: ClassVar[str] = "finish"
    prior: Prior

    def __call__(
        self, problem: Problem, progress: Progress
    ) -> tuple[Float[Array, "z y x"], Float[Array, "views r c"]]:
        state = progress.state
        red = self.prior.report(state.red, problem)[problem.region.window]
        return red, state.exposure(problem).scatter_in_counts(state.scatter, problem.model)
