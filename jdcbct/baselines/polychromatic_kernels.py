"""PolySKS: scatter from the current image's projections, by a kernel for each energy, and its calibration."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares

from jdcbct._util.nodes import NODES, shrink
from jdcbct.baselines.blur import blurred
from jdcbct.baselines.water_bench import (
    Bench,
    Cylinders,
    Spread,
    cylinders,
    pencil_beams,
    ring_sums,
    squared_distances_mm2,
    tune,
)
from jdcbct.physics.materials import material
from jdcbct.scatter.kernel import convolve

_SPECTRUM_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.97)
# The edge factor's strength, its smoothing in mm, and its longest shift over the broad width.
_PUBLISHED_EDGE, _HIGHEST_EDGE = [2.6, 15.5, 15 / 35], [20.0, 150.0, 3.0]


class PolychromaticKernels(eqx.Module):
    """A narrow Gaussian of height K_N · e^(-ℓ) · T and a broad one of height K_B · e^(-h₁ℓ) · T^h₂.

    ℓ is a ray's optical depth at one energy and T its thickness in mm of unit RED.
    """

    energy_kev: Float[Array, " k"]
    table: Float[Array, "5 k"]
    """ln K_N, ln of the narrow width in mm, ln K_B, h₁ and h₂."""
    broad_mm: Float[Array, ""]
    air_gap_mm: Float[Array, ""]
    edge: Float[Array, " 3"]

    def _edge_factor(self, thickness_mm: Float[Array, "r c"], cell_mm: tuple[float, ...]) -> Array:
        """Where thickness changes fast, part of the slab that would scatter again is missing."""
        strength, smoothing_mm, longest = self.edge
        smooth = blurred(thickness_mm, smoothing_mm, cell_mm)
        shifts = jnp.stack(jnp.gradient(smooth, *cell_mm)) * smooth * strength / self.broad_mm
        return jnp.exp(-(jnp.minimum(jnp.abs(shifts), longest) ** 2).sum(0))

    def __call__(
        self,
        energy_kev: Float[Array, " e"],
        open_signal: Float[Array, "e #rows #columns"],
        depth: Float[Array, "e rows columns"],
        thickness_mm: Float[Array, "rows columns"],
        air_gap_mm: Float[Array, ""],
        cell_mm: tuple[float, ...],
    ) -> Float[Array, "r c"]:
        """One view's scatter at the nodes, for an object whose centroid is `air_gap_mm` from the panel."""
        narrow, width, broad, h1, h2 = (
            jnp.interp(energy_kev, self.energy_kev, row)[:, None, None] for row in self.table
        )
        thickness_mm, depth = jnp.maximum(thickness_mm, 1e-6), jnp.maximum(depth, 0)
        zoom = air_gap_mm / self.air_gap_mm
        once = shrink(open_signal * jnp.exp(narrow - depth) * thickness_mm, NODES)
        often = shrink((open_signal * jnp.exp(broad - h1 * depth + h2 * jnp.log(thickness_mm))).sum(0), NODES)
        often *= self._edge_factor(shrink(thickness_mm, NODES), cell_mm)
        scatter = convolve(once, lambda r2: jnp.exp(-r2 / (zoom * jnp.exp(width)) ** 2), cell_mm).sum(0)
        scatter += convolve(often, lambda r2: jnp.exp(-r2 / (zoom * self.broad_mm**2)), cell_mm)
        return jnp.maximum(scatter, 0) / zoom**2


def _fit(bench: Bench, energy_kev: np.ndarray, spreads: list[Spread]) -> tuple[np.ndarray, float]:
    """The table, and the broad width that all energies share. Each slab counts relative to its scatter."""
    squared, gap = squared_distances_mm2(bench), bench.air_gap_mm
    mu = material("water").attenuation_per_mm(energy_kev)

    def misfit(x: np.ndarray) -> np.ndarray:
        wide, misses = ring_sums(bench, np.exp(-squared / np.exp(2 * x[-1]))), []
        for (narrow, width, broad, h1, h2), per_mm, (water_mm, rings) in zip(
            x[:-1].reshape(-1, 5), mu, spreads, strict=True
        ):
            peak = ring_sums(bench, np.exp(-squared / np.exp(2 * width)))
            predicted = np.outer(np.exp(narrow - per_mm * water_mm) * water_mm, peak)
            predicted += np.outer(np.exp(broad - h1 * per_mm * water_mm) * water_mm**h2, wide)
            misses.append((predicted - rings) / rings.sum(1, keepdims=True))
        return np.ravel(misses)

    each = [*np.log([1e-2 / gap**2, 0.1 * gap, 1e-3 / gap**2]), 0.85, 1.1]
    x = least_squares(misfit, [*each * len(spreads), np.log(0.7 * gap)]).x
    return x[:-1].reshape(-1, 5).T, float(np.exp(x[-1]))


@eqx.filter_jit
def _error(edge: Array, kernels: PolychromaticKernels, bench: Bench, bodies: Cylinders) -> Float[Array, ""]:
    trial = dataclasses.replace(kernels, edge=edge)
    energy, weight = bench.model.source.primary_lines.energy_kev, bench.model.detected_spectrum()[:, :1, :1]
    mu = bench.model.matter.basis_at(energy)[0][:, None, None]

    def estimate(path_mm: Array) -> Array:
        return trial(energy, weight, mu * path_mm, path_mm, trial.air_gap_mm, bench.view.pixel_size)

    return bodies.error(jax.vmap(estimate)(bodies.paths_mm))


def calibrate_polysks(bench: Bench) -> PolychromaticKernels:
    """Kernels from monoenergetic pencil beams in slabs; the edge factor from elliptic cylinders."""
    # These lines are drawn by what they add to the signal behind water.
    energy_kev = np.unique(np.quantile(bench.model.source.photon_lines.energy_kev, _SPECTRUM_QUANTILES))
    table, broad_mm = _fit(bench, energy_kev, [pencil_beams(bench, energy) for energy in energy_kev])
    fitted = (energy_kev, table, broad_mm, bench.air_gap_mm, _PUBLISHED_EDGE)
    kernels, bodies = PolychromaticKernels(*(jnp.asarray(a, jnp.float32) for a in fitted)), cylinders(bench)
    edge = tune(lambda edge: _error(edge, kernels, bench, bodies), _PUBLISHED_EDGE, _HIGHEST_EDGE)
    return dataclasses.replace(kernels, edge=edge)
