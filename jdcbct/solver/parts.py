"""The interfaces of the parts that the one loop runs. All images are [z, y, x] on the problem's domain."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct._util.errors import InputError
from jdcbct._util.validation import require_real
from jdcbct.geometry.grid import Grid
from jdcbct.solver.correction import non_negative
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State


class Prior(eqx.Module):
    """What is known of images besides the data. This one knows nothing; override any of its methods.

    A prior or a scatter estimate whose own class sets `any_grid = True` can be run on grids other than the
    problem's domain. If all of a method's parts can, its first iterations may be coarse.
    """

    any_grid: ClassVar[bool] = True

    def __call__(self, red: Float[Array, "z y x"], grid: Grid) -> Float[Array, "z y x"]:
        """The image to go on with after each image update, once an iteration.

        Args:
            red: Relative electron density.
            grid: Its voxels: the problem's domain.
        """
        return red

    def after_subset(
        self, image: Float[Array, "z y x"], problem: Problem, state: State, step: Schedule
    ) -> Float[Array, "z y x"]:
        """The image to go on with after each subset of an update that calls `sweep`.

        Args:
            image: As the subset has moved it: RED, or under `WeightedSart` attenuation relative to water.
            problem: The scan.
            state: Its `red` is the same image before the move.
            step: This iteration's row of the schedule.
        """
        return image

    def report(self, red: Float[Array, "z y x"], problem: Problem) -> Float[Array, "z y x"]:
        """The image to deliver.

        Args:
            red: Relative electron density after the last iteration.
            problem: The scan.
        """
        return red


class ScatterEstimate(eqx.Module):
    """A model of scatter that sees the whole problem. A simple one can be a function: see `make_method`."""

    drift_follows_estimate: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        """Scatter at the nodes of every view, in the flat field's units, in the shape of `state.signal`.

        Args:
            problem: The scan.
            state: The current image, the measured signal and the last estimate.
            step: This iteration's row of the schedule.
            key: New in each iteration.
        """

    def fit_drift(self, problem: Problem, state: State, step: Schedule) -> State:
        """The state with a new `drift`. By default no drift is fitted.

        It is called before each estimate, or after it if the class sets `drift_follows_estimate`.

        Args:
            problem: The scan.
            state: The current image, the measured signal and the last estimate.
            step: This iteration's row of the schedule.
        """
        return state


class ImageUpdate(eqx.Module):
    """A way to bring the image nearer to the scatter-corrected data."""

    @abc.abstractmethod
    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        """The state after one iteration's update. Most updates are one call of `sweep`.

        Args:
            problem: The scan.
            state: The current image and scatter.
            step: This iteration's row of the schedule.
            prior: To pass on to `sweep`.
        """

    def start(self, problem: Problem, state: State) -> State:
        """The state to begin with, such as one with the update's `memory`.

        Args:
            problem: The scan.
            state: With the initial image.
        """
        return state

    @property
    def own_prior(self) -> Prior:
        """The prior to use where the method names none."""
        return Prior()

    @property
    def estimates_scatter(self) -> bool:
        """Whether the update renews the scatter itself, and so overrides any estimate."""
        return False


class PriorFunction(Prior):
    """A user's `denoise(red, grid)`."""

    function: Callable[..., Any]

    def __call__(self, red: Array, grid: Grid) -> Any:
        return self.function(red, grid)


class ScatterFunction(ScatterEstimate):
    """A user's `estimate(red, grid, signal, key)`, which takes and gives the scan's counts."""

    function: Callable[..., Any]

    def __call__(self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray) -> Array:
        counts = problem.exposure.signal_in_counts(state.signal, problem.model)
        arguments = state.red, problem.domain, counts, key
        scatter = call_part("scatter estimate", counts.shape, self.function, *arguments)
        return problem.exposure.scatter_from_counts(non_negative(scatter), problem.model)


def call_part(role: str, shape: tuple[int, ...], part: Callable[..., Any], *arguments: Any) -> Array:
    """What a part returns, as float32, or an error that says what it should have returned."""
    try:
        output = part(*arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"the {role} runs under jit, and cannot be traced; write it with jax.numpy, or call it through "
            "jax.pure_callback"
        ) from error
    if getattr(output, "shape", None) != shape:
        found = f"shape {output.shape}" if hasattr(output, "shape") else f"a {type(output).__name__}"
        raise InputError(f"the {role} must return one array of shape {shape}, not {found}")
    require_real(output, f"the {role}'s output")
    return jnp.asarray(output, jnp.float32)
