"""What only the scan itself can tell: an additive level, the tube's output, and the body's lit length.

Dark drift and ghosting add a level to every pixel, and a body that is lit past the stored rows adds scatter.
Both are fitted to the `consistency` of the data. The level is also fitted to the `histogram` of the image,
and the length to the brightness of the open beam.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct.forward.counts import background_share
from jdcbct.solver.estimates.consistency import Sample, consistency_of, sample_of
from jdcbct.solver.estimates.histogram import EvenVoxels, even_voxels
from jdcbct.solver.estimates.length import LitLength
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import Drift, State, with_stale_scatter

_STEADY_TUBE = 0.002  # the share by which the open beam may miss the model's, even with no scatter
_BEST_TUBE = 0.0005  # the least standard deviation of its output
_OPEN_SCATTER_ERROR = 0.04  # the same for the model's scatter there, as a share of it
# The levels that are tried, as the change that each makes in a dark ray's line integral.
_TRIAL_LINES = np.float32(np.sinh(np.linspace(-4, 4, 61)) / np.sinh(4) * 2.5)
_FEWEST_VOXELS = 500
_BY_CHANCE = 3.4  # over the root of their number: how much sharper a few voxels can seem by chance
_CONSISTENCY_EVIDENCE = 1.9  # a level is believed if it alone divides the squared misfit by this
_LEAST_MISFIT = 0.2  # squared, in a sound scan's errors; to explain less than this proves nothing
_INDEPENDENT_MISFITS = 3.0  # the model's own errors are smooth, so the many rays are worth only a few
_GROSS_MISFIT = 100.0  # a level that explains this much of it is believed, however much remains
_TO_KEEP = 0.6  # of the evidence that a new level needs
_SOFT_MAXIMUM = 25.0  # how sharply the best trials are favoured
_SETTLED_CHANGE = 0.015  # of the scatter, over the signal
_STALE_LINES = 0.03  # a level that changes the dark rays less hardly changes the image's scatter
_STALE_SCALE = 0.03
_WHOLE_OUTLINE = 0.9  # of the matter, in view


class _Trials(NamedTuple):
    """Levels, each with the scatter that suits it best."""

    level: Float[Array, "*trials"]
    scatter_scale: Float[Array, "*trials"]
    scatter_spread: Float[Array, "*trials"]
    """The standard deviation of that factor."""
    misfit: Float[Array, "*trials"]
    """The mean square that remains, in units of a sound scan's errors."""


