"""Stand-ins for masked pixels."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def fill_masked(
    counts: Float[Array, "n rows columns"],
    valid: Bool[Array, "n rows columns"],
    flat: Float[Any, "#n rows columns"],
    always: bool = False,
) -> Float[Array, "n rows columns"]:
    """Masked pixels take their neighbours' transmission, for the steps that cannot skip a pixel."""

    def patch() -> Array:
        near, near_flat = (
            lax.reduce_window(jnp.where(valid, a, 0), 0.0, lax.add, (1, 3, 3), (1, 1, 1), "SAME")
            for a in (counts, flat)
        )
        known = near_flat > 0
        return jnp.where(valid, counts, flat * jnp.where(known, near, 1) / jnp.where(known, near_flat, 1))

    return patch() if always else lax.cond(valid.all(), lambda: counts, patch)
