"""The primary fluence inside the body, tabulated for single scatter on cells that follow the beam."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import dot, materialise
from jdcbct.geometry.views import Geometry
from jdcbct.physics import lookup
from jdcbct.physics.model import Model
from jdcbct.scatter.body import Body, emission_of, running_sum

FRUSTUM = (64, 96, 96)
"""The table's cells along the depth from the source, along v and along u."""


def _cell_centres_mm(window: Array, axis: int) -> Float[Array, " n"]:
    """The cells' v (axis 0) or u (axis 1)."""
    count = FRUSTUM[1 + axis]
    fractions = (jnp.arange(count, dtype=jnp.float32) + 0.5) / count
    return window[axis, 0] + fractions * jnp.diff(window[axis])


def _red_within_bounds(body: Body, point: list[Any]) -> Array:
    """The RED at each point, and zero outside the body's box."""
    red = body.at(point)
    for axis in range(3):
        inside = (point[axis] > body.low[axis]) & (point[axis] < body.high[axis])
        red = jnp.where(inside, red, 0)
    return red


def primary_fluence(body: Body, view: Geometry, model: Model, window: Array) -> Float[Array, "cells e"]:
    """Primary photons per mm² at each energy, in the cells of the frustum from the source to `window`.

    At the depth d the fluence is N · (D / d)² · sec θ · exp(-∫ μ dl). N photons head for each mm² of the
    panel, which is D from the source, and θ is the ray's angle to the panel's normal.
    """
    source, across, normal = view.frame()
    to_detector_mm = view.source_to_detector
    matter = model.matter
    lines = model.source.scatter_lines

    nearest_mm, farthest_mm = body.depths(view)
    step_mm = (farthest_mm - nearest_mm) / FRUSTUM[0]
    depth_mm = nearest_mm + (jnp.arange(FRUSTUM[0], dtype=jnp.float32)[:, None] + 0.5) * step_mm
    v, u = jnp.meshgrid(_cell_centres_mm(window, 0), _cell_centres_mm(window, 1), indexing="ij")
    v = v.ravel()
    u = u.ravel()
    # How far each ray goes in x, y and z for a mm of depth.
    slopes = [
        normal[0] + u / to_detector_mm * across[0],
        normal[1] + u / to_detector_mm * across[1],
        v / to_detector_mm,
    ]
    secant = jnp.sqrt(1 + (u**2 + v**2) / to_detector_mm**2)
    depth_mm, slopes, secant = materialise((depth_mm, slopes, secant))

    red = _red_within_bounds(body, [source[axis] + depth_mm * slopes[axis] for axis in range(3)])
    paths_mm = []
    for values in matter.channel_values:
        channel = lookup.piecewise(red, matter.red, values)
        paths_mm.append(running_sum(channel * (step_mm * secant), 0.5))

    energy_index = lookup.energy_index(lines.energy_kev)[:, None]
    at_panel = lines.photons[:, None] * emission_of(model).toward(view, v, u, energy_index) * secant
    basis_per_mm = matter.basis_at(lines.energy_kev).T
    inverse_square = (to_detector_mm / depth_mm) ** 2
    at_panel, basis_per_mm, inverse_square = materialise((at_panel, basis_per_mm, inverse_square))
    by_energy = [
        (photons * inverse_square * jnp.exp(-dot(basis, paths_mm))).ravel()
        for photons, basis in zip(at_panel, basis_per_mm, strict=True)
    ]
    # The energies lie side by side, so that a ray misses the cache once for all of them.
    return materialise(jnp.stack(materialise(by_energy), 1))


def frustum_cell(place: tuple[Array, ...], low_mm: Array, cells_per_mm: Any) -> tuple[Array, Array]:
    """The row of `primary_fluence` that is nearest each (depth, v, u), and whether the place is inside."""
    cell = jnp.zeros((), jnp.int32)
    inside = jnp.ones((), bool)
    for axis, count in enumerate(FRUSTUM):
        position = (place[axis] - low_mm[axis]) * cells_per_mm[axis]
        cell = cell * count + jnp.clip(position, 0, count - 1).astype(jnp.int32)
        inside = inside & (position >= 0) & (position < count)
    return cell, inside
