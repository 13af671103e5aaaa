"""The physics is computed in float32, whether or not `jax_enable_x64` is on."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_float32(value: Any) -> Any:
    """An array of JAX's if `value` is traced, and of NumPy's otherwise."""
    return (jnp if is_traced(value) else np).asarray(value, np.float32)


def single_precision(tree: T) -> T:
    """The tree with its float64 arrays as float32."""
    return jax.tree.map(
        lambda leaf: leaf.astype(np.float32) if str(getattr(leaf, "dtype", "")) == "float64" else leaf,
        tree,
    )
