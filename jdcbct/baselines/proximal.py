"""Prox-Polyquant: accelerated proximal gradient on subsets, for the polychromatic Poisson likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.fusion import dot, materialise
from jdcbct._util.nodes import NODES, expand
from jdcbct.baselines.polychromatic_kernels import PolychromaticKernels
from jdcbct.baselines.total_variation import next_momentum, shrink_variation
from jdcbct.forward.counts import total_signal
from jdcbct.forward.primary import attenuate, open_beam_slopes, primary_signal
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.projection.projector import backproject, project
from jdcbct.projection.slabs import voxelwise
from jdcbct.solver.correction import corrected_lines
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.priors.huber import voxel_means
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset, subset_reader
from jdcbct.solver.sweep import Comparison, Constrain, sweep

# Voxels above this RED count toward the object's centroid, whose air gap scales the scatter kernels.
_CENTROID_RED = 0.1


class Momentum(NamedTuple):
    """What Prox-Polyquant carries from one step to the next."""

    extrapolation: Float[Array, "z y x"]
    """From the image to where the next gradient is taken."""
    t: Float[Array, ""]
    """The current term of Nesterov's sequence."""
    curvature: Float[Array, ""]
    """A bound on the curvature of one subset's likelihood."""


def _first_slope_per_mm(model: Model) -> Float[Array, ""]:
    """Attenuation per unit RED on the curve's first segment, in the open beam."""
    return dot(open_beam_slopes(model), model.matter.segment_slopes()[:, 0])


class TotalVariation(Prior):
    """The proximal step. `weight` is in standard deviations of a voxel's gradient, so it follows the dose."""

    weight: Any

    def after_subset(self, image: Array, problem: Problem, state: State, step: Schedule) -> Array:
        signal_noise = problem.noise.gain / jnp.maximum(problem.noise.of_lines, 1e-12)
        per_view = _first_slope_per_mm(state.model(problem)) * problem.domain.voxel_size[2] * signal_noise
        gradient_noise = per_view * problem.geometry.views**0.5 / problem.projections.subsets
        step_length = step.relaxation / state.memory.curvature
        weight = step_length * self.weight * gradient_noise

        def shrunk(volume: Array) -> Array:
            return shrink_variation(*materialise((volume, weight)))

        return voxelwise(shrunk, image)

    def report(self, red: Array, problem: Problem) -> Array:
        # The default method reports its image in the same way, so neither gains by that.
        return voxel_means(red, problem)


