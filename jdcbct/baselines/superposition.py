"""FASKS: scatter from the projections alone, by kernels that adapt to thickness, and their calibration."""

import dataclasses
from typing import Any, NamedTuple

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

_THICKNESS_GROUPS = 3
# Primary and scatter are improved in turn. Without relaxation they oscillate where scatter dominates.
_ROUNDS = 8
_RELAXATION = 0.6
# Thickness is smoothed over this distance before it picks a group.
_SMOOTHING_MM = 15.0
# A cell behind more water than this lies in the object's shadow.
_SHADOW_MM = 1.0
# Finer than the nodes: a cell that straddles the outline seems thin and scatters too much.
_SOURCE_CELLS = (96, 96)
# Where the tuning of `KernelSuperposition.outline` starts, and its upper limits.
_USUAL_OUTLINE = [0.004, 0.25, 80.0]
_HIGHEST_OUTLINE = [0.01, 1.0, 400.0]


def _squared_separations_mm2(cells: int, cell_mm: float) -> Float[np.ndarray, "n n"]:
    """The squared distance between every two cells of a line."""
    index = np.arange(cells)
    return (np.subtract.outer(index, index) * cell_mm).astype(np.float32) ** 2


def distance_inward_mm(shadow: Bool[Array, "r c"], cell_mm: tuple[float, ...]) -> Float[Array, "r c"]:
    """The distance from each cell's centre to the shadow's outline. The panel's border is no outline."""
    between_rows_mm2 = _squared_separations_mm2(shadow.shape[0], cell_mm[0])
    between_columns_mm2 = _squared_separations_mm2(shadow.shape[1], cell_mm[1])
    zero_outside = jnp.where(shadow, jnp.float32(jnp.inf), 0)
    # The nearest cell outside the shadow is found within each row, and then among the rows.
    within_row_mm2 = (zero_outside[:, None] + between_columns_mm2).min(2)
    nearest_mm2 = (between_rows_mm2[:, :, None] + within_row_mm2).min(1)
    return jnp.maximum(jnp.sqrt(nearest_mm2) - min(cell_mm) / 2, 0)


class KernelSuperposition(ScatterEstimate):
    """A ray of transmission t spreads q = t^(1 + α) · ln(1/t)^β of its open signal as two Gaussians g.

    Each group of water thickness T has its own α, β and g. The scatter is
    Σ q ∗ g + γ · [Σ (T · q) ∗ g - T · Σ q ∗ g], where the asymmetry γ moves it toward thinner regions.
    """

    amplitudes_per_mm2: Float[Array, "groups 2"]
    sigmas_mm: Float[Array, "groups 2"]
    alpha: Float[Array, " groups"]
    beta: Float[Array, " groups"]
    boundaries_mm: Float[Array, " groups-1"]
    """The thicknesses at which one group ends and the next begins."""
    water_per_mm: Float[Array, ""]
    outline: Float[Array, " 3"]
    """γ per mm, the share of q that is lost at the outline, and the distance in mm over which it returns."""

    def _gaussians(self, squared_mm2: Any) -> Float[Array, "groups r c"]:
        heights = self.amplitudes_per_mm2[..., None, None]
        sigmas_mm = self.sigmas_mm[..., None, None]
        return (heights * jnp.exp(-squared_mm2 / (2 * sigmas_mm**2))).sum(1)

    def spread(
        self, primary: Float[Array, "R C"], open_signal: Float[Array, "R C"], cell_mm: tuple[float, ...]
    ) -> Float[Array, "r c"]:
        """The scatter at the nodes, `cell_mm` apart, that goes with a primary signal at any resolution."""
        asymmetry_per_mm, loss_at_outline, ramp_mm = self.outline
        transmission = jnp.clip(primary / jnp.maximum(open_signal, 1e-20), 1e-7, 1)
        depth = jnp.where(open_signal > 0, -jnp.log(transmission), 0)
        slab_mm = shrink(depth, NODES) / self.water_per_mm
        thickness_mm = blurred(slab_mm, _SMOOTHING_MM, cell_mm)
        group = (thickness_mm >= self.boundaries_mm[:, None, None]).sum(0)

        alpha = self.alpha[:, None, None]
        beta = self.beta[:, None, None]
        scattered_share = jnp.exp(beta * jnp.log(depth + 1e-20) - (1 + alpha) * depth)
        source = shrink(open_signal * scattered_share, NODES)
        # Near the outline less matter surrounds a ray than in a slab, so it scatters less.
        inward_mm = distance_inward_mm(slab_mm > _SHADOW_MM, cell_mm)
        source *= 1 - loss_at_outline * jnp.maximum(1 - inward_mm / ramp_mm, 0)
        in_group = group == jnp.arange(len(alpha))[:, None, None]
        source = jnp.where(in_group, source, 0)

        sources = jnp.stack([source, source * thickness_mm])
        symmetric, by_thickness = convolve(sources, self._gaussians, cell_mm).sum(1)
        return symmetric + asymmetry_per_mm * (by_thickness - thickness_mm * symmetric)

    def deconvolve(
        self, signal: Float[Array, "R C"], open_signal: Float[Array, "R C"], cell_mm: tuple[float, ...]
    ) -> Float[Array, "r c"]:
        """The scatter in a measured signal: the fixed point of scatter = spread(signal - scatter)."""
        signal = shrink(signal, _SOURCE_CELLS)
        open_signal = shrink(open_signal, _SOURCE_CELLS)
        most_scatter = MOST_SCATTER * shrink(signal, NODES)

        def improve(_: Any, scatter: Array) -> Array:
            primary = jnp.maximum(signal - expand(scatter, _SOURCE_CELLS), (1 - MOST_SCATTER) * signal)
            scatter += _RELAXATION * (self.spread(primary, open_signal, cell_mm) - scatter)
            return jnp.clip(scatter, 0, most_scatter)

        return lax.fori_loop(0, _ROUNDS, improve, jnp.zeros_like(most_scatter))

    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        cell_mm = problem.geometry.resampled(NODES).pixel_size

        def visit(_: None, subset: Subset) -> tuple[None, Array]:
            def one_view(signal: Array) -> Array:
                return self.deconvolve(signal, subset.open_signal, cell_mm)

            return None, lax.map(one_view, subset.signal)

        _, scatter = over_subsets(problem, state.scatter, visit, None, state.scatter)
        return scatter


