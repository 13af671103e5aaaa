"""Fits the matter outside the field of view, be it a body, arms or a couch.

The rays through the field of view leave a family of images that all explain them. Its members differ in
where the outer matter lies, and in a smooth shading inside that makes up for it. Real objects have no such
shading: air is empty, and a material is as dense on one side as on the other. So the fit takes the image y
that keeps the line integrals A x of the current one, and is the most even inside and compact outside:

    minimise ½ λ ‖A y − A x‖² + Σ edge penalty(|∇y|) + Σ matter penalty(y),  with y ≥ 0.

It is solved slice by slice on rings about the axis, by the alternating direction method of multipliers
(ADMM). Densities are in units of the object's own, so no material's density is assumed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct._util.fusion import materialise
from jdcbct._util.nodes import mean_matrix
from jdcbct.geometry.grid import Grid
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.solver.outside import polar
from jdcbct.solver.outside.polar import AREAS, HARMONICS, RADII, RINGS_IN_VIEW, SECTORS, Rings
from jdcbct.solver.resampling import resampled

_MOST_SLICES = 32
_ITERATIONS = 60
_SECTORS_APART = 8  # for the typical density
_SOFT_ITERATIONS = 30
_DATA_WEIGHT = 100.0
_SHADING_SMOOTHNESS = 0.1
# ADMM's weights, and its over-relaxation.
_GRADIENT_COUPLING = 10.0
_VALUE_COUPLING = 1.1
_RELAXATION = 1.6
# The penalties, over that on a faint step inside the view. They were chosen on simulated slices.
_EDGE = 0.017  # a step of this size between two rings is as likely an edge as shading
_OUTER_STEP = 0.025
_FADE = 0.06  # in radii of the view, from the inner penalty on steps to the outer
_PER_DISTANCE = 0.007  # on matter, for each radius of the view by which it lies outside
_ON_THIN_MATTER = 0.022  # it falls to zero at the density below
_THIN = 0.7
_ON_DENSE_MATTER = 0.025  # it rises from zero over the densities below
_DENSE = (1.0, 1.25)
_ON_HAZE = 0.02  # inside the view; it falls to zero at the density below
_HAZE = 0.1


def _by_ring(values: Float[np.ndarray, " rings"]) -> Float[np.ndarray, "rings 1"]:
    return values.astype(np.float32)[:, None]


_IN_VIEW = (RADII < RINGS_IN_VIEW)[:, None]
_PAST_RIM = _by_ring(np.maximum(RADII / RINGS_IN_VIEW - 1, 0))
_WEIGHTS = AREAS / np.maximum(RADII / RINGS_IN_VIEW, 1) ** 0.4
_RADIAL_STEP = np.diff(RADII, append=2 * RADII[-1] - RADII[-2])
_ARC_STEP = np.maximum(RADII * 2 * np.pi / SECTORS, 0.3)


class _Tables(NamedTuple):
    """A matrix for each harmonic."""

    from_data: np.ndarray
    from_penalties: np.ndarray
    shading: np.ndarray
    """From a change outside the view to the one inside that keeps the line integrals."""


@functools.cache
def _tables() -> _Tables:
    rings = len(RADII)
    normal = polar.projector().swapaxes(1, 2) @ polar.projector()
    radial = (np.eye(rings, k=1) - np.eye(rings)) / _RADIAL_STEP[:, None]
    angular = (2 * np.sin(np.pi * HARMONICS / SECTORS))[:, None, None] * np.diag(1 / _ARC_STEP)
    roughness = radial.T * _WEIGHTS @ radial + angular * _WEIGHTS @ angular
    inverse = np.linalg.inv(
        _DATA_WEIGHT * normal + _GRADIENT_COUPLING * roughness + _VALUE_COUPLING * np.diag(_WEIGHTS)
    )
    inner = slice(RINGS_IN_VIEW)
    inner_radial = radial[: RINGS_IN_VIEW - 1, inner]
    inner_roughness = inner_radial.T * _WEIGHTS[: RINGS_IN_VIEW - 1] @ inner_radial
    inner_roughness = inner_roughness + (angular * _WEIGHTS @ angular)[:, inner, inner]
    shading = -np.linalg.solve(
        normal[:, inner, inner] + _SHADING_SMOOTHNESS * inner_roughness, normal[:, inner, RINGS_IN_VIEW:]
    )
    return _Tables(_DATA_WEIGHT * inverse @ normal, inverse, shading)


def _gradient(image: Rings) -> Float[Array, "2 sectors rings slices"]:
    further_out = jnp.pad(image[:, 1:], [(0, 0), (0, 1), (0, 0)])
    radial = (further_out - image) * _by_ring(1 / _RADIAL_STEP)
    angular = (jnp.roll(image, -1, 0) - image) * _by_ring(1 / _ARC_STEP)
    return jnp.stack([radial, angular])


def _penalised_gradient(gradient: Array, last: Array, per_edge: Array) -> Array:
    """The proximal step of the edge penalty. Inside, a step that was an edge `last` time costs little."""
    # The rim is no place in the object, so the one penalty gives way to the other gradually.
    inner_share = np.exp(-_PAST_RIM / np.float32(_FADE))
    penalty = inner_share / (1 + _size(last) * per_edge) + (1 - inner_share) * _OUTER_STEP
    return gradient * jnp.maximum(1 - penalty / _GRADIENT_COUPLING / _size(gradient), 0)


def _size(gradient: Array) -> Rings:
    return jnp.sqrt(gradient[0] ** 2 + gradient[1] ** 2 + 1e-18)


def _penalised_values(values: Rings, last: Rings) -> Rings:
    """The proximal step of the penalty on matter, which is linearised at the `last` values."""
    thin = jnp.maximum(1 - last / _THIN, 0)
    dense = jnp.clip((last - _DENSE[0]) / (_DENSE[1] - _DENSE[0]), 0, 1)
    outside = _PER_DISTANCE * _PAST_RIM + _ON_THIN_MATTER * thin + _ON_DENSE_MATTER * dense
    inside = _ON_HAZE * jnp.maximum(1 - last / _HAZE, 0)
    return jnp.maximum(values - jnp.where(_IN_VIEW, inside, outside) / _VALUE_COUPLING, 0)


class _Split(NamedTuple):
    """One of ADMM's copies of the image or its gradient, and the sum of the differences so far."""

    copy: Array
    debt: Array


