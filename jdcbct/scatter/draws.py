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
    first = _mixed(words[0] ^ _mixed(words[-1]))
    first, second = materialise(jnp.stack([first, _mixed(first + _mixed(words[0] + jnp.uint32(draw)))]))
    place = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return materialise((_mixed(_mixed(place + first) ^ second) >> 8).astype(jnp.float32) * 2.0**-24)