def _centroid_mm(red: Float[Array, "z y x"], domain: Grid) -> tuple[Array, Array]:
    """The x and y of the object's centroid in the middle slice."""
    inside = (red[len(red) // 2] > _CENTROID_RED).astype(red.dtype)
    voxels = jnp.maximum(inside.sum(), 1)
    x_mm = (inside * domain.coordinates(2)).sum() / voxels
    y_mm = (inside * domain.coordinates(1)[:, None]).sum() / voxels
    return x_mm, y_mm


def _kernel_scatter(
    kernels: PolychromaticKernels, problem: Problem, model: Model, red: Array, subset: Subset, paths: Array
) -> Float[Array, "n r c"]:
    """A subset's scatter at the nodes. `paths` holds the projections of the model's channels, then of RED."""
    x_mm, y_mm = _centroid_mm(red, problem.domain)
    energy_kev = model.source.primary_lines.energy_kev
    cell_mm = problem.geometry.resampled(NODES).pixel_size
    signal_by_energy = model.detected_spectrum() * subset.open_signal
    basis, open_signal = materialise((model.matter.basis_at(energy_kev), signal_by_energy))

    def one_view(path_and_view: tuple[Array, Geometry]) -> Array:
        path, view = path_and_view
        source, _, normal = view.frame()
        air_gap_mm = view.source_to_detector - (x_mm - source[0]) * normal[0] - (y_mm - source[1]) * normal[1]
        air_gap_mm = jnp.maximum(air_gap_mm, kernels.air_gap_mm / 2)
        depth = jnp.tensordot(basis.T, path[:-1], 1, precision="highest")
        return kernels(energy_kev, open_signal, depth, path[-1], air_gap_mm, cell_mm)

    return lax.map(one_view, (jnp.swapaxes(paths, 0, 1), subset.geometry))


class ProxPolyquant(ImageUpdate):
    """Accelerated proximal gradient steps, each of length `relaxation` over the curvature's bound.

    Scatter is added to the prediction, never taken from the data.

    Args:
        kernels: If given, they estimate scatter anew for each subset, which makes the method PolySKS.
        smoothing: The weight of total variation, or None for no regularisation.
    """

    kernels: PolychromaticKernels | None = None
    smoothing: Any = 2.0

    @property
    def own_prior(self) -> Prior:
        return Prior() if self.smoothing is None else TotalVariation(self.smoothing)

    @property
    def estimates_scatter(self) -> bool:
        return self.kernels is not None

    def start(self, problem: Problem, state: State) -> State:
        """Bound the likelihood's curvature by max Aᵀ(I⁰ · A1) · slope², where A is a subset's projector."""
        region = problem.region
        # Each subset spans the orbit, so the first stands for all.
        subset = subset_reader(problem, state.scatter)(jnp.int32(0))
        chords_mm = project(region.support(), region.domain, subset.geometry, region.radius_mm)
        weighted_chords = jnp.where(subset.valid, chords_mm * subset.open_signal, 0)
        row_sums = backproject(weighted_chords, region.domain, subset.geometry)
        row_sums = region.confine(problem.projections.sum_over_devices(row_sums))
        curvature = row_sums.max() * _first_slope_per_mm(state.model(problem)) ** 2
        at_rest = Momentum(extrapolation=jnp.zeros_like(state.red), t=jnp.float32(1), curvature=curvature)
        return state.replace(memory=at_rest)

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        model = state.model(problem)
        domain = problem.domain
        channel_count = len(model.matter.channel_values)

        def to_project(red: Array) -> Array:
            channels = model.matter.channels(red)
            if self.kernels is None:
                return channels
            return jnp.concatenate([channels, red[None]])

        def by_red(by_channel: Array, red: Array) -> Array:
            return dot(by_channel, model.matter.slopes_at(red))

        def compare(current: State, subset: Subset) -> Comparison:
            """The likelihood's direction of steepest descent, at the extrapolated image."""
            extrapolated = voxelwise(jnp.add, current.red, current.memory.extrapolation)
            volumes = voxelwise(to_project, extrapolated)
            paths = project(volumes, domain, subset.geometry, problem.region.radius_mm)
            lines, slopes = attenuate(paths[:channel_count], model)
            if self.kernels is None:
                scatter_at_nodes = None
                scatter = subset.scatter
            else:
                scatter_at_nodes = _kernel_scatter(self.kernels, problem, model, extrapolated, subset, paths)
                scatter = jnp.maximum(expand(scatter_at_nodes, subset.geometry.shape), 0)
            primary = primary_signal(jnp.maximum(lines, -1), model)
            expected = jnp.where(subset.valid, total_signal(primary, scatter) + 1e-15, 1)
            excess = jnp.where(subset.valid, primary * (1 - subset.signal / expected), 0)
            descent_by_channel = backproject(slopes * excess, domain, subset.geometry)
            descent = voxelwise(by_red, descent_by_channel, extrapolated)
            measured = corrected_lines(subset.signal, scatter, subset.open_signal, step.corrections)
            return Comparison(descent, measured, lines, scatter_at_nodes)

        def move(current: State, descent: Array, constrain: Constrain) -> State:
            """One step of FISTA: descend from the extrapolated image, constrain, and extrapolate anew."""
            extrapolation, t, curvature = current.memory
            step_length = step.relaxation / curvature
            next_t = next_momentum(t)

            def descend(red: Array, extrapolation: Array, descent: Array) -> Array:
                return red + extrapolation + step_length * descent

            def extrapolate(new: Array, old: Array) -> Array:
                return (t - 1) / next_t * (new - old)

            red = constrain(voxelwise(descend, current.red, extrapolation, descent))
            momentum = Momentum(voxelwise(extrapolate, red, current.red), next_t, curvature)
            return current.replace(red=red, memory=momentum)

        return sweep(problem, state, step, prior, compare, move)
