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
    """Give masked pixels their neighbours' transmission, for the steps that cannot skip a pixel.

    A pixel with no valid neighbour gets the flat field. The work is skipped if no pixel is masked, unless
    `always` is set, since on a GPU a branch waits for the host.
    """

    def sum_of_valid_neighbours(images: Any) -> Array:
        return lax.reduce_window(jnp.where(valid, images, 0), 0.0, lax.add, (1, 3, 3), (1, 1, 1), "SAME")

    def filled() -> Array:
        counts_near = sum_of_valid_neighbours(counts)
        flat_near = sum_of_valid_neighbours(flat)
        has_neighbours = flat_near > 0
        stand_in = flat * jnp.where(has_neighbours, counts_near, 1) / jnp.where(has_neighbours, flat_near, 1)
        return jnp.where(valid, counts, stand_in)

    return filled() if always else lax.cond(valid.all(), lambda: counts, filled)
