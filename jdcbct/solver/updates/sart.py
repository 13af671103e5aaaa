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
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from jdcbct._util.fusion import materialise
from jdcbct.forward.counts import background_share
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.lookup import piecewise
from jdcbct.physics.model import Model
from jdcbct.projection.orbit import fan_angles, panel_taper, redundancy
from jdcbct.projection.projector import project
from jdcbct.projection.slabs import voxelwise
from jdcbct.projection.voxel_driven import backproject_voxelwise
from jdcbct.solver.parts import ImageUpdate, Prior
from jdcbct.solver.priors.huber import HuberPrior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset
from jdcbct.solver.sweep import Comparison, Constrain, Iterate, relaxed, sweep_image

_LARGEST_BIASING_VARIANCE = 0.5  # past this, the first-order bias of the logarithm no longer holds


class WeightedSart(ImageUpdate):
    """The default image update: SART with each ray weighted by its variance, and a ramp that levels off.

    Args:
        smoothing: The strength of its own `HuberPrior`; with 0 it has none.
        model_error: Voxels and partial volumes leave about this error in a line integral, so less noise
            counts for nothing.
        scatter_error: The share of the removed scatter that is uncertain; it matters where rays starve.
        half_fan_balance: Above 0, the lines that a half fan measures once count double, as a full fan's do,
            so that they converge as fast. A plan sets this for its fine level.
    """

    any_grid: ClassVar[bool] = True
    smoothing: float = eqx.field(static=True, default=1.0)
    model_error: Any = 0.03
    scatter_error: Any = 0.01
    half_fan_balance: Any = eqx.field(default=0.0, kw_only=True)

    @property
    def own_prior(self) -> Prior:
        return HuberPrior(self.smoothing) if self.smoothing else Prior()

    def __call__(self, problem: Problem, state: State, step: Schedule, prior: Prior) -> State:
        model = state.model(problem)
        matter = model.matter
        region = problem.region
        add_paths_beyond = state.beyond_domain.path_adder(matter, problem.batches)
        attenuation = voxelwise(lambda red: matter.relative_attenuation(materialise(red)), state.red)
        weighted = region.outside.rim.step_weighting(attenuation, region.domain, step.rough)

        def visit(iterate: Iterate, subset: Subset, constrain: Constrain) -> tuple[Iterate, Comparison]:
            paths_mm = _paths_mm(iterate.image, problem, model, subset.geometry)
            predicted, slopes = attenuate(add_paths_beyond(paths_mm, subset.geometry), model)
            variance = self._line_variance(problem, model, primary_signal(predicted, model), subset.scatter)
            # The logarithm of a noisy count is too large by half its variance.
            measured = subset.lines(step.corrections) - jnp.minimum(variance, _LARGEST_BIASING_VARIANCE) / 2
            misfit_mm = (measured - predicted) / slopes[0]
            steps = self._ray_steps(problem, subset, misfit_mm, self._trust(problem, variance))
            change = weighted(_backprojected(steps, problem, subset.geometry, step.extrude))
            moved = constrain(relaxed(iterate.image, change, step))
            return iterate._replace(image=moved), Comparison(change, measured, predicted, summed=True)

        attenuation, state = sweep_image(problem, state, step, prior, attenuation, visit)
        attenuation = region.with_outside_fitted(attenuation, step.fills_outside)
        red = voxelwise(lambda image: materialise(matter.red_from(image)), attenuation)
        return state.replace(red=materialise(red))

    def _line_variance(self, problem: Problem, model: Model, primary: Array, scatter: Array) -> Array:
        """Each line integral's variance. It uses the predicted primary, so as not to follow the noise."""
        primary = jnp.maximum(primary, 1e-12)
        background = background_share(model) * model.source.open_signal
        of_counting = problem.noise.gain * ((primary + scatter + background) / primary) / primary
        of_scatter = (self.scatter_error * scatter / primary) ** 2
        return materialise(jnp.minimum(of_counting + of_scatter, 1e6))

    def _trust(self, problem: Problem, variance: Array) -> Array:
        """A typical ray's variance over each ray's own, up to one."""
        typical = self.model_error**2 + problem.noise.of_lines**2
        return jnp.minimum(1, typical / (self.model_error**2 + variance))

    def _ray_steps(
        self, problem: Problem, subset: Subset, misfit_mm: Array, trust: Array
    ) -> Float[Array, "n rows columns"]:
        """The misfit per mm of ray, weighted, and filtered along the rows."""
        geometry = subset.geometry
        orbit = problem.fdk_weights.orbit
        fan_rad = fan_angles(geometry, geometry.pixel_offsets(1))
        tapered = panel_taper(orbit, fan_rad)
        balanced = jnp.where(orbit.closed, 2 * redundancy(orbit, geometry), tapered)
        column_weight = jnp.where(self.half_fan_balance > 0, balanced, tapered)
        length_mm = jnp.maximum(problem.region.chords_mm(geometry, fan_rad), problem.region.width_mm / 2)
        # Half of the weight goes before the filter and half after it, which keeps the step symmetric.
        root_per_mm = materialise(jnp.sqrt(column_weight / length_mm))
        # The roots are taken apart, since that of a zero weight has no finite slope.
        root = jnp.sqrt(subset.weight) * jnp.sqrt(trust) * root_per_mm[:, None]
        root = materialise(jnp.where(subset.valid, root, 0))
        return root * _levelled_ramp(jnp.where(subset.valid, root * misfit_mm, 0), problem)


def _paths_mm(attenuation: Array, problem: Problem, model: Model, geometry: Geometry) -> Array:
    """The line integrals of each channel of the matter, for an image of channel 0."""
    knots, *other_channels = model.matter.channel_values
    channels = [attenuation]
    for values in other_channels:
        channels.append(voxelwise(functools.partial(piecewise, knots=knots, values=values), attenuation))
    region = problem.region
    # One by one: a stack of the channels would be one more copy of each.
    paths_mm = [
        project(image, region.domain, geometry, region.radius_mm, problem.batches) for image in channels
    ]
    return jnp.stack(paths_mm)


def _levelled_ramp(
    images: Float[Array, "n rows columns"], problem: Problem
) -> Float[Array, "n rows columns"]:
    """The images, filtered so that a whole subset converges as fast as single views would.

    Coarse detail is shared by the n views of a subset, so SART averages them. Fine detail is seen by one
    view only, so theirs may be summed. The filter rises along FDK's ramp from the one gain to the other.
    """
    views = problem.projections.subset_size
    columns = images.shape[-1]
    length = next_fast_len(2 * columns, real=True)
    ramp_per_mm = np.float32(np.pi * np.fft.rfftfreq(length)) / problem.pixel_at_axis()[1]
    ramp = ramp_per_mm * problem.region.width_mm / views
    gain = materialise(jnp.sqrt((views**-2 + ramp**2) / (1 + ramp**2)))
    spectrum = jnp.fft.rfft(images, length) * gain.astype(jnp.complex64)
    return jnp.fft.irfft(spectrum, length)[..., :columns]


def _backprojected(steps: Array, problem: Problem, geometry: Geometry, extrude: Any) -> Float[Array, "z y x"]:
    """The sum of every device's ray steps in each voxel."""

    def backproject(images: Array, grid: Grid, views: Geometry) -> Array:
        return backproject_voxelwise(
            images, grid, views, problem.batches, 0, extrude, problem.region.reach_mm
        )

    steps = jnp.where(extrude, problem.projections.lit_field.continued(steps), steps)
    return problem.projections.backproject_all(backproject, steps, problem.domain, geometry)