def _fitted(image: Rings, allowed: Bool[Array, "sectors rings slices"]) -> Rings:
    tables = _tables()
    from_data = polar.by_harmonic(tables.from_data, image)
    weights = _by_ring(_WEIGHTS)
    gradient_transposed = jax.linear_transpose(_gradient, image)

    def advance(number: Array, splits: tuple[_Split, _Split]) -> tuple[_Split, _Split]:
        gradient, values = splits
        [of_gradient] = gradient_transposed(weights * (gradient.copy - gradient.debt))
        wanted = _GRADIENT_COUPLING * of_gradient + _VALUE_COUPLING * weights * (values.copy - values.debt)
        estimate = materialise(from_data + polar.by_harmonic(tables.from_penalties, materialise(wanted)))
        new_gradient = _RELAXATION * _gradient(estimate) + (1 - _RELAXATION) * gradient.copy + gradient.debt
        new_values = _RELAXATION * estimate + (1 - _RELAXATION) * values.copy + values.debt
        # Edges are let off only gradually, or a bright rim would pass for one and stay.
        firmness = jnp.minimum(jnp.float32(number) / _SOFT_ITERATIONS, 1) ** 3
        kept_gradient = _penalised_gradient(new_gradient, gradient.copy, firmness / _EDGE)
        kept_values = jnp.where(allowed, _penalised_values(new_values, values.copy), 0)
        gradient = _Split(kept_gradient, new_gradient - kept_gradient)
        values = _Split(kept_values, new_values - kept_values)
        return gradient, values

    start = tuple(_Split(copy, jnp.zeros_like(copy)) for copy in (_gradient(image), image))
    _, values = lax.fori_loop(0, _ITERATIONS, advance, start)
    return values.copy


def _typical_density(image: Rings) -> Float[Array, ""]:
    """The median, by mass, in the field of view. In a patient it is that of soft tissue."""
    in_view = image[::_SECTORS_APART, :RINGS_IN_VIEW]
    mass = _by_ring(AREAS[:RINGS_IN_VIEW]) * in_view
    densities, mass = lax.sort_key_val(in_view.ravel(), mass.ravel())
    lighter = jnp.cumsum(mass)
    return densities[jnp.argmax(lighter >= lighter[-1] / 2)] + 1e-20


def completed(
    image: Float[Array, "z y x"], support: Bool[Array, "z y x"], grid: Grid, view_radius_mm: Any
) -> Float[Array, "z y x"]:
    """An image of attenuation with its outer matter fitted anew, and the shading inside that goes with it."""
    slices = min(len(image), _MOST_SLICES)
    slabs = Grid((slices, *grid.shape[1:]), (grid.extent[0] / slices, *grid.voxel_size[1:]), grid.center)
    # The fit is too long to differentiate, so gradients take its change as given.
    fixed = lax.stop_gradient(image)

    def on_rings(volume: Array) -> Rings:
        pencils = jnp.matmul(z_last(volume), mean_matrix(len(image), slices).T, precision="highest")
        return polar.onto_rings(pencils, grid, view_radius_mm)

    def on_grid(rings: Rings) -> Array:
        return resampled(z_first(polar.from_rings(rings, grid, view_radius_mm)), slabs, grid)

    before = on_rings(fixed)
    density = _typical_density(before)
    after = density * _fitted(before / density, on_rings(support.astype(jnp.float32)) > 0)

    outer_change = (after - before)[:, RINGS_IN_VIEW:]
    shading = polar.by_harmonic(_tables().shading, outer_change)
    # Matter is taken away in proportion, which keeps what the voxels show of a couch's thin shell.
    added = jnp.concatenate([shading, jnp.maximum(outer_change, 0)], 1)
    lost_share = jnp.where(_IN_VIEW, 0, jnp.maximum(1 - after / jnp.maximum(before, 1e-20), 0))
    return image + on_grid(added) - fixed * on_grid(lost_share)
