"""What only the scan itself can tell: an additive level, the tube's output, and the body's lit length.

Dark drift and ghosting add a level to every pixel, and a body that is lit past the stored rows adds scatter.
Both are fitted to the `consistency` of the data, the `histogram` of the image and the brightness of the
`open_beam`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jdcbct.forward.counts import background_share
from jdcbct.solver.estimates.consistency import Sample, consistency_of, sample_of
from jdcbct.solver.estimates.histogram import even_voxels
from jdcbct.solver.estimates.length import LitLength
from jdcbct.solver.estimates.open_beam import STEADY_TUBE, OpenBeam, excess_in_open_beam, with_level
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import Drift, State, with_stale_scatter

# The levels that are tried, as the change that each makes in a dark ray's line integral.
_TRIAL_LINES = np.float32(np.sinh(np.linspace(-4, 4, 61)) / np.sinh(4) * 2.5)
_FEWEST_VOXELS = 500
_BY_CHANCE = 3.4  # over the root of their number: how much sharper a few voxels can seem by chance
_CONSISTENCY_EVIDENCE = 1.9  # a level is believed if it alone divides the squared misfit by this
_LEAST_MISFIT = 0.2  # squared, in a sound scan's errors; to explain less than this proves nothing
_INDEPENDENT_MISFITS = 3.0  # the model's own errors are smooth, so the many rays are worth only a few
_GROSS_MISFIT = 100.0  # a level that explains this much of it is believed, however much remains
_OPEN_BEAM_EVIDENCE = 0.8  # never enough alone, since the tube may be off by as much
_LOG_ODDS = 3.0  # of evidence that is just enough
_TRIAL_DEVIATIONS = np.linspace(-2.5, 2.5, 15, dtype=np.float32)  # of the factor on the scatter
_SCATTER_ERROR_BY_IMAGE = 0.15  # the share by which anatomy can mislead the histogram about that factor
_TO_KEEP = 0.6  # of the evidence that a new level needs
_SOFT_MAXIMUM = 25.0  # how sharply the best trials are favoured
_SETTLED_CHANGE = 0.015  # of the scatter, over the signal
_STALE_LINES = 0.03  # a level that changes the dark rays less hardly changes the image's scatter
_STALE_SCALE = 0.03
_WHOLE_OUTLINE = 0.9  # of the matter, in view

# How sharp the histogram is with each level and factor on the scatter, where a gain of one is enough.
_Sharpness = Callable[[Float[Array, " trials"], Float[Array, " trials"]], Float[Array, " trials"]]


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
        beam = OpenBeam.of(problem, sample)
        dark_primary = sample.dark_primary()
        current = state.drift.additive_level
        widest = self.widest_level * problem.model.source.open_signal.max()
        levels = jnp.clip(current - dark_primary * np.expm1(-_TRIAL_LINES), -widest, widest)
        # The last trial is no level at all, which the others must beat.
        trials = _fitted_trials(problem, state, sample, jnp.append(levels, 0), length, beam)

        sharpness = self._sharpness_of_image(problem, state, sample)
        trials, to_beat = _with_length_by_image(trials, length, sharpness)

        evidence = _evidence_of_data(trials.misfit)
        evidence += _evidence_of_image(problem, state, trials, sharpness, to_beat)
        evidence += _evidence_of_open_beam(beam, trials)
        # A level that has been found needs less to be kept, and a large one is too far from none to compare.
        is_clear = (evidence.max() > jnp.where(current == 0, 1, _TO_KEEP)) | (jnp.abs(current) > dark_primary)
        best = _chosen(trials, evidence, is_clear & ~problem.saturated)

        scatter = best.scatter_scale * state.scatter
        exposure = with_level(problem, problem.exposure, scatter, best.level)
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

    def _sharpness_of_image(self, problem: Problem, state: State, sample: Sample) -> _Sharpness:
        voxels = even_voxels(problem, state, sample)
        count = voxels.weight.sum()
        needed = jnp.maximum(self.evidence, 1 + _BY_CHANCE / jnp.sqrt(count + 1))
        # A body that leaves the view is cupped or capped by the guess of its outer part, too.
        has_outline = problem.region.share_in_view(state.red) > _WHOLE_OUTLINE
        # The image's shading counts only once the image has settled on its scatter.
        settled = 1 / (1 + (state.renewal.change / _SETTLED_CHANGE) ** 4)
        trust = jnp.where(has_outline & (count >= _FEWEST_VOXELS), settled, 0)
        dark_scatter = sample.dark_scatter()

        def sharpness(levels: Array, scales: Array) -> Array:
            removed = levels - state.drift.additive_level + (scales - 1) * dark_scatter
            squares = lax.map(lambda level: voxels.sharpness(level * voxels.response), removed)
            return trust * jnp.log(squares) / jnp.log(needed)

        return sharpness

    def _tube_moved(self, problem: Problem, exposure: Exposure, scatter: Array) -> Bool[Array, ""]:
        """Whether the open beam differs from the flat field by more than the scatter there explains."""
        stray = exposure.stray_share(scatter, problem.model)
        unexplained = jnp.abs(exposure.open_ratio - 1 - stray)
        tolerated = STEADY_TUBE + self.tube_tolerance * jnp.abs(stray)
        return exposure.jitters | (jnp.where(exposure.shows_open_beam, unexplained - tolerated, 0).sum() > 0)


def _evidence_of_data(misfit: Float[Array, " trials"]) -> Float[Array, " trials"]:
    """How much more consistent each level makes the data, where one is enough to believe it."""
    without_level = misfit[-1]
    relative = jnp.log(without_level / misfit) / math.log(_CONSISTENCY_EVIDENCE)
    return relative + (without_level - misfit) / _GROSS_MISFIT


def _evidence_of_open_beam(beam: OpenBeam, trials: _Trials) -> Float[Array, " trials"]:
    """How much better each level explains its brightness. A level that the flat field holds does not show."""
    agreement = beam.agreement(trials.level, trials.scatter_scale, trials.scatter_spread)
    return _OPEN_BEAM_EVIDENCE * jnp.maximum(agreement - agreement[-1], 0)


def _evidence_of_image(
    problem: Problem, state: State, trials: _Trials, sharpness: _Sharpness, to_beat: Array
) -> Float[Array, " trials"]:
    """How much each level sharpens the histogram, where one is enough to believe it."""
    evidence = (sharpness(trials.level, trials.scatter_scale) - to_beat).at[-1].set(0)
    # An object may really be denser at its centre. Signal is believed lost only if the open beam shows that
    # too, or if a background was subtracted that may have been too large.
    excess = excess_in_open_beam(problem, state.exposure(problem), state.scatter)
    is_dim = excess.mean() < -STEADY_TUBE - excess.std()
    is_possible = (trials.level >= 0) | is_dim | (background_share(problem.model) > 0)
    return jnp.where(is_possible, evidence, jnp.minimum(evidence, 0))


def _with_length_by_image(trials: _Trials, length: LitLength, sharpness: _Sharpness) -> tuple[_Trials, Array]:
    """The trials, with the last one's scatter moved toward the sharpest image that a length alone can give.

    That sharpness is returned too, since a level has to beat it.
    """
    scale = trials.scatter_scale[-1]
    spread = trials.scatter_spread[-1]
    scales = jnp.clip(scale + _TRIAL_DEVIATIONS * spread, *length.scatter_range())
    of_scales = sharpness(jnp.zeros_like(scales), scales)
    to_sharpest = spread * (jax.nn.softmax(_LOG_ODDS * of_scales) * _TRIAL_DEVIATIONS).sum()
    weight = spread**2 / (spread**2 + _SCATTER_ERROR_BY_IMAGE**2)
    scale = jnp.clip(scale + weight * to_sharpest, *length.scatter_range())
    return trials._replace(scatter_scale=trials.scatter_scale.at[-1].set(scale)), of_scales.max()


def _chosen(trials: _Trials, evidence: Float[Array, " trials"], is_clear: Bool[Array, ""]) -> _Trials:
    """The best trials' weighted mean, which is continuous in the data; or else the one without a level."""
    shares = jax.nn.softmax(_SOFT_MAXIMUM * evidence)
    return jax.tree.map(lambda values: jnp.where(is_clear, (shares * values).sum(), values[-1]), trials)