class _GroupKernel(NamedTuple):
    """The kernel of one group of thicknesses."""

    amplitudes_per_mm2: np.ndarray
    sigmas_mm: np.ndarray
    alpha: float
    beta: float


def _fit_group(bench: Bench, depth: np.ndarray, rings: np.ndarray) -> _GroupKernel:
    """Fit one kernel to some slabs. Each slab's rings count relative to their sum."""
    squared_mm2 = squared_distances_mm2(bench)

    def gaussian(log_amplitude: float, log_sigma_mm: float) -> np.ndarray:
        return np.exp(log_amplitude - squared_mm2 / (2 * np.exp(2 * log_sigma_mm)))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        log_narrow_height, log_broad_height, log_narrow_mm, log_broad_mm, alpha, beta = parameters
        kernel = gaussian(log_narrow_height, log_narrow_mm) + gaussian(log_broad_height, log_broad_mm)
        source = np.exp(-(1 + alpha) * depth) * depth**beta
        predicted = np.outer(source, ring_sums(bench, kernel))
        return ((predicted - rings) / rings.sum(1, keepdims=True)).ravel()

    gap_mm = bench.air_gap_mm
    start = [*np.log([0.3 / gap_mm**2, 0.1 / gap_mm**2, 0.1 * gap_mm, 0.6 * gap_mm]), -0.1, 1.0]
    lowest = [-np.inf, -np.inf, -np.inf, -np.inf, -1, 0.1]
    highest = [np.inf, np.inf, np.inf, np.inf, 1, 4]
    fitted = least_squares(misfit, start, bounds=(lowest, highest)).x
    return _GroupKernel(
        amplitudes_per_mm2=np.exp(fitted[:2]), sigmas_mm=np.exp(fitted[2:4]), alpha=fitted[4], beta=fitted[5]
    )


@eqx.filter_jit
def _error(
    outline: Array, kernels: KernelSuperposition, bodies: Cylinders, cell_mm: tuple[float, ...]
) -> Float[Array, ""]:
    """The kernels' error on the cylinders, with these settings for the outline."""
    trial = dataclasses.replace(kernels, outline=outline)
    signals = bodies.primary + expand(bodies.scatter, bodies.primary.shape[1:])

    def estimate(signal: Array) -> Array:
        return trial.deconvolve(signal, jnp.ones_like(signal), cell_mm)

    return bodies.error(lax.map(estimate, signals))


def calibrate_fasks(bench: Bench) -> KernelSuperposition:
    """Fit the kernels to polychromatic pencil beams in slabs, and the outline's settings to cylinders."""
    water_mm, rings = pencil_beams(bench)
    depth = -np.log(bench.transmission(water_mm))
    groups = np.split(np.arange(len(water_mm)), _THICKNESS_GROUPS)
    fits = [_fit_group(bench, depth[group], rings[group]) for group in groups]
    water_per_mm = depth @ water_mm / (water_mm @ water_mm)
    # A boundary lies halfway between a group's first slab and the slab before it.
    boundaries_mm = [depth[group[0] - 1 : group[0] + 1].mean() / water_per_mm for group in groups[1:]]
    kernels = KernelSuperposition(
        amplitudes_per_mm2=jnp.asarray([fit.amplitudes_per_mm2 for fit in fits], jnp.float32),
        sigmas_mm=jnp.asarray([fit.sigmas_mm for fit in fits], jnp.float32),
        alpha=jnp.asarray([fit.alpha for fit in fits], jnp.float32),
        beta=jnp.asarray([fit.beta for fit in fits], jnp.float32),
        boundaries_mm=jnp.asarray(boundaries_mm, jnp.float32),
        water_per_mm=jnp.asarray(water_per_mm, jnp.float32),
        outline=jnp.asarray(_USUAL_OUTLINE, jnp.float32),
    )
    bodies = cylinders(bench)
    cell_mm = bench.view.pixel_size
    outline = tune(
        lambda outline: _error(outline, kernels, bodies, cell_mm), _USUAL_OUTLINE, _HIGHEST_OUTLINE
    )
    return dataclasses.replace(kernels, outline=outline)
