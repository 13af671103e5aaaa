"""Prox-Polyquant: accelerated proximal gradient on subsets, for the polychromatic Poisson likelihood."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._compat.solver import none_as
from jdcbct._util.fusion import dot, materialise
from jdcbct.baselines.polychromatic_kernels import PolychromaticKernels
from jdcbct.baselines.total_variation import next_momentum, shrink_variation
from jdcbct.forward.counts import total_signal
from jdcbct.forward.primary import attenuate, open_beam_slopes, primary_signal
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


class NoKernels(eqx.Module):
    """Stands in for `PolychromaticKernels` where the update estimates no scatter of its own."""

    estimates_scatter: ClassVar[bool] = False

    def volumes_to_project(self, channels: Array, red: Array) -> Array:
        """The model's channels alone."""
        return channels

    def scatter_in(
        self, subset: Subset, problem: Problem, model: Model, red: Array, paths: Array
    ) -> tuple[Float[Array, "n rows columns"], None]:
        """The scatter that the state already holds, and no new estimate at the nodes."""
        return subset.scatter, None


class ProxPolyquant(ImageUpdate):
    """Accelerated proximal gradient steps, each of length `relaxation` over the curvature's bound.

    Scatter is added to the prediction, never taken from the data.

    Args:
        kernels: `PolychromaticKernels` estimate scatter anew for each subset, which makes the method PolySKS.
        smoothing: The weight of total variation, or a prior to use in its place. A plain `Prior()` gives no
            regularisation.
    """

    kernels: PolychromaticKernels | NoKernels = eqx.field(default=NoKernels(), converter=none_as(NoKernels()))
    smoothing: Any = eqx.field(default=2.0, converter=none_as(Prior()))

    @property
    def own_prior(self) -> Prior:
        return self.smoothing if isinstance(self.smoothing, Prior) else TotalVariation(self.smoothing)

    @property
    def estimates_scatter(self) -> bool:
        return self.kernels.estimates_scatter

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
            return self.kernels.volumes_to_project(model.matter.channels(red), red)

        def by_red(by_channel: Array, red: Array) -> Array:
            return dot(by_channel, model.matter.slopes_at(red))

        def compare(current: State, subset: Subset) -> Comparison:
            """The likelihood's direction of steepest descent, at the extrapolated image."""
            extrapolated = voxelwise(jnp.add, current.red, current.memory.extrapolation)
            volumes = voxelwise(to_project, extrapolated)
            paths = project(volumes, domain, subset.geometry, problem.region.radius_mm)
            lines, slopes = attenuate(paths[:channel_count], model)
            scatter, scatter_at_nodes = self.kernels.scatter_in(subset, problem, model, extrapolated, paths)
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