class DriftFit(eqx.Module):
    """Fits the additive level, the tube's output and the body's lit length, where the evidence is clear.

    Args:
        evidence: The factor by which a level must sharpen the image's histogram, if the consistency of the
            data says nothing. Anatomy alone reaches 1.03.
        widest_level: The largest level, as a share of the brightest open signal.
        tube_tolerance: The share of the scatter beside the object that the model may miss.
    """

    evidence: Any = 1.04
    widest_level: Any = 0.06
    tube_tolerance: Any = 0.25

    def __call__(self, problem: Problem, state: State) -> State:
        """The state with a new `drift`, and with the scatter that goes with it.

        Args:
            problem: The scan.
            state: With an image that has roughly settled, and its scatter.
        """
        sample = sample_of(problem, state)
        length = LitLength.of(problem, state.drift.unseen_length_mm)
        dark_primary = sample.dark_primary()
        current = state.drift.additive_level
        widest = self.widest_level * problem.model.source.open_signal.max()
        levels = jnp.clip(current - dark_primary * np.expm1(-_TRIAL_LINES), -widest, widest)
        # The last trial is no level at all, which the others must beat.
        trials = _fitted_trials(problem, state, sample, jnp.append(levels, 0), length)

        evidence = _evidence_of_data(trials.misfit)
        # The image's shading speaks of a level only once the image has settled on a scatter that is known.
        unsettled = jnp.hypot(state.renewal.change / _SETTLED_CHANGE, length.scatter_spread / _STALE_SCALE)
        voxels = even_voxels(problem, state, sample)
        evidence += self._evidence_of_image(problem, state, voxels, trials.level) / (1 + unsettled**4)
        # A level that has been found needs less to be kept, and a large one is too far from none to compare.
        is_clear = (evidence.max() > jnp.where(current == 0, 1, _TO_KEEP)) | (jnp.abs(current) > dark_primary)
        best = _chosen(trials, evidence, is_clear & ~problem.saturated)

        scatter = best.scatter_scale * state.scatter
        exposure = _with_level(problem, problem.exposure, scatter, best.level)
        drift = Drift(
            additive_level=best.level,
            level_in_flat=exposure.level_in_flat,
            tube_moved=self._tube_moved(problem, exposure, scatter),
            unseen_length_mm=length.for_scatter_times(best.scatter_scale),
            scatter_spread=best.scatter_spread,
        )
        # The scatter was simulated in a body that has now changed.
        has_new_level = jnp.abs(best.level - current) > _STALE_LINES * dark_primary
        has_new_length = jnp.abs(best.scatter_scale - 1) > _STALE_SCALE
        return with_stale_scatter(state.replace(drift=drift, scatter=scatter), has_new_level | has_new_length)

    def _evidence_of_image(
        self, problem: Problem, state: State, voxels: EvenVoxels, levels: Float[Array, " trials"]
    ) -> Float[Array, " trials"]:
        """How much each level sharpens the histogram, where one is enough to believe it."""
        current = state.drift.additive_level
        sharpness = lax.map(lambda level: voxels.sharpness((level - current) * voxels.response), levels)
        count = voxels.weight.sum()
        needed = jnp.maximum(self.evidence, 1 + _BY_CHANCE / jnp.sqrt(count + 1))
        evidence = jnp.log(sharpness / sharpness[-1]) / jnp.log(needed)
        # An object may really be denser at its centre. Signal is believed lost only if the open beam shows
        # that too, or if a background was subtracted that may have been too large.
        exposure = state.exposure(problem)
        excess = _excess_in_open_beam(problem, exposure, state.scatter)
        is_dim = excess.mean() < -_STEADY_TUBE - excess.std()
        is_possible = (levels >= 0) | is_dim | (background_share(problem.model) > 0)
        # A body that leaves the view is cupped or capped by the guess of its outer part, too.
        has_outline = problem.region.share_in_view(state.red) > _WHOLE_OUTLINE
        evidence = jnp.where(is_possible, evidence, jnp.minimum(evidence, 0))
        return jnp.where(has_outline & (count >= _FEWEST_VOXELS), evidence, 0)

    def _tube_moved(self, problem: Problem, exposure: Exposure, scatter: Array) -> Bool[Array, ""]:
        """Whether the open beam differs from the flat field by more than the scatter there explains."""
        stray = exposure.stray_share(scatter, problem.model)
        unexplained = jnp.abs(exposure.open_ratio - 1 - stray)
        tolerated = _STEADY_TUBE + self.tube_tolerance * jnp.abs(stray)
        return exposure.jitters | (jnp.where(exposure.shows_open_beam, unexplained - tolerated, 0).sum() > 0)


def _evidence_of_data(misfit: Float[Array, " trials"]) -> Float[Array, " trials"]:
    """How much more consistent each level makes the data, where one is enough to believe it."""
    without_level = misfit[-1]
    relative = jnp.log(without_level / misfit) / math.log(_CONSISTENCY_EVIDENCE)
    return relative + (without_level - misfit) / _GROSS_MISFIT


def _chosen(trials: _Trials, evidence: Float[Array, " trials"], is_clear: Bool[Array, ""]) -> _Trials:
    """The best trials' weighted mean, which is continuous in the data; or else the one without a level."""
    shares = jax.nn.softmax(_SOFT_MAXIMUM * evidence)
    return jax.tree.map(lambda values: jnp.where(is_clear, (shares * values).sum(), values[-1]), trials)


def _excess_in_open_beam(problem: Problem, exposure: Exposure, scatter: Array) -> Float[Array, " views"]:
    """The share by which the open beam is brighter than the flat field and the scatter together."""
    excess = exposure.open_ratio - 1 - exposure.in_open_beam(scatter, problem.model)
    return jnp.where(exposure.shows_open_beam.any(), excess, 0)


def _per_level(problem: Problem, exposure: Exposure) -> Float[Array, " views"]:
    """The share by which a unit level brightens the open beam."""
    return exposure.in_open_beam(jnp.ones_like(exposure.open_weight), problem.model)


