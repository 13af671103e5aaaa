"""The anti-scatter grid: which photons pass between its lead strips."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import take
from jdcbct.physics.lookup import energy_index


class Strips(eqx.Module):
    """An anti-scatter grid as device data.

    Attributes:
        height: The strips' height, in mm.
        period: The distance from one strip to the next, in mm.
        thickness: Each strip's thickness, in mm.
        lead_per_mm: The strips' attenuation coefficient, at the energies that the model's tables share.
        axis: The panel's axis across the strips: 0 for rows, 1 for columns.
        filling_per_mm: The attenuation coefficient of what lies between the strips; None for air.
    """

    height: Float[Any, ""]
    period: Float[Any, ""]
    thickness: Float[Any, ""]
    lead_per_mm: Float[Any, " energies"]
    axis: int = eqx.field(static=True)
    filling_per_mm: Float[Any, " energies"] | None = None


def strip_transmission(strips: Strips, tangent: Any, secant: Array, energy_kev: Array) -> Array:
    """The share of rays that pass the grid, averaged over where they enter.

    What the filling does to a ray that crosses it square is left out: it is part of the panel's response.

    Args:
        strips: The grid.
        tangent: How far a ray drifts across the strips for each mm of height.
        secant: The length of its path for each mm of height.
        energy_kev: The photons' energies, in keV.
    """
    tangent = jnp.maximum(jnp.abs(tangent), 1e-6)
    index = energy_index(energy_kev)
    filling_per_mm = 0.0 if strips.filling_per_mm is None else take(strips.filling_per_mm, index)
    depth_per_mm_of_drift = (take(strips.lead_per_mm, index) - filling_per_mm) * secant / tangent
    whole_periods, rest_mm = jnp.divmod(strips.height * tangent, strips.period)
    # The lead met in the last, partial period is a trapezoid in the entry point: two plateaus and two ramps.
    gap_mm = strips.period - strips.thickness
    least_lead_mm = jnp.maximum(rest_mm - gap_mm, 0)
    most_lead_mm = jnp.minimum(rest_mm, strips.thickness)
    highest = jnp.exp(-depth_per_mm_of_drift * least_lead_mm)
    lowest = jnp.exp(-depth_per_mm_of_drift * most_lead_mm)
    plateaus = jnp.abs(rest_mm - gap_mm) * highest + jnp.abs(rest_mm - strips.thickness) * lowest
    ramps = 2 * (highest - lowest) / depth_per_mm_of_drift
    lead_depth = depth_per_mm_of_drift * whole_periods * strips.thickness
    filling_depth = filling_per_mm * strips.height * (secant - 1)
    return jnp.exp(-(lead_depth + filling_depth)) * (plateaus + ramps) / strips.period
