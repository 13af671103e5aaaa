"""The physics is computed in float32, whether or not `jax_enable_x64` is on."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    """Whether any of the tree's arrays is being traced by JAX, so that its values cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_float32(value: Any) -> Any:
    """Return a float32 array: JAX's if the value is traced, and NumPy's otherwise."""
    xp: Any = jnp if is_traced(value) else np
    return xp.asarray(value, np.float32)


def single_precision(tree: T) -> T:
    """Return the tree with its float64 arrays as float32."""

    def narrowed(leaf: Any) -> Any:
        is_double = str(getattr(leaf, "dtype", "")) == "float64"
        return leaf.astype(np.float32) if is_double else leaf

    return jax.tree.map(narrowed, tree)
