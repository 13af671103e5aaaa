"""FASKS: scatter from the projections alone, by kernels that adapt to thickness, and their calibration."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.optimize import least_squares

from jdcbct._util.nodes import NODES, expand, shrink
from jdcbct.baselines.blur import blurred
from jdcbct.baselines.filtered import MOST_SCATTER
from jdcbct.baselines.water_bench import (
    Bench,
    Cylinders,
    cylinders,
    pencil_beams,
    ring_sums,
    squared_distances_mm2,
    tune,
)
from jdcbct.scatter.kernel import convolve
from jdcbct.solver.parts import ScatterEstimate
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset, over_subsets

_GROUPS = 3
_ROUNDS, _RELAXATION = 8, 0.6
_SMOOTHING_MM = 15.0
_SHADOW_MM = 1.0
# Finer than the nodes: a cell that straddles the outline seems thin and scatters too much.
_SOURCE_CELLS = (96, 96)
# The asymmetry per mm, the weight lost at the outline, and the distance in mm over which it returns.
_USUAL_OUTLINE, _HIGHEST_OUTLINE = [0.004, 0.25, 80.0], [0.01, 1.0, 400.0]


def distance_inward_mm(shadow: Bool[Array, "r c"], cell_mm: tuple[float, ...]) -> Float[Array, "r c"]:
    """From each cell's centre to the shadow's outline; the panel's border is no outline."""
    v, u = (
        (np.subtract.outer(np.arange(n), np.arange(n)) * cell).astype(np.float32) ** 2
        for n, cell in zip(shadow.shape, cell_mm, strict=True)
    )
    along_rows = (jnp.where(shadow, jnp.float32(jnp.inf), 0)[:, None] + u).min(2)
    return jnp.maximum(jnp.sqrt((v[:, :, None] + along_rows).min(1)) - min(cell_mm) / 2, 0)


class KernelSuperposition(ScatterEstimate):
    """A ray of transmission t spreads t^(1 + α) · ln(1/t)^β of its open signal as two Gaussians."""

    amplitudes_per_mm2: Float[Array, "groups 2"]
    sigmas_mm: Float[Array, "groups 2"]
    alpha: Float[Array, " groups"]
    beta: Float[Array, " groups"]
    boundaries_mm: Float[Array, " groups-1"]
    water_per_mm: Float[Array, ""]
    outline: Float[Array, " 3"]

    def spread(
        self, primary: Float[Array, "R C"], open_signal: Float[Array, "R C"], cell_mm: tuple[float, ...]
    ) -> Float[Array, "r c"]:
        """The scatter at the nodes, `cell_mm` apart, that goes with a primary signal at any resolution."""
        asymmetry, loss, ramp_mm = self.outline
        depth = -jnp.log(jnp.clip(primary / jnp.maximum(open_signal, 1e-20), 1e-7, 1))
        depth = jnp.where(open_signal > 0, depth, 0)
        slab_mm = shrink(depth, NODES) / self.water_per_mm
        thickness = blurred(slab_mm, _SMOOTHING_MM, cell_mm)
        group = (thickness >= self.boundaries_mm[:, None, None]).sum(0)
        alpha, beta = self.alpha[:, None, None], self.beta[:, None, None]
        source = shrink(open_signal * jnp.exp(beta * jnp.log(depth + 1e-20) - (1 + alpha) * depth), NODES)
        # Near the outline less matter surrounds a ray than in a slab, so it scatters less.
        inward_mm = distance_inward_mm(slab_mm > _SHADOW_MM, cell_mm)
        source *= 1 - loss * jnp.maximum(1 - inward_mm / ramp_mm, 0)
        source = jnp.where(group == jnp.arange(len(alpha))[:, None, None], source, 0)
        heights, widths = self.amplitudes_per_mm2[..., None, None], self.sigmas_mm[..., None, None]
        plain, by_thickness = convolve(
            jnp.stack([source, source * thickness]),
            lambda r2: (heights * jnp.exp(-r2 / (2 * widths**2))).sum(1),
            cell_mm,
        ).sum(1)
        return plain + asymmetry * (by_thickness - thickness * plain)

    def deconvolve(
        self, signal: Float[Array, "R C"], open_signal: Float[Array, "R C"], cell_mm: tuple[float, ...]
    ) -> Float[Array, "r c"]:
        """The scatter in a measured signal."""
        signal, open_signal = shrink(signal, _SOURCE_CELLS), shrink(open_signal, _SOURCE_CELLS)
        most = MOST_SCATTER * shrink(signal, NODES)

        def improve(_: Any, scatter: Array) -> Array:
            primary = jnp.maximum(signal - expand(scatter, _SOURCE_CELLS), (1 - MOST_SCATTER) * signal)
            scatter += _RELAXATION * (self.spread(primary, open_signal, cell_mm) - scatter)
            return jnp.clip(scatter, 0, most)

        return lax.fori_loop(0, _ROUNDS, improve, jnp.zeros_like(most))

    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        cell_mm = problem.geometry.resampled(NODES).pixel_size

        def visit(_: None, subset: Subset) -> tuple[None, Array]:
            return None, lax.map(
                lambda view: self.deconvolve(view, subset.open_signal, cell_mm), subset.signal
            )

        return over_subsets(problem, state.scatter, visit, None, state.scatter)[1]


