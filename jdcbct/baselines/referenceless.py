"""IBHC: hardening learnt from the scan itself, as a surface over the paths through two materials."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise
from jdcbct.baselines.filtered import filtered_state, water_paths_mm
from jdcbct.projection.projector import project
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset, subset_reader

_HISTOGRAM_BINS = 128
# The surface's degrees in the paths through the soft and the dense material.
_SOFT_DEGREE = 4
_DENSE_DEGREE = 2
# So many subsets of the views are ample for the surface's 14 coefficients.
_FIT_SUBSETS = 3
# The regularisation of the fits, relative to the diagonal. It keeps an absent material's terms at zero.
_RIDGE = 1e-5


def otsu_thresholds(image: Float[Array, "*n"]) -> Float[Array, " 2"]:
    """The two thresholds that split a non-negative image into three classes of least variance.

    They maximise the sum of moment² / mass over the classes of the image's histogram.
    """
    bin_width = jnp.maximum(image.max(), 1e-6) / _HISTOGRAM_BINS
    bins = jnp.minimum(image.ravel() / bin_width, _HISTOGRAM_BINS - 1).astype(jnp.int32)
    counts = jnp.bincount(materialise(bins), length=_HISTOGRAM_BINS)
    share = counts.astype(jnp.float32) / image.size
    mass = jnp.cumsum(share)
    moment = jnp.cumsum(share * jnp.arange(_HISTOGRAM_BINS, dtype=jnp.float32))

    def merit(moment: Array, mass: Array) -> Array:
        return jnp.where(mass > 1e-6, moment**2 / mass, 0)

    # Rows are for the lower threshold and columns for the upper.
    lowest = merit(moment, mass)[:, None]
    middle = merit(moment - moment[:, None], mass - mass[:, None])
    highest = merit(moment[-1] - moment, mass[-1] - mass)
    total = jnp.triu(lowest + middle + highest, 1)
    best_bins = jnp.unravel_index(jnp.argmax(total), total.shape)
    return (jnp.stack(best_bins).astype(jnp.float32) + 1) * bin_width


def _bernstein(x: Float[Array, "*rays"], degree: int) -> list[Float[Array, "*rays"]]:
    """Bernstein's basis of the polynomials on [0, 1]. Plain powers are too alike for float32."""
    return [math.comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]


def _surface_terms(fractions: Float[Array, "2 *rays"]) -> list[Float[Array, "*rays"]]:
    """A basis of the polynomials in both paths that vanish at the origin."""
    soft, dense = jnp.clip(fractions, 0, 1)
    soft_terms = _bernstein(soft, _SOFT_DEGREE)
    dense_terms = _bernstein(dense, _DENSE_DEGREE)
    products = [soft_term * dense_term for soft_term in soft_terms for dense_term in dense_terms]
    return products[1:]


def _regress(problem: Problem, terms: Float[Array, "k rays"], target: Float[Array, " rays"]) -> Array:
    """The weights of the terms that fit the target by least squares, over the rays of all devices."""
    gram = jnp.matmul(terms, terms.T, precision="highest")
    overlap = jnp.matmul(terms, target, precision="highest")
    gram, overlap = problem.projections.sum_over_devices((gram, overlap))
    diagonal = jnp.diag(gram)
    ridge = _RIDGE * (diagonal + 1e-3 * diagonal.mean()) + 1e-20
    return jnp.linalg.solve(gram + jnp.diag(ridge), overlap)


def _material_masks(attenuation: Float[Array, "*n"]) -> Float[Array, "2 *n"]:
    """One in the soft material's voxels, and one in the dense material's."""
    soft_from, dense_from = otsu_thresholds(attenuation)
    soft = (attenuation >= soft_from) & (attenuation < dense_from)
    dense = attenuation >= dense_from
    return jnp.stack([soft, dense]).astype(jnp.float32)


class ReferencelessHardening(ImageUpdate):
    """Take from each ray the fitted surface's departure from the best plane through the origin."""

    linearise: bool = eqx.field(static=True, default=True)

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        masks = _material_masks(state.model(problem).matter.relative_attenuation(state.red))
        read_subset = subset_reader(problem, state.scatter)

        def material_paths_mm(subset: Subset) -> Float[Array, "2 n rows columns"]:
            return project(masks, problem.domain, subset.geometry, problem.region.radius_mm)

        def sample(number: Array) -> Array:
            """For each ray of a subset: its soft path, its dense path, and what was measured."""
            subset = read_subset(number)
            measured_mm = water_paths_mm(problem, state, subset, self.linearise)
            samples = jnp.concatenate([material_paths_mm(subset), measured_mm[None]])
            # At the origin every term is zero, so a masked ray put there has no say.
            return jnp.where(subset.valid, samples, 0)

        rays = lax.map(sample, jnp.arange(min(_FIT_SUBSETS, problem.projections.subsets)))
        if problem.geometry.shape[0] > 2:
            rays = rays[..., 1:-1, :]  # the outer rows may leave the domain, and so seem too short
        rays = jnp.swapaxes(rays, 0, 1).reshape(3, -1)
        paths_mm = rays[:2]
        measured_mm = rays[2]
        longest_mm = problem.projections.max_over_devices(paths_mm.max(1)) + 1e-3
        slopes = _regress(problem, paths_mm, measured_mm)
        plane_mm = jnp.matmul(slopes, paths_mm, precision="highest")
        sampled_terms = jnp.stack(_surface_terms(paths_mm / longest_mm[:, None]))
        weights = _regress(problem, sampled_terms, measured_mm - plane_mm)

        def corrected_mm(subset: Subset) -> Array:
            terms = _surface_terms(material_paths_mm(subset) / longest_mm[:, None, None, None])
            departure_mm = sum(weight * term for weight, term in zip(weights, terms, strict=True))
            return water_paths_mm(problem, state, subset, self.linearise) - departure_mm

        return filtered_state(problem, state, corrected_mm)
