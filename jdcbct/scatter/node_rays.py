"""The rays that single scatter follows, from nodes on the panel back toward the irradiated body."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import dot, materialise
from jdcbct.geometry.views import Geometry
from jdcbct.scatter.body import Body
from jdcbct.scatter.panel import panel_points

# Rays crowd within about this angle of the primary's direction, where Rayleigh scatter peaks.
_FORWARD_LOBE_RAD = 0.12


class NodeRays(NamedTuple):
    """The same number of rays from each node. The node varies fastest along the axis of rays."""

    start: Float[Array, "3 nodes"]
    direction: Float[Array, "3 rays"]
    """Unit vectors."""
    solid_angle: Float[Array, " rays"]
    """What a node's only ray would stand for, in steradians, times the cosine of its angle to the panel."""


def _sample_near(fraction: Array, low: Array, high: Array, peak: Array) -> tuple[Array, Array]:
    """Map [0, 1) to angles in [low, high) that are densest at `peak`. Also give the map's derivative.

    The angle is peak + lobe · sinh(t), with t spread evenly.
    """
    first = jnp.arcsinh((low - peak) / _FORWARD_LOBE_RAD)
    last = jnp.arcsinh((high - peak) / _FORWARD_LOBE_RAD)
    first, last, peak = materialise([first, last, peak])
    exp_t = jnp.exp(first + fraction * (last - first))
    angle = peak + _FORWARD_LOBE_RAD * (exp_t - 1 / exp_t) / 2
    derivative = _FORWARD_LOBE_RAD * (exp_t + 1 / exp_t) / 2 * (last - first)
    return angle, derivative


def rays_from_nodes(body: Body, view: Geometry, window: Array, v: Array, u: Array, random: Array) -> NodeRays:
    """Rays from the nodes at (v, u). `random` is [2, rays, nodes], for the azimuth and the elevation.

    Each angle is drawn between the tighter of the body's bounds and those of the beam through `window`.
    """
    frame = view.frame()
    source, across, normal = frame
    to_detector_mm = view.source_to_detector
    start = panel_points(view, frame, v, u)

    # The body's bounding cylinder, as each node sees it in the plane of the orbit.
    aside_mm = dot(body.centre - source, across) - u
    ahead_mm = to_detector_mm - dot(body.centre - source, normal)
    distance_mm = jnp.hypot(aside_mm, ahead_mm)
    bearing = jnp.arctan2(aside_mm, ahead_mm)
    half_angle = jnp.arcsin(jnp.minimum(body.radius / distance_mm, 1))
    half_angle = jnp.where(distance_mm > body.radius, half_angle, jnp.pi)

    # The beam's edges, at the body's nearest and farthest depth.
    depths_mm = jnp.stack(body.depths(view))
    beam_sides_mm = window[1, :, None] * depths_mm / to_detector_mm
    beam_heights_mm = window[0, :, None] * depths_mm / to_detector_mm + source[2]

    before_panel_mm = jnp.maximum(to_detector_mm - depths_mm, 1e-3)
    corner_azimuths = jnp.arctan2(beam_sides_mm[..., None] - u, before_panel_mm[:, None])
    low = jnp.maximum(bearing - half_angle, corner_azimuths.min((0, 1)))
    high = jnp.minimum(bearing + half_angle, corner_azimuths.max((0, 1)))
    source_azimuth = jnp.arctan2(-u, to_detector_mm)
    azimuth, azimuth_span = _sample_near(random[0], low, jnp.maximum(high, low), source_azimuth)

    bottom_mm = jnp.maximum(body.low[2], beam_heights_mm.min())
    top_mm = jnp.minimum(body.high[2], beam_heights_mm.max())
    rises_mm = jnp.stack([bottom_mm, top_mm])[:, None] - start[2]
    runs_mm = jnp.stack([jnp.maximum(distance_mm - body.radius, 1e-3), distance_mm + body.radius])
    corner_elevations = jnp.arctan2(rises_mm[:, None], runs_mm)
    source_elevation = jnp.arctan2(-v, jnp.hypot(u, to_detector_mm))
    elevation, elevation_span = _sample_near(
        random[1], corner_elevations.min((0, 1)), corner_elevations.max((0, 1)), source_elevation
    )

    sin_azimuth, sin_elevation = materialise((jnp.sin(azimuth), jnp.sin(elevation)))
    cos_azimuth = jnp.sqrt(1 - sin_azimuth**2)
    cos_elevation = jnp.sqrt(1 - sin_elevation**2)
    x = cos_elevation * (sin_azimuth * across[0] - cos_azimuth * normal[0])
    y = cos_elevation * (sin_azimuth * across[1] - cos_azimuth * normal[1])
    direction = jnp.stack([x, y, sin_elevation])
    solid_angle = azimuth_span * elevation_span * cos_elevation**2 * cos_azimuth
    return materialise(NodeRays(start, direction.reshape(3, -1), solid_angle.ravel()))
