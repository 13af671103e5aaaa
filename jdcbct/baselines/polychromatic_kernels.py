"""PolySKS: scatter from the current image's projections, by a kernel for each energy, and its calibration."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares

from jdcbct._util.fusion import materialise
from jdcbct._util.nodes import NODES, expand, shrink
from jdcbct.baselines.blur import blurred
from jdcbct.baselines.water_bench import (
    Bench,
    Cylinders,
    PencilScatter,
    cylinders,
    monoenergetic_pencil_beams,
    ring_sums,
    squared_distances_mm2,
    tune,
)
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.materials import material
from jdcbct.physics.model import Model
from jdcbct.scatter.kernel import convolve
from jdcbct.solver.problem import Problem
from jdcbct.solver.subsets import Subset

# Kernels are fitted at these quantiles of the spectrum that is detected behind water.
_SPECTRUM_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.97)
_PARAMETERS_PER_ENERGY = 5
# Where the tuning of `PolychromaticKernels.edge` starts, and its upper limits.
_PUBLISHED_EDGE = [2.6, 15.5, 15 / 35]
_HIGHEST_EDGE = [20.0, 150.0, 3.0]
# Voxels above this RED count toward the object's centroid, whose air gap scales the scatter kernels.
_CENTROID_RED = 0.1


def _centroid_mm(red: Float[Array, "z y x"], domain: Grid) -> tuple[Array, Array]:
    """The x and y of the object's centroid in the middle slice."""
    inside = (red[len(red) // 2] > _CENTROID_RED).astype(red.dtype)
    voxels = jnp.maximum(inside.sum(), 1)
    x_mm = (inside * domain.coordinates(2)).sum() / voxels
    y_mm = (inside * domain.coordinates(1)[:, None]).sum() / voxels
    return x_mm, y_mm


class PolychromaticKernels(eqx.Module):
    """A narrow Gaussian of height K_N · e^(-ℓ) · T and a broad one of height K_B · e^(-h₁ℓ) · T^h₂.

    ℓ is a ray's optical depth at one energy and T its thickness in mm of unit RED.
    """

    estimates_scatter: ClassVar[bool] = True
    energy_kev: Float[Array, " k"]
    table: Float[Array, "5 k"]
    """For each energy: ln K_N, ln of the narrow width in mm, ln K_B, h₁ and h₂."""
    broad_mm: Float[Array, ""]
    """The width of the broad Gaussian, which all energies share."""
    air_gap_mm: Float[Array, ""]
    """From the middle of the water to the panel, during the calibration."""
    edge: Float[Array, " 3"]
    """The edge factor's strength, its smoothing in mm, and its longest shift over the broad width."""

    def _edge_factor(self, thickness_mm: Float[Array, "r c"], cell_mm: tuple[float, ...]) -> Array:
        """Where thickness changes fast, part of the slab that would scatter again is missing.

        The factor is exp(-|s|²), where s = strength · T ∇T / broad width, capped along each axis.
        """
        strength, smoothing_mm, longest_shift = self.edge
        smooth_mm = blurred(thickness_mm, smoothing_mm, cell_mm)
        slopes = jnp.stack(jnp.gradient(smooth_mm, *cell_mm))
        shifts = slopes * smooth_mm * strength / self.broad_mm
        shifts = jnp.minimum(jnp.abs(shifts), longest_shift)
        return jnp.exp(-(shifts**2).sum(0))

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
        log_narrow_height, log_narrow_mm, log_broad_height, h1, h2 = (
            jnp.interp(energy_kev, self.energy_kev, row)[:, None, None] for row in self.table
        )
        thickness_mm = jnp.maximum(thickness_mm, 1e-6)
        depth = jnp.maximum(depth, 0)
        magnification = air_gap_mm / self.air_gap_mm

        narrow_source = shrink(open_signal * jnp.exp(log_narrow_height - depth) * thickness_mm, NODES)
        broad_height = jnp.exp(log_broad_height - h1 * depth + h2 * jnp.log(thickness_mm))
        broad_source = shrink((open_signal * broad_height).sum(0), NODES)
        broad_source *= self._edge_factor(shrink(thickness_mm, NODES), cell_mm)

        def narrow_kernel(squared_mm2: Any) -> Array:
            return jnp.exp(-squared_mm2 / (magnification * jnp.exp(log_narrow_mm)) ** 2)

        def broad_kernel(squared_mm2: Any) -> Array:
            return jnp.exp(-squared_mm2 / (magnification * self.broad_mm**2))

        narrow = convolve(narrow_source, narrow_kernel, cell_mm).sum(0)
        broad = convolve(broad_source, broad_kernel, cell_mm)
        return jnp.maximum(narrow + broad, 0) / magnification**2

    def volumes_to_project(self, channels: Array, red: Array) -> Array:
        """The model's channels and then RED, whose projection is the thickness T."""
        return jnp.concatenate([channels, red[None]])

    def scatter_in(
        self, subset: Subset, problem: Problem, model: Model, red: Array, paths: Array
    ) -> tuple[Float[Array, "n rows columns"], Float[Array, "n r c"]]:
        """A subset's scatter at its pixels and at the nodes. `paths` are those of `volumes_to_project`."""
        x_mm, y_mm = _centroid_mm(red, problem.domain)
        energy_kev = model.source.primary_lines.energy_kev
        cell_mm = problem.geometry.resampled(NODES).pixel_size
        signal_by_energy = model.detected_spectrum() * subset.open_signal
        basis, open_signal = materialise((model.matter.basis_at(energy_kev), signal_by_energy))

        def one_view(path_and_view: tuple[Array, Geometry]) -> Array:
            path, view = path_and_view
            source, _, normal = view.frame()
            air_gap_mm = view.source_to_detector - (x_mm - source[0]) * normal[0]
            air_gap_mm -= (y_mm - source[1]) * normal[1]
            air_gap_mm = jnp.maximum(air_gap_mm, self.air_gap_mm / 2)
            depth = jnp.tensordot(basis.T, path[:-1], 1, precision="highest")
            return self(energy_kev, open_signal, depth, path[-1], air_gap_mm, cell_mm)

        at_nodes = jax.lax.map(one_view, (jnp.swapaxes(paths, 0, 1), subset.geometry))
        return jnp.maximum(expand(at_nodes, subset.geometry.shape), 0), at_nodes


def _fit_table(
    bench: Bench, energy_kev: np.ndarray, pencils: list[PencilScatter]
) -> tuple[np.ndarray, float]:
    """The table, and the broad width that all energies share. Each slab counts relative to its scatter."""
    squared_mm2 = squared_distances_mm2(bench)
    water_per_mm = material("water").attenuation_per_mm(energy_kev)

    def gaussian_rings(log_width_mm: float) -> np.ndarray:
        return ring_sums(bench, np.exp(-squared_mm2 / np.exp(2 * log_width_mm)))

    def misfit(parameters: np.ndarray) -> np.ndarray:
        rows = parameters[:-1].reshape(-1, _PARAMETERS_PER_ENERGY)
        broad_rings = gaussian_rings(parameters[-1])
        errors = []
        for row, per_mm, (water_mm, rings) in zip(rows, water_per_mm, pencils, strict=True):
            log_narrow_height, log_narrow_mm, log_broad_height, h1, h2 = row
            narrow_height = np.exp(log_narrow_height - per_mm * water_mm) * water_mm
            broad_height = np.exp(log_broad_height - h1 * per_mm * water_mm) * water_mm**h2
            predicted = np.outer(narrow_height, gaussian_rings(log_narrow_mm))
            predicted += np.outer(broad_height, broad_rings)
            errors.append((predicted - rings) / rings.sum(1, keepdims=True))
        return np.ravel(errors)

    gap_mm = bench.air_gap_mm
    first_row = [*np.log([1e-2 / gap_mm**2, 0.1 * gap_mm, 1e-3 / gap_mm**2]), 0.85, 1.1]
    start = np.append(np.tile(first_row, len(pencils)), np.log(0.7 * gap_mm))
    fitted = least_squares(misfit, start).x
    table = fitted[:-1].reshape(-1, _PARAMETERS_PER_ENERGY).T
    return table, float(np.exp(fitted[-1]))


@eqx.filter_jit
def _error(edge: Array, kernels: PolychromaticKernels, bench: Bench, bodies: Cylinders) -> Float[Array, ""]:
    """The kernels' error on the cylinders, with these settings of the edge factor."""
    trial = dataclasses.replace(kernels, edge=edge)
    energy_kev = bench.model.source.primary_lines.energy_kev
    open_signal = bench.model.detected_spectrum()[:, :1, :1]
    water_per_mm = bench.model.matter.basis_at(energy_kev)[0][:, None, None]

    def estimate(path_mm: Array) -> Array:
        depth = water_per_mm * path_mm
        return trial(energy_kev, open_signal, depth, path_mm, trial.air_gap_mm, bench.view.pixel_size)

    return bodies.error(jax.vmap(estimate)(bodies.paths_mm))


def calibrate_polysks(bench: Bench) -> PolychromaticKernels:
    """Fit the kernels to monoenergetic pencil beams in slabs, and the edge factor to elliptic cylinders."""
    # These lines are drawn by what they add to the signal behind water.
    drawn_kev = bench.model.source.photon_lines.energy_kev
    energy_kev = np.unique(np.quantile(drawn_kev, _SPECTRUM_QUANTILES))
    pencils = [monoenergetic_pencil_beams(bench, energy) for energy in energy_kev]
    table, broad_mm = _fit_table(bench, energy_kev, pencils)
    kernels = PolychromaticKernels(
        energy_kev=jnp.asarray(energy_kev, jnp.float32),
        table=jnp.asarray(table, jnp.float32),
        broad_mm=jnp.asarray(broad_mm, jnp.float32),
        air_gap_mm=jnp.asarray(bench.air_gap_mm, jnp.float32),
        edge=jnp.asarray(_PUBLISHED_EDGE, jnp.float32),
    )
    bodies = cylinders(bench)
    edge = tune(lambda edge: _error(edge, kernels, bench, bodies), _PUBLISHED_EDGE, _HIGHEST_EDGE)
    return dataclasses.replace(kernels, edge=edge)
