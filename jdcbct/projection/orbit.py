"""How often the orbit measures each line: weights for full, short, uneven and half-fan scans."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct.geometry.views import Geometry

_TURN = 2 * jnp.pi
# An orbit is closed if its widest gap is within so many times the next widest, or under this angle.
_CLOSED_GAP_RATIO = 2.5
_CLOSED_GAP_RAD = math.radians(15)
# A short scan's weights ease in and out over this angle.
_EASED_ENDS_RAD = math.radians(20)
# A steep edge makes rings, so an offset panel's taper tries to span this share of the fan.
_TAPER_SHARE_OF_FAN = 0.1


class Orbit(eqx.Module):
    """The arc that the views cover, in radians, and the fan that the panel covers."""

    start: Float[Any, ""]
    arc: Float[Any, ""]
    closed: Bool[Any, ""]
    """Whether the views go all the way round."""
    fan: Float[Any, " 2"]
    """The angles from the ray through the axis to the two edges of the field that all views cover."""

    @property
    def overlap(self) -> Float[Array, ""]:
        """Half the angle of the fan's symmetric part."""
        return jnp.maximum(jnp.minimum(-self.fan[0], self.fan[1]), 1e-4)


def fan_angles(geometry: Geometry, u: Float[Any, "*views n"]) -> Float[Array, "*views n"]:
    """Return the angle from the ray through the axis to that to `u`, in mm as from `pixel_offsets`."""
    to_axis = jnp.arctan(geometry.source_offset[..., 1] / geometry.source_to_axis)
    return jnp.arctan(u / geometry.source_to_detector[..., None]) + to_axis[..., None]


@jax.jit
def onto_columns(
    geometry: Geometry, x_mm: Float[Any, " points"], y_mm: Float[Any, " points"], nearest_mm: Any
) -> tuple[Float[Array, "views points"], Float[Array, "views points"]]:
    """Where points fall along the rows, as in `pixel_offsets`, and their magnification.

    A point that is less than `nearest_mm` in front of the source is taken to be that far.
    """
    source, across, normal = (vector[..., None] for vector in geometry.frame())
    from_source_x = x_mm - source[0]
    from_source_y = y_mm - source[1]
    depth_mm = jnp.maximum(from_source_x * normal[0] + from_source_y * normal[1], nearest_mm)
    magnification = geometry.source_to_detector[:, None] / depth_mm
    return (from_source_x * across[0] + from_source_y * across[1]) * magnification, magnification


@jax.jit
def survey(
    geometry: Geometry, field_columns: Float[Array, " 2"] | None = None
) -> tuple[Orbit, Float[Array, " views"]]:
    """Return the orbit, and each view's share of it in radians. The views may come in any order.

    `field_columns` are the collimated field's two edges, in mm from the panel's centre.
    """
    theta = jnp.deg2rad(geometry.angles_deg % 360)
    order = jnp.argsort(theta)
    gaps = jnp.diff(theta[order], append=theta[order[:1]] + _TURN)
    widest = jnp.argmax(gaps)
    other_gaps = gaps.at[widest].set(0)
    closed = gaps[widest] <= jnp.maximum(_CLOSED_GAP_RATIO * other_gaps.max(), _CLOSED_GAP_RAD)
    mean_gap = other_gaps.sum() / max(geometry.views - 1, 1)
    # The widest gap of a short scan is the part of the turn that it leaves out.
    gaps = jnp.where(closed, gaps, gaps.at[widest].set(mean_gap))
    share = jnp.zeros_like(theta).at[order].set((gaps + jnp.roll(gaps, 1)) / 2)
    first_view = order[jnp.where(closed, 0, (widest + 1) % geometry.views)]
    start = theta[first_view] - mean_gap / 2

    edges_mm = jnp.array([-0.5, 0.5], theta.dtype) * geometry.panel_size[1]
    if field_columns is not None:
        edges_mm = jnp.clip(field_columns, edges_mm[0], edges_mm[1])
    centre_mm = (geometry.detector_offset - geometry.source_offset)[:, 1:]
    fans = fan_angles(geometry, edges_mm + centre_mm)
    arc = gaps.sum()
    common_fan = jnp.stack([fans[:, 0].max(), fans[:, 1].min()])
    return Orbit(start=start, arc=arc, closed=closed, fan=common_fan), share


def _ease(t: Array) -> Array:
    """Rise smoothly from 0 at t = 0 to 1 at t = 1."""
    return jnp.sin(jnp.pi / 2 * jnp.clip(t, 0, 1)) ** 2


def panel_taper(orbit: Orbit, gamma: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return a weight for the fan angles `gamma`: one on the panel, easing to zero at its short side.

    A centred panel has no short side, and the weight drops sharply at both its edges.
    """
    # Where the overlap is narrow, the taper uses it on both sides of the axis.
    widest = jnp.clip(_TAPER_SHARE_OF_FAN * jnp.ptp(orbit.fan), orbit.overlap, 2 * orbit.overlap)
    width = jnp.clip(jnp.abs(orbit.fan.sum()), 1e-5, widest)
    from_short_side = jnp.where(orbit.fan.sum() > 0, gamma - orbit.fan[0], orbit.fan[1] - gamma)
    on_panel = (gamma > orbit.fan[0]) & (gamma < orbit.fan[1])
    return jnp.where(on_panel, _ease(from_short_side / width), 0)


def redundancy(orbit: Orbit, geometry: Geometry) -> Float[Array, "*views columns"]:
    """Return smooth weights that sum to one over the rays along each line in the central plane.

    The ray at gantry angle θ and fan angle γ runs along the same line as that at θ + π − 2γ and −γ.
    """
    gamma = fan_angles(geometry, geometry.pixel_offsets(1))
    theta = jnp.deg2rad(geometry.angles_deg)[..., None]

    def weight(theta: Array, gamma: Array) -> Array:
        from_start = (theta - orbit.start) % _TURN
        at_ends = _ease(from_start / _EASED_ENDS_RAD) * _ease((orbit.arc - from_start) / _EASED_ENDS_RAD)
        return panel_taper(orbit, gamma) * jnp.where(orbit.closed, 1, at_ends)

    own = weight(theta, gamma)
    opposite = weight(theta + jnp.pi - 2 * gamma, -gamma)
    return own / jnp.maximum(own + opposite, 1e-20)
