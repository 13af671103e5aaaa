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

_BINS = 128
_DEGREES = (4, 2)  # in the soft and the dense material's path
_FIT_SUBSETS = 3
_RIDGE = 1e-5


def otsu_thresholds(image: Float[Array, "*n"]) -> Float[Array, " 2"]:
    """The two levels that split a non-negative image into three classes of least variance."""
    width = jnp.maximum(image.max(), 1e-6) / _BINS
    bins = materialise(jnp.minimum(image.ravel() / width, _BINS - 1).astype(jnp.int32))
    share = jnp.bincount(bins, length=_BINS).astype(jnp.float32) / image.size
    mass, moment = jnp.cumsum(share), jnp.cumsum(share * jnp.arange(_BINS, dtype=jnp.float32))

    def merit(moment: Array, mass: Array) -> Array:
        return jnp.where(mass > 1e-6, moment**2 / mass, 0)

    between = (
        merit(moment, mass)[:, None]
        + merit(moment - moment[:, None], mass - mass[:, None])
        + merit(moment[-1] - moment, mass[-1] - mass)
    )
    best = jnp.unravel_index(jnp.argmax(jnp.triu(between, 1)), between.shape)
    return (jnp.stack(best).astype(jnp.float32) + 1) * width


def _surface_terms(fractions: Float[Array, "2 *rays"]) -> list[Float[Array, "*rays"]]:
    """Polynomials that vanish at the origin, in Bernstein's form: powers are too alike for float32."""
    soft, dense = (
        [math.comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]
        for x, degree in zip(jnp.clip(fractions, 0, 1), _DEGREES, strict=True)
    )
    return [a * b for a in soft for b in dense][1:]


def _regress(problem: Problem, terms: Float[Array, "k rays"], target: Float[Array, " rays"]) -> Array:
    gram, overlap = problem.projections.sum_over_devices(
        (jnp.matmul(terms, terms.T, precision="highest"), jnp.matmul(terms, target, precision="highest"))
    )
    ridge = _RIDGE * (jnp.diag(gram) + 1e-3 * jnp.diag(gram).mean()) + 1e-20
    return jnp.linalg.solve(gram + jnp.diag(ridge), overlap)


class ReferencelessHardening(ImageUpdate):
    """Take from each ray the fitted surface's departure from the best plane through the origin."""

    linearise: bool = eqx.field(static=True, default=True)

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        attenuation = state.model(problem).matter.relative_attenuation(state.red)
        soft, dense = otsu_thresholds(attenuation)
        masks = jnp.stack([(attenuation >= soft) & (attenuation < dense), attenuation >= dense])
        masks, read = masks.astype(jnp.float32), subset_reader(problem, state.scatter)

        def lengths_mm(subset: Subset) -> Float[Array, "2 n rows columns"]:
            return project(masks, problem.domain, subset.geometry, problem.region.radius_mm)

        def sample(number: Array) -> Array:
            subset = read(number)
            measured = water_paths_mm(problem, state, subset, self.linearise)
            # At the origin every term is zero, so a masked ray put there has no say.
            return jnp.where(subset.valid, jnp.concatenate([lengths_mm(subset), measured[None]]), 0)

        rays = lax.map(sample, jnp.arange(min(_FIT_SUBSETS, problem.projections.subsets)))
        if problem.geometry.shape[0] > 2:
            rays = rays[..., 1:-1, :]  # the outer rows may leave the domain, and so seem too short
        rays = jnp.swapaxes(rays, 0, 1).reshape(3, -1)
        lengths, measured = rays[:2], rays[2]
        longest = problem.projections.max_over_devices(lengths.max(1)) + 1e-3
        plane = jnp.matmul(_regress(problem, lengths, measured), lengths, precision="highest")
        bulge = _regress(problem, jnp.stack(_surface_terms(lengths / longest[:, None])), measured - plane)

        def straightened(subset: Subset) -> Array:
            terms = _surface_terms(lengths_mm(subset) / longest[:, None, None, None])
            departure = sum(weight * term for weight, term in zip(bulge, terms, strict=True))
            return water_paths_mm(problem, state, subset, self.linearise) - departure

        return filtered_state(problem, state, straightened)
