"""From measured signal and estimated scatter to the line integrals of the primary."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise

SHADOW = 0.1  # line integrals above this count as behind the object
_DARKEST = 1e-7


def non_negative(scatter: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Zero in place of negative values. Unlike `maximum` it passes the whole gradient at zero."""
    return jnp.where(scatter < 0, 0, scatter)


def correct_primary(signal: Float[Any, "*n"], scatter: Float[Any, "*#n"], repeats: Any) -> Float[Array, "*n"]:
    """The primary P in a signal I that holds scatter S, by the multiplicative correction (equations 16, 17).

    It repeats P ← P · I / (P + S) from P = I, which has the closed form I / Σₖ (S/I)ᵏ and tends to I − S.
    Where S ≥ I it stays at I / (repeats + 1), instead of falling to zero.
    """
    share = jnp.minimum(scatter / signal, 1 - 1e-5)
    log_share = jnp.log(jnp.maximum(share, 1e-20))
    return signal * (share - 1) / jnp.expm1((repeats + 1) * log_share)


def corrected_lines(
    signal: Float[Array, "n rows columns"],
    scatter: Array,
    open_signal: Float[Array, "rows columns"],
    repeats: Any,
) -> Float[Array, "n rows columns"]:
    """The line integrals −ln(P / I⁰) of the corrected primary P (equation 18); zero outside the field."""
    flat = jnp.where(open_signal > 0, open_signal, 1)
    primary = correct_primary(jnp.maximum(signal, _DARKEST * flat), scatter, repeats)
    return materialise(jnp.where(open_signal > 0, -jnp.log(primary / flat), 0))
