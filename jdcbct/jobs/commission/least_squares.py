"""Least squares with priors: Gauss-Newton steps under optax's line search, and their uncertainty."""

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
_LONGEST_STEP = 2.0
_SETTLED = 0.003  # of χ² / 2, in one step

Residuals = Callable[[Any, Any], Float[Array, " n"]]
"""`residuals(unknowns, data)`. Each residual is in its own standard deviations, and each unknown in its
prior's."""


class Fit(NamedTuple):
    unknowns: Any
    covariance: Float[np.ndarray, "p p"]
    settled: bool

    def spread_of(self, derived: Callable[[Any], Any]) -> Any:
        """The standard deviations of a tree of functions of the unknowns."""
        flat, rebuild = ravel_pytree(self.unknowns)
        slopes = jax.jit(jax.jacfwd(lambda z: derived(rebuild(z))))(flat)
        return jax.tree.map(
            lambda s: np.sqrt(((np.float64(s) @ self.covariance) * np.float64(s)).sum(-1)), slopes
        )


@eqx.filter_jit
def _linearise(residuals: Residuals, unknowns: Any, data: Any) -> tuple[Array, Array]:
    flat, rebuild = ravel_pytree(unknowns)
    return jax.jacfwd(lambda z: (residuals(rebuild(z), data),) * 2, has_aux=True)(flat)


@eqx.filter_jit
def _advance(residuals: Residuals, unknowns: Any, data: Any, value: Array, slope: Array, step: Array) -> Any:
    flat, rebuild = ravel_pytree(unknowns)

    def cost(z: Array) -> Array:
        return optax.l2_loss(residuals(rebuild(z), data)).sum() + optax.l2_loss(z).sum()

    search = optax.chain(
        optax.clip_by_global_norm(_LONGEST_STEP),
        optax.scale_by_backtracking_linesearch(10, decrease_factor=0.4, increase_factor=1.0),
    )
    with jax.numpy_dtype_promotion("standard"):
        change = search.update(step, search.init(flat), flat, value=value, grad=slope, value_fn=cost)[0]
    return rebuild(optax.apply_updates(flat, change))


def least_squares(residuals: Residuals, start: Any, data: Any) -> Fit:
    """The most probable unknowns. Where the data are silent they stay at zero, with a variance of one."""
    unknowns, last = start, np.inf
    for number in range(_MOST_STEPS + 1):
        slopes, miss = (np.asarray(a, float) for a in _linearise(residuals, unknowns, data))
        flat = np.asarray(ravel_pytree(unknowns)[0], float)
        value, slope = (miss @ miss + flat @ flat) / 2, miss @ slopes + flat
        # In double precision, since the data pin some directions a million times tighter than others.
        covariance = np.linalg.inv(np.nan_to_num(slopes.T @ slopes) + np.eye(len(flat)))
        if not last - value > _SETTLED + 1e-4 * value or number == _MOST_STEPS:
            break
        given = (jnp.asarray(a, jnp.float32) for a in (value, slope, -covariance @ slope))
        unknowns, last = _advance(residuals, unknowns, data, *given), value
    return Fit(unknowns, covariance, bool(np.isfinite(value)) and number < _MOST_STEPS)
