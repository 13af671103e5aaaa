"""A method is the parts that the one loop runs, and their schedule."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jdcbct._util.errors import InputError
from jdcbct._util.validation import require
from jdcbct.physics.curve import Curve, tissue_curve
from jdcbct.solver.parts import ImageUpdate, Prior, PriorFunction, ScatterEstimate, ScatterFunction
from jdcbct.solver.schedule import Schedule


def _is_function(leaf: Any) -> bool:
    return callable(leaf) and not isinstance(leaf, type)


def _with_static_functions(part: Any) -> Any:
    """Functions move from the tree's leaves into its structure, so that `jax.jit` takes the method."""
    if not any(map(_is_function, jax.tree.leaves(part))):
        return part
    return jax.tree.map(lambda leaf: jax.tree_util.Partial(leaf) if _is_function(leaf) else leaf, part)


def _require_callable(part: Any, interface: type, name: str, arguments: str) -> None:
    if part is None or isinstance(part, interface):
        return
    try:
        inspect.signature(part).bind(*arguments.split(", "))
    except ValueError:
        pass  # a built-in function, which tells no signature
    except TypeError:
        remedy = "; pass an instance, not the class" if isinstance(part, type) else ""
        raise InputError(
            f"`{name}` must be a {interface.__name__}, or a function of ({arguments}){remedy}"
        ) from None


class Method(eqx.Module):
    """A reconstruction method. Get one from `make_method`, and change it with `dataclasses.replace`.

    Args:
        name: A label for the result's settings. Nothing depends on it.
        scatter: A `ScatterEstimate`, a function as in `make_method`, or None for no scatter correction.
        update: The image update.
        steps: The schedule.
        curve: The matter that each RED stands for.
        views_per_subset: How many views each step of the update sees, or a near multiple of the devices.
        scatter_views: At how many views scatter is simulated.
        tolerance: Where the schedule allows, stop once an iteration changes RED by less than this, RMS.
        prior: A `Prior`, or a function as in `make_method`, in place of the update's own. `Prior()` is none.
        fits_data: Whether the method settles and fits sound data. If so, its failing to is warned of.
        metal_over_bone: Voxels that attenuate this many times more than the curve's last knot are metal.
    """

    name: str = eqx.field(static=True)
    scatter: Any = eqx.field(converter=_with_static_functions)
    update: ImageUpdate = eqx.field(converter=_with_static_functions)
    steps: Schedule
    curve: Curve = eqx.field(static=True, default_factory=tissue_curve)
    views_per_subset: int = eqx.field(static=True, default=12)
    scatter_views: int = eqx.field(static=True, default=32)
    tolerance: float = eqx.field(static=True, default=0.0)
    prior: Any = eqx.field(converter=_with_static_functions, default=None)
    fits_data: bool = eqx.field(static=True, default=True)
    metal_over_bone: float = eqx.field(static=True, default=1.3)

    def __check_init__(self) -> None:
        for name, kind in (("update", ImageUpdate), ("steps", Schedule), ("curve", Curve)):
            require(getattr(self, name), kind, name)
        _require_callable(self.prior, Prior, "prior", "red, grid")
        _require_callable(self.scatter, ScatterEstimate, "scatter", "red, grid, signal, key")
        if min(self.views_per_subset, self.scatter_views) < 1:
            raise InputError("views_per_subset and scatter_views must be at least 1")

    @property
    def acting_prior(self) -> Prior:
        """The prior that the loop runs: `prior`, or else the update's own."""
        if self.prior is None:
            return self.update.own_prior
        return self.prior if isinstance(self.prior, Prior) else PriorFunction(self.prior)

    @property
    def acting_scatter(self) -> ScatterEstimate | None:
        """`scatter`, with the interface that the loop calls."""
        if self.scatter is None or isinstance(self.scatter, ScatterEstimate):
            return self.scatter
        return ScatterFunction(self.scatter)

    @property
    def takes_any_grid(self) -> bool:
        """Whether all of its parts can run on grids other than the problem's domain."""
        return all(takes_any_grid(part) for part in (self.acting_prior, self.acting_scatter, self.update))

    def __repr__(self) -> str:
        iterations = jnp.shape(self.steps.passes)
        planned = f"up to {iterations[-1]} iterations" if iterations else "one row of a schedule"
        prior = self.update.own_prior if self.prior is None else self.prior
        return (
            f"Method({self.name!r}: scatter {_name_of(self.scatter)}, update {_name_of(self.update)}, "
            f"prior {_name_of(prior)}; {planned}, {self.steps.coarse} of them coarse)"
        )


def takes_any_grid(part: Any) -> bool:
    """Whether a part's own class says so. It is not inherited, since a subclass may count on the domain."""
    return part is None or vars(type(part)).get("any_grid", False)


def _name_of(part: Any) -> str:
    if part is None or type(part) is Prior:
        return "none"
    function = getattr(part, "func", part)
    return getattr(function, "__name__", type(function).__name__)
