"""Random numbers for inner loops. On a CPU, JAX's own take a sixth of the Monte Carlo's time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct._util.fusion import materialise


def _mixed(bits: Array) -> Array:
    """A permutation in which each bit flips half of all the others. The constants are Chris Wellons's."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def uniform(key: PRNGKeyArray, draw: Any, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Numbers in [0, 1): a hash of the key, the number of the draw, and the place in the array."""
    words = jax.random.key_data(key)
    key_hash = _mixed(words[0] ^ _mixed(words[-1]))
    draw_hash = _mixed(key_hash + _mixed(words[0] + jnp.uint32(draw)))
    key_hash, draw_hash = materialise(jnp.stack([key_hash, draw_hash]))
    place = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = _mixed(_mixed(place + key_hash) ^ draw_hash)
    # A float32 holds 24 bits exactly, so no number rounds up to one.
    return materialise((bits >> 8).astype(jnp.float32) * 2.0**-24)
