"""The anti-scatter grid: which photons pass between its lead strips."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import take
from jdcbct.physics.lookup import energy_index


class Strips(eqx.Module):
    """An anti-scatter grid as device data; lengths are mm."""

    height: Float[Any, ""]
    period: Float[Any, ""]
    thickness: Float[Any, ""]
    lead_per_mm: Float[Any, " energies"]
    axis: int = eqx.field(static=True)
    """The panel axis across the strips: 0 for rows, 1 for columns."""
    filling_per_mm: Float[Any, " energies"] | None = None


def strip_transmission(strips: Strips, tangent: Any, secant: Array, energy_kev: Array) -> Array:
    """The share of rays that pass, averaged over where they enter.

    What the filling does to a ray that crosses it square is left out: it is part of the panel's response.

    `tangent` is the drift across the strips per mm of height, and `secant` the path per mm of height.
    """
    tangent = jnp.maximum(jnp.abs(tangent), 1e-6)
    index = energy_index(energy_kev)
    filling = 0.0 if strips.filling_per_mm is None else take(strips.filling_per_mm, index)
    per_drift = (take(strips.lead_per_mm, index) - filling) * secant / tangent
    whole, rest = jnp.divmod(strips.height * tangent, strips.period)
    # The lead met in the last, partial period is a trapezoid in the entry point.
    gap = strips.period - strips.thickness
    least, most = jnp.maximum(rest - gap, 0), jnp.minimum(rest, strips.thickness)
    high, low = jnp.exp(-per_drift * least), jnp.exp(-per_drift * most)
    partial = (
        jnp.abs(rest - gap) * high + jnp.abs(rest - strips.thickness) * low + 2 * (high - low) / per_drift
    )
    depth = per_drift * whole * strips.thickness + filling * strips.height * (secant - 1)
    return jnp.exp(-depth) * partial / strips.period