def _misfit(
    problem: Problem, state: State, sample: Sample, level: Array, scale: Array
) -> Float[Array, " rays"]:
    """The measured less the predicted line integrals, with this level and the scatter times `scale`."""
    scatter = scale * sample.scatter
    exposure = with_level(problem, sample.exposure, scatter, level)
    # The tube is left free, so that its drift is never taken for evidence.
    exposure = dataclasses.replace(exposure, is_measured=jnp.array(True))
    primary = exposure.corrected(sample.apparent, scatter, problem.model) - scatter
    present = sample.floored(sample.signal - sample.scatter)
    # Adding signal would shrink any misfit, whatever its cause. So it is counted against the prediction.
    lowered = present * (1 + (primary - present) / sample.predicted)
    primary = sample.floored(jnp.where(level < state.drift.additive_level, lowered, primary))
    open_share = 1 + (state.drift.level_in_flat - exposure.level_in_flat) / sample.open_signal
    return sample.row_means(jnp.log(sample.predicted * jnp.maximum(open_share, 0.1) / primary))


def _fitted_trials(
    problem: Problem,
    state: State,
    sample: Sample,
    levels: Float[Array, " trials"],
    length: LitLength,
    beam: OpenBeam,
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
    shown, spread = beam.scatter_scale(length)
    variance = spread**2 * _INDEPENDENT_MISFITS / unexplained
    scales = 1 + (shown - 1 - variance * product) / (1 + variance * slope_squared)
    scales = jnp.clip(scales, *length.scatter_range())
    remaining = misfit + (scales - 1)[:, None] * slope
    spreads = spread * lax.rsqrt(1 + variance * slope_squared)
    return _Trials(levels, scales, spreads, (remaining**2).mean(-1) + _LEAST_MISFIT)
