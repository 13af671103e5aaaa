"""The proximal step of isotropic total variation over non-negative volumes."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

# A bound on the squared norm of the gradient operator, four for each axis. The dual step is its inverse.
_GRADIENT_NORM_SQUARED = 12

_Field = list[Array]
"""A vector field, as one volume for each axis."""


def next_momentum(t: Float[Array, ""]) -> Float[Array, ""]:
    """The term after `t` in Nesterov's sequence, which starts at one."""
    return (1 + jnp.sqrt(1 + 4 * t**2)) / 2


def _shifted(volume: Array, axis: int, by: int) -> Array:
    """The volume moved `by` cells toward the higher indices, with zeros entering."""
    padding = [(0, 0, 0)] * 3
    padding[axis] = (by, -by, 0)
    return lax.pad(volume, jnp.zeros((), volume.dtype), padding)


def _difference(volume: Array, axis: int) -> Array:
    """The forward difference along an axis, which is zero in the last cell."""
    has_next = lax.broadcasted_iota(jnp.int32, volume.shape, axis) < volume.shape[axis] - 1
    return jnp.where(has_next, _shifted(volume, axis, -1) - volume, 0)


def shrink_variation(
    volume: Float[Array, "a b c"], weight: Float[Array, ""], steps: int | Int[Array, ""] = 5
) -> Float[Array, "a b c"]:
    """The x ≥ 0 that minimises ½‖x - volume‖² + weight · TV(x), by accelerated steps on the dual.

    The dual is a vector field p with |p| ≤ weight in each voxel, and x = max(volume + div p, 0).
    """

    def primal(dual: _Field) -> Array:
        divergence = sum(part - _shifted(part, axis, 1) for axis, part in enumerate(dual))
        return jnp.maximum(volume + divergence, 0)

    def ascend(_: Any, carry: tuple[_Field, _Field, Array]) -> tuple[_Field, _Field, Array]:
        previous, extrapolated, t = carry
        image = primal(extrapolated)
        dual = [
            part + _difference(image, axis) / _GRADIENT_NORM_SQUARED for axis, part in enumerate(extrapolated)
        ]
        squared_length = sum(part**2 for part in dual)
        scale = jnp.minimum(1, weight * lax.rsqrt(squared_length + 1e-30))
        dual = [part * scale for part in dual]
        next_t = next_momentum(t)
        inertia = (t - 1) / next_t
        extrapolated = [new + inertia * (new - old) for new, old in zip(dual, previous, strict=True)]
        return dual, extrapolated, next_t

    zero = [jnp.zeros_like(volume)] * 3
    dual, _, _ = lax.fori_loop(0, steps, ascend, (zero, zero, jnp.ones((), volume.dtype)))
    return primal(dual)
