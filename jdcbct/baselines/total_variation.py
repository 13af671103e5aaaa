"""The proximal step of isotropic total variation over non-negative volumes."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def next_momentum(t: Float[Array, ""]) -> Float[Array, ""]:
    """Nesterov's sequence, which starts at one."""
    return (1 + jnp.sqrt(1 + 4 * t**2)) / 2


def _shifted(volume: Array, axis: int, by: int) -> Array:
    """Moved `by` cells toward the higher indices, with zeros entering."""
    return lax.pad(
        volume, jnp.zeros((), volume.dtype), [(by, -by, 0) if a == axis else (0, 0, 0) for a in range(3)]
    )


def _difference(volume: Array, axis: int) -> Array:
    inner = lax.broadcasted_iota(jnp.int32, volume.shape, axis) < volume.shape[axis] - 1
    return jnp.where(inner, _shifted(volume, axis, -1) - volume, 0)


def shrink_variation(
    volume: Float[Array, "a b c"], weight: Float[Array, ""], steps: int | Int[Array, ""] = 5
) -> Float[Array, "a b c"]:
    """The x ≥ 0 that minimises ½‖x - volume‖² + weight · TV(x), by accelerated steps on the dual."""

    def primal(flows: list[Array]) -> Array:
        return jnp.maximum(volume + sum(f - _shifted(f, axis, 1) for axis, f in enumerate(flows)), 0)

    def ascend(
        _: Any, carry: tuple[list[Array], list[Array], Array]
    ) -> tuple[list[Array], list[Array], Array]:
        flows, ahead, t = carry
        image = primal(ahead)
        moved = [f + _difference(image, axis) / 12 for axis, f in enumerate(ahead)]
        scale = jnp.minimum(1, weight * lax.rsqrt(sum(f**2 for f in moved) + 1e-30))
        moved, later = [f * scale for f in moved], next_momentum(t)
        return moved, [f + (t - 1) / later * (f - old) for f, old in zip(moved, flows, strict=True)], later

    still = [jnp.zeros_like(volume)] * 3
    return primal(lax.fori_loop(0, steps, ascend, (still, still, jnp.ones((), volume.dtype)))[0])
