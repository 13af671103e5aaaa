"""How often the orbit measures each line: weights for full, short, uneven and half-fan scans."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct.geometry.views import Geometry

_TURN = 2 * jnp.pi


class Orbit(eqx.Module):
    """The arc that the views cover, in radians, and the fan that the panel covers."""

    start: Float[Any, ""]
    arc: Float[Any, ""]
    closed: Bool[Any, ""]
    fan: Float[Any, " 2"]
    """Angles from the ray through the axis to the field's two edges, in every view."""

    @property
    def overlap(self) -> Float[Array, ""]:
        """Half the angle of the fan's symmetric part."""
        return jnp.maximum(jnp.minimum(-self.fan[0], self.fan[1]), 1e-4)

    @property
    def reach(self) -> Float[Array, ""]:
        """The widest fan angle that is measured from enough sides."""
        return jnp.where(self.closed, jnp.abs(self.fan).max(), self.overlap)


def fan_angles(geometry: Geometry, u: Float[Any, "*views n"]) -> Float[Array, "*views n"]:
    """The angle between the ray to panel position `u`, as in `pixel_offsets`, and that through the axis."""
    to_axis = jnp.arctan(geometry.source_offset[..., 1] / geometry.source_to_axis)
    return jnp.arctan(u / geometry.source_to_detector[..., None]) + to_axis[..., None]


@jax.jit
def survey(
    geometry: Geometry, field_columns: Float[Array, " 2"] | None = None
) -> tuple[Orbit, Float[Array, " views"]]:
    """The orbit, and each view's share of it in radians. The views may come in any order."""
    theta = jnp.deg2rad(geometry.angles_deg % 360)
    order = jnp.argsort(theta)
    gaps = jnp.diff(theta[order], append=theta[order[:1]] + _TURN)
    widest = jnp.argmax(gaps)
    others = gaps.at[widest].set(0)
    closed = gaps[widest] <= jnp.maximum(2.5 * others.max(), math.radians(15))
    usual = others.sum() / max(geometry.views - 1, 1)
    gaps = jnp.where(closed, gaps, gaps.at[widest].set(usual))
    share = jnp.zeros_like(theta).at[order].set((gaps + jnp.roll(gaps, 1)) / 2)
    start = theta[order[jnp.where(closed, 0, (widest + 1) % geometry.views)]] - usual / 2
    edges = jnp.array([-0.5, 0.5], theta.dtype) * geometry.panel_size[1]
    if field_columns is not None:
        edges = jnp.clip(field_columns, edges[0], edges[1])
    fan = fan_angles(geometry, edges + (geometry.detector_offset - geometry.source_offset)[:, 1:])
    return Orbit(start, gaps.sum(), closed, jnp.stack([fan[:, 0].max(), fan[:, 1].min()])), share


def _ease(t: Array) -> Array:
    return jnp.sin(jnp.pi / 2 * jnp.clip(t, 0, 1)) ** 2


def panel_taper(orbit: Orbit, gamma: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """One, easing to zero at the short side of an offset panel; sharp at the edges of a centred one."""
    # A steep edge makes rings, so a narrow overlap is used on both sides of the axis.
    widest = jnp.clip(0.1 * jnp.ptp(orbit.fan), orbit.overlap, 2 * orbit.overlap)
    width = jnp.clip(jnp.abs(orbit.fan.sum()), 1e-5, widest)
    short_side = jnp.where(orbit.fan.sum() > 0, gamma - orbit.fan[0], orbit.fan[1] - gamma)
    return jnp.where((gamma > orbit.fan[0]) & (gamma < orbit.fan[1]), _ease(short_side / width), 0)


def redundancy(orbit: Orbit, geometry: Geometry) -> Float[Array, "*views columns"]:
    """Smooth weights that sum to one over the rays along each line in the central plane."""
    gamma = fan_angles(geometry, geometry.pixel_offsets(1))
    theta = jnp.deg2rad(geometry.angles_deg)[..., None]

    def trust(theta: Array, gamma: Array) -> Array:
        along = (theta - orbit.start) % _TURN
        ends = _ease(along / math.radians(20)) * _ease((orbit.arc - along) / math.radians(20))
        return panel_taper(orbit, gamma) * jnp.where(orbit.closed, 1, ends)

    own, opposite = trust(theta, gamma), trust(theta + jnp.pi - 2 * gamma, -gamma)
    return own / jnp.maximum(own + opposite, 1e-20)
