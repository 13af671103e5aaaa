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

_SOLID_RED = 0.1


class Momentum(NamedTuple):
    lead: Float[Array, "z y x"]
    """From the image to where the gradient is taken."""
    t: Float[Array, ""]
    curvature: Float[Array, ""]
    """A bound on that of one subset's likelihood."""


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
        length = step.relaxation / state.memory.curvature
        weight = length * self.weight * gradient_noise
        return voxelwise(lambda volume: shrink_variation(*materialise((volume, weight))), image)

    def report(self, red: Array, problem: Problem) -> Array:
        # As the default method reports its image, so that neither gains by that.
        return voxel_means(red, problem)


def _kernel_scatter(
    kernels: PolychromaticKernels, problem: Problem, model: Model, red: Array, subset: Subset, paths: Array
) -> Float[Array, "n r c"]:
    """`paths` holds the model's channels and then RED."""
    solid, domain = (red[len(red) // 2] > _SOLID_RED).astype(red.dtype), problem.domain
    x, y = (
        (solid * a).sum() / jnp.maximum(solid.sum(), 1)
        for a in (domain.coordinates(2), domain.coordinates(1)[:, None])
    )
    energy, cell_mm = model.source.primary_lines.energy_kev, problem.geometry.resampled(NODES).pixel_size
    basis, open_signal = materialise(
        (model.matter.basis_at(energy), model.detected_spectrum() * subset.open_signal)
    )

    def one_view(each: tuple[Array, Geometry]) -> Array:
        path, view = each
        source, _, normal = view.frame()
        air_gap = view.source_to_detector - (x - source[0]) * normal[0] - (y - source[1]) * normal[1]
        depth = jnp.tensordot(basis.T, path[:-1], 1, precision="highest")
        air_gap = jnp.maximum(air_gap, kernels.air_gap_mm / 2)
        return kernels(energy, open_signal, depth, path[-1], air_gap, cell_mm)

    return lax.map(one_view, (jnp.swapaxes(paths, 0, 1), subset.geometry))


class ProxPolyquant(ImageUpdate):
    """A step's `relaxation` is its length over the curvature's bound.

    `smoothing` is the weight of its total variation. With `kernels`, scatter is estimated for each subset.
    Scatter is added to the prediction, never taken from the data.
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
        # Each subset spans the orbit, so the first stands for all.
        subset, region = subset_reader(problem, state.scatter)(jnp.int32(0)), problem.region
        chords = project(region.support(), region.domain, subset.geometry, region.radius_mm)
        load = backproject(
            jnp.where(subset.valid, chords * subset.open_signal, 0), region.domain, subset.geometry
        )
        load = region.confine(problem.projections.sum_over_devices(load))
        curvature = load.max() * _first_slope_per_mm(state.model(problem)) ** 2
        return state.replace(memory=Momentum(jnp.zeros_like(state.red), jnp.float32(1), curvature))

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        model, domain = state.model(problem), problem.domain

        def to_project(red: Array) -> Array:
            channels = model.matter.channels(red)
            return channels if self.kernels is None else jnp.concatenate([channels, red[None]])

        def compare(now: State, subset: Subset) -> Comparison:
            ahead = voxelwise(jnp.add, now.red, now.memory.lead)
            paths = project(voxelwise(to_project, ahead), domain, subset.geometry, problem.region.radius_mm)
            lines, by_channel = attenuate(paths[: len(model.matter.channel_values)], model)
            nodes, scatter = None, subset.scatter
            if self.kernels is not None:
                nodes = _kernel_scatter(self.kernels, problem, model, ahead, subset, paths)
                scatter = jnp.maximum(expand(nodes, subset.geometry.shape), 0)
            primary = primary_signal(jnp.maximum(lines, -1), model)
            expected = jnp.where(subset.valid, total_signal(primary, scatter) + 1e-15, 1)
            excess = jnp.where(subset.valid, primary * (1 - subset.signal / expected), 0)
            back = backproject(by_channel * excess, domain, subset.geometry)
            descent = voxelwise(lambda back, red: dot(back, model.matter.slopes_at(red)), back, ahead)
            measured = corrected_lines(subset.signal, scatter, subset.open_signal, step.corrections)
            return Comparison(descent, measured, lines, nodes)

        def move(now: State, descent: Array, constrain: Constrain) -> State:
            lead, t, curvature = now.memory
            length, later = step.relaxation / curvature, next_momentum(t)
            moved = constrain(voxelwise(lambda a, b, c: a + b + length * c, now.red, lead, descent))
            lead = voxelwise(lambda new, old: (t - 1) / later * (new - old), moved, now.red)
            return now.replace(red=moved, memory=Momentum(lead, later, curvature))

        return sweep(problem, state, step, prior, compare, move)
