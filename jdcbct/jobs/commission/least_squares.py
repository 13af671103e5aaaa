"""Least squares with priors: Gauss-Newton steps under optax's line search, and their uncertainty.

Each residual r is in its own standard deviations, and each unknown z is its distance from its prior in the
prior's standard deviations. So the cost is (Σ r² + Σ z²) / 2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

_MOST_STEPS = 40
_LONGEST_STEP = 2.0  # in standard deviations of the priors, over which the model is still roughly linear
_MOST_BACKTRACKS = 10
# The fit has settled when a step lowers the cost by less than this amount plus this share.
_SETTLED_COST = 0.003
_SETTLED_SHARE = 1e-4

Residuals = Callable[[Any, Any], Float[Array, " n"]]
"""`residuals(unknowns, data)`, where both are trees of arrays."""


class Fit(NamedTuple):
    """The most probable unknowns, their covariance in the order of `ravel_pytree`, and whether it settled."""

    unknowns: Any
    covariance: Float[np.ndarray, "p p"]
    settled: bool

    def uncertainty_of(self, derived: Callable[[Any], Any]) -> Any:
        """The standard deviations of `derived(unknowns)`, which may be a tree: √(J · covariance · Jᵀ)."""
        vector, rebuild = ravel_pytree(self.unknowns)
        jacobians = jax.jit(jax.jacfwd(lambda vector: derived(rebuild(vector))))(vector)

        def standard_deviation(jacobian: Any) -> Any:
            jacobian = np.asarray(jacobian, float)
            return np.sqrt((jacobian @ self.covariance * jacobian).sum(-1))

        return jax.tree.map(standard_deviation, jacobians)


@eqx.filter_jit
def _linearise(residuals: Residuals, unknowns: Any, data: Any) -> tuple[Array, Array]:
    """The residuals' Jacobian, and the residuals."""
    vector, rebuild = ravel_pytree(unknowns)

    def differentiated_and_kept(vector: Array) -> tuple[Array, Array]:
        values = residuals(rebuild(vector), data)
        return values, values

    return jax.jacfwd(differentiated_and_kept, has_aux=True)(vector)


@eqx.filter_jit
def _advance(
    residuals: Residuals, unknowns: Any, data: Any, cost: Array, gradient: Array, step: Array
) -> Any:
    """The unknowns after as much of `step` as lowers the cost."""
    vector, rebuild = ravel_pytree(unknowns)

    def cost_at(vector: Array) -> Array:
        return optax.l2_loss(residuals(rebuild(vector), data)).sum() + optax.l2_loss(vector).sum()

    search = optax.chain(
        optax.clip_by_global_norm(_LONGEST_STEP),
        optax.scale_by_backtracking_linesearch(_MOST_BACKTRACKS, decrease_factor=0.4, increase_factor=1.0),
    )
    with jax.numpy_dtype_promotion("standard"):
        change, _ = search.update(
            step, search.init(vector), vector, value=cost, grad=gradient, value_fn=cost_at
        )
    return rebuild(optax.apply_updates(vector, change))


def least_squares(residuals: Residuals, start: Any, data: Any) -> Fit:
    """The most probable unknowns. Where the data are silent they stay at zero, with a variance of one."""
    unknowns = start
    last_cost = np.inf
    for steps_taken in range(_MOST_STEPS + 1):
        # In double precision, since the data pin some directions a million times tighter than others.
        jacobian, misfit = (np.asarray(array, float) for array in _linearise(residuals, unknowns, data))
        vector = np.asarray(ravel_pytree(unknowns)[0], float)
        cost = (misfit @ misfit + vector @ vector) / 2
        gradient = misfit @ jacobian + vector
        hessian = np.nan_to_num(jacobian.T @ jacobian) + np.eye(len(vector))
        covariance = np.linalg.inv(hessian)
        improving = last_cost - cost > _SETTLED_COST + _SETTLED_SHARE * cost
        if not improving or steps_taken == _MOST_STEPS:
            break
        step = -covariance @ gradient
        in_float32 = [jnp.asarray(array, jnp.float32) for array in (cost, gradient, step)]
        unknowns = _advance(residuals, unknowns, data, *in_float32)
        last_cost = cost
    settled = bool(np.isfinite(cost)) and steps_taken < _MOST_STEPS
    return Fit(unknowns, covariance, settled)
