"""The default image update: weighted SART on ordered subsets, linearised in the spectrum.

It works on channel 0, the attenuation at the reference energy, and maps back to RED through the curve.
That is the paper's voxel-adaptive step, a change of RED inverse to the local slope, at the cost of one
back projection however many segments the curve has.
"""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from jdcbct._util.fusion import materialise
from jdcbct.forward.counts import background_share
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.lookup import piecewise
from jdcbct.projection.orbit import fan_angles, panel_taper, redundancy
from jdcbct.projection.projector import project
from jdcbct.projection.slabs import voxelwise
from jdcbct.projection.voxel_driven import backproject_voxelwise
from jdcbct.solver.outside import is_truncated, pack_outside
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.priors.huber import HuberPrior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset
from jdcbct.solver.sweep import Comparison, sweep


class WeightedSart(ImageUpdate):
    """The default image update: SART with each ray weighted by its variance, and a ramp that levels off.

    Args:
        smoothing: The strength of its own `HuberPrior`; with 0 it has none.
        model_error: Voxels and partial volumes leave about this error in a line integral, so less noise
            counts for nothing.
        scatter_error: The share of the removed scatter that is uncertain; it matters where rays starve.
    """

    any_grid: ClassVar[bool] = True
    smoothing: float = eqx.field(static=True, default=1.0)
    model_error: Any = 0.03
    scatter_error: Any = 0.01

    @property
    def own_prior(self) -> Prior:
        return HuberPrior(self.smoothing) if self.smoothing else Prior()

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        model, region = state.model(problem), problem.region
        knots, *others = model.matter.channel_values
        background = background_share(model) * model.source.open_signal

        # A body must grow outward slowly: packing is far better at adding to it than at taking away.
        couch_only = ~is_truncated(state.red, region)

        backdrop, batches = state.backdrop, problem.batches
        outside = None if backdrop is None else backdrop.channels(model.matter)

        def paths_mm(image: Array, views: Geometry) -> Array:
            # One by one: a stack of them would be one more copy of each.
            channels = [
                image,
                *(voxelwise(functools.partial(piecewise, knots=knots, values=b), image) for b in others),
            ]
            inside = jnp.stack(
                [project(a, region.domain, views, region.radius_mm, batches) for a in channels]
            )
            return (
                inside
                if backdrop is None or outside is None
                else inside + backdrop.paths_mm(outside, views, batches)
            )

        def spread(images: Array, grid: Grid, views: Geometry) -> Array:
            return backproject_voxelwise(images, grid, views, batches, 0, step.extrude, region.reach_mm)

        def compare(now: State, subset: Subset) -> Comparison:
            predicted, slopes = attenuate(paths_mm(now.red, subset.geometry), model)
            variance = self._line_variance(
                problem, primary_signal(predicted, model), subset.scatter, background
            )
            # The logarithm of a noisy count is too large by half its variance.
            measured = subset.lines(step.corrections) - jnp.minimum(variance, 0.5) / 2
            trust = jnp.minimum(
                1, (self.model_error**2 + problem.noise.of_lines**2) / (self.model_error**2 + variance)
            )
            miss = _precondition(
                problem, subset, (measured - predicted) / slopes[0], trust, backdrop is not None
            )
            miss = jnp.where(step.extrude, problem.projections.continue_past_field(miss), miss)
            change = problem.projections.backproject_all(spread, miss, region.domain, subset.geometry)
            return Comparison(region.per_view_share(change, couch_only), measured, predicted, summed=True)

        attenuation = state.replace(
            red=voxelwise(lambda a: model.matter.relative_attenuation(materialise(a)), state.red)
        )
        attenuation = sweep(problem, attenuation, step, prior, compare)
        image = attenuation.red
        if region.seen_mm is not None and problem.surroundings is None:
            image = lax.cond(step.extrude, lambda a: pack_outside(a, region), lambda a: a, image)
        return attenuation.replace(
            red=materialise(voxelwise(lambda a: materialise(model.matter.red_from(a)), image))
        )

    def _line_variance(self, problem: Problem, primary: Array, scatter: Array, background: Array) -> Array:
        """From the predicted primary, so that the weights do not follow the noise."""
        primary = jnp.maximum(primary, 1e-12)
        counting = problem.noise.gain * ((primary + scatter + background) / primary) / primary
        return materialise(jnp.minimum(counting + (self.scatter_error * scatter / primary) ** 2, 1e6))


def _precondition(
    problem: Problem, subset: Subset, miss_mm: Array, trust: Array, hurry: bool
) -> Float[Array, "n rows columns"]:
    """Residuals per mm of ray, filtered so that a whole subset converges as fast as single views would.

    Coarse detail is shared by the n views of a subset, so SART averages them. Fine detail is seen by one
    view only, so theirs may be summed. The filter rises along FDK's ramp from the one gain to the other.
    In a `hurry`, the lines that a half fan measures once count double, as a full fan's do.
    """
    views, geometry, diameter = problem.projections.subset_size, subset.geometry, problem.region.width_mm
    gamma = fan_angles(geometry, geometry.pixel_offsets(1))
    chord = problem.region.chords_mm(geometry, gamma)
    weight = panel_taper(orbit := problem.fdk_weights.orbit, gamma)
    weight = jnp.where(orbit.closed, 2 * redundancy(orbit, geometry), weight) if hurry else weight
    per_mm = weight / jnp.maximum(chord, diameter / 2)
    root = materialise(jnp.where(subset.valid, jnp.sqrt(trust) * materialise(jnp.sqrt(per_mm))[:, None], 0))

    length = next_fast_len(2 * geometry.shape[1], real=True)
    ramp = np.float32(np.pi * np.fft.rfftfreq(length)) / problem.pixel_at_axis()[1] * diameter / views
    gain = materialise(jnp.sqrt((views**-2 + ramp**2) / (1 + ramp**2))).astype(jnp.complex64)
    filtered = jnp.fft.irfft(jnp.fft.rfft(jnp.where(subset.valid, root * miss_mm, 0), length) * gain, length)
    return root * filtered[..., : geometry.shape[1]]