def _fit_group(bench: Bench, depth: np.ndarray, rings: np.ndarray) -> tuple[Any, ...]:
    """Amplitudes, widths, α and β for some slabs, each slab's rings counting relative to their sum."""
    squared, gap = squared_distances_mm2(bench), bench.air_gap_mm

    def misfit(x: np.ndarray) -> np.ndarray:
        kernel = np.exp(x[0] - squared / (2 * np.exp(2 * x[2]))) + np.exp(
            x[1] - squared / (2 * np.exp(2 * x[3]))
        )
        predicted = np.outer(np.exp(-(1 + x[4]) * depth) * depth ** x[5], ring_sums(bench, kernel))
        return ((predicted - rings) / rings.sum(1, keepdims=True)).ravel()

    start = [*np.log([0.3 / gap**2, 0.1 / gap**2, 0.1 * gap, 0.6 * gap]), -0.1, 1.0]
    x = least_squares(misfit, start, bounds=([-np.inf] * 4 + [-1, 0.1], [np.inf] * 4 + [1, 4])).x
    return np.exp(x[:2]), np.exp(x[2:4]), x[4], x[5]


@eqx.filter_jit
def _error(
    outline: Array, kernels: KernelSuperposition, bodies: Cylinders, cell_mm: tuple[float, ...]
) -> Float[Array, ""]:
    trial = dataclasses.replace(kernels, outline=outline)
    signal = bodies.primary + expand(bodies.scatter, bodies.primary.shape[1:])
    return bodies.error(lax.map(lambda view: trial.deconvolve(view, jnp.ones_like(view), cell_mm), signal))


def calibrate_fasks(bench: Bench) -> KernelSuperposition:
    """Kernels from polychromatic pencil beams in slabs; asymmetry and edge weight from elliptic cylinders."""
    water_mm, rings = pencil_beams(bench)
    depth, groups = -np.log(bench.transmission(water_mm)), np.split(np.arange(len(water_mm)), _GROUPS)
    fitted = zip(*(_fit_group(bench, depth[group], rings[group]) for group in groups), strict=True)
    water_per_mm = depth @ water_mm / (water_mm @ water_mm)
    boundaries = [depth[group[0] - 1 : group[0] + 1].mean() / water_per_mm for group in groups[1:]]
    fields = (*fitted, boundaries, water_per_mm, _USUAL_OUTLINE)
    kernels, bodies = KernelSuperposition(*(jnp.asarray(a, jnp.float32) for a in fields)), cylinders(bench)
    cell_mm = bench.view.pixel_size
    outline = tune(lambda x: _error(x, kernels, bodies, cell_mm), _USUAL_OUTLINE, _HIGHEST_OUTLINE)
    return dataclasses.replace(kernels, outline=outline)