def _with_level(problem: Problem, exposure: Exposure, scatter: Array, level: Array) -> Exposure:
    """The exposure with this level. What the open beam does not show of it is in the flat field too."""
    if_not_in_flat = level * _per_level(problem, exposure)
    hidden = if_not_in_flat - _excess_in_open_beam(problem, exposure, scatter)
    share = (hidden * if_not_in_flat).mean() / ((if_not_in_flat**2).mean() + _STEADY_TUBE**2)
    return dataclasses.replace(exposure, additive_level=level, level_in_flat=level * jnp.clip(share, 0, 1))


def _misfit(
    problem: Problem, state: State, sample: Sample, level: Array, scale: Array
) -> Float[Array, " rays"]:
    """The measured less the predicted line integrals, with this level and the scatter times `scale`."""
    scatter = scale * sample.scatter
    exposure = _with_level(problem, sample.exposure, scatter, level)
    # The tube is left free, so that its drift is never taken for evidence.
    exposure = dataclasses.replace(exposure, is_measured=jnp.array(True))
    primary = exposure.corrected(sample.apparent, scatter, problem.model) - scatter
    present = sample.floored(sample.signal - sample.scatter)
    # Adding signal would shrink any misfit, whatever its cause. So it is counted against the prediction.
    lowered = present * (1 + (primary - present) / sample.predicted)
    primary = sample.floored(jnp.where(level < state.drift.additive_level, lowered, primary))
    open_share = 1 + (state.drift.level_in_flat - exposure.level_in_flat) / sample.open_signal
    return sample.row_means(jnp.log(sample.predicted * jnp.maximum(open_share, 0.1) / primary))


def _scale_in_open_beam(problem: Problem, sample: Sample, length: LitLength) -> tuple[Array, Array]:
    """The factor on the scatter that the brightness beside the object asks for, and its standard deviation.

    That brightness is also the tube's output, so it counts only as far as the tube seems steady.
    """
    exposure = sample.exposure
    predicted = exposure.in_open_beam(sample.scatter, problem.model).mean()
    excess = _excess_in_open_beam(problem, exposure, sample.scatter)
    has_open_beam = jnp.float32(exposure.shows_open_beam) + 1e-9
    mean_excess = jnp.average(excess, weights=has_open_beam)
    least, most = length.scatter_range()
    errors: list[Any] = [
        _BEST_TUBE,
        jnp.sqrt(jnp.average((excess - mean_excess) ** 2, weights=has_open_beam)),
        _OPEN_SCATTER_ERROR * predicted,
        exposure.additive_level * _per_level(problem, exposure).mean(),
        # What no length can explain shows how far the tube is off.
        mean_excess - jnp.clip(mean_excess, (least - 1) * predicted, (most - 1) * predicted),
    ]
    error_variance = (jnp.stack(errors) ** 2).sum()
    variance = length.scatter_spread**2 / (1 + (length.scatter_spread * predicted) ** 2 / error_variance)
    return 1 + variance * predicted * mean_excess / error_variance, jnp.sqrt(variance)


def _fitted_trials(
    problem: Problem, state: State, sample: Sample, levels: Float[Array, " trials"], length: LitLength
) -> _Trials:
    """For each level, the factor on the scatter by least squares, within what the lit length allows."""

    def misfit_and_slope(level: Array) -> Array:
        one = jnp.float32(1)
        return jnp.stack(jax.jvp(lambda scale: _misfit(problem, state, sample, level, scale), (one,), (one,)))

    leftovers = consistency_of(problem, state, sample).leftovers(lax.map(misfit_and_slope, levels))
    misfit, slope = leftovers.swapaxes(0, 1)
    slope_squared = (slope**2).mean(-1)
    product = (misfit * slope).mean(-1)
    unexplained = (misfit**2).mean(-1) - product**2 / (slope_squared + 1e-12) + _LEAST_MISFIT
    shown, spread = _scale_in_open_beam(problem, sample, length)
    variance = spread**2 * _INDEPENDENT_MISFITS / unexplained
    scales = 1 + (shown - 1 - variance * product) / (1 + variance * slope_squared)
    scales = jnp.clip(scales, *length.scatter_range())
    remaining = misfit + (scales - 1)[:, None] * slope
    spreads = spread * lax.rsqrt(1 + variance * slope_squared)
    return _Trials(levels, scales, spreads, (remaining**2).mean(-1) + _LEAST_MISFIT)
