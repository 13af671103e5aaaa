"""The levels of a plan. All that differs between them is set here, so that no part has to ask.

Scatter, beam hardening and far matter are smooth, so they settle on a coarse grid that holds the whole beam.
The fine level then adds the detail, in a window that holds only the result's grid and a margin.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jdcbct._util.nodes import shrink
from jdcbct.geometry.grid import Grid
from jdcbct.physics.model import Model
from jdcbct.solver.estimates.drift import DriftFit
from jdcbct.solver.inputs.pixels import BinnedReadout
from jdcbct.solver.inputs.region import Outside
from jdcbct.solver.metal import MetalSearch
from jdcbct.solver.method import Method
from jdcbct.solver.parts import ScatterEstimate
from jdcbct.solver.priors.huber import HuberPrior
from jdcbct.solver.problem import Noise, Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.stages import DriftStage, ImageStage, Refine, ScatterStage, Stage
from jdcbct.solver.updates.sart import WeightedSart

_COARSE_EVIDENCE = 2.2  # a power; on coarse voxels anatomy alone sharpens the histogram by up to 1.055
_STABLE_PULL = 0.07  # of the prior
_FEWEST_SUBSETS_TO_PAIR = 20
_LARGEST_SUBSET_TO_PAIR = 12


class Level(eqx.Module):
    """Some iterations on one grid.

    Attributes:
        problem: The scan, on this level's voxels and pixels.
        schedule: The work of each of its iterations.
        stages: What each iteration does, in order.
        entry: What is done once before them, to take over from the level before.
        step_length: The length of its last step, over that of a plan with one level.
    """

    problem: Problem
    schedule: Schedule
    stages: tuple[Stage, ...]
    entry: tuple[Refine, ...] = ()
    step_length: float = eqx.field(static=True, default=1.0)


def only_level(problem: Problem, method: Method, domain: Grid) -> Level:
    """The whole schedule on one domain, which holds all the matter."""
    stages = (*_estimating_stages(method), _image_stage(method))
    return Level(_on(problem, domain), method.steps, stages)


def coarse_level(problem: Problem, method: Method, domain: Grid, panel_shape: tuple[int, ...]) -> Level:
    """The schedule's first iterations, on coarse voxels and binned views. The run never stops here."""
    schedule = dataclasses.replace(method.steps[: method.steps.coarse], may_stop=False)
    stages = (*_estimating_stages(method), _image_stage(method))
    stages = _adjusted(stages, DriftFit, _drift_fit_for_coarse_voxels)
    return Level(_binned(_on(problem, domain), panel_shape), schedule, stages)


def fine_level(problem: Problem, method: Method, window: Grid, coarse: Level) -> Level:
    """The remaining iterations. Scatter and drift are final, since the window is not the whole body."""
    projections = problem.projections
    # Each fine detail is seen by few views, so larger subsets find it as fast, and rewrite the volume less.
    if projections.subsets >= _FEWEST_SUBSETS_TO_PAIR and projections.subset_size <= _LARGEST_SUBSET_TO_PAIR:
        projections = projections.in_pairs()
    region = coarse.problem.region.through(window)
    in_window = dataclasses.replace(problem, region=region, projections=projections, level_grids=None)

    repeats = problem.window_repeats
    schedule = method.steps[method.steps.coarse :]
    restart = method.steps.relaxation[0] / (schedule.relaxation[0] + 1e-9)
    schedule = dataclasses.replace(
        schedule, passes=schedule.passes * repeats, relaxation=schedule.relaxation * restart
    )

    stage = _image_stage(method)
    stage = _adjusted(stage, HuberPrior, lambda prior: _prior_for_few_passes(prior, repeats))
    stage = _adjusted(stage, WeightedSart, _update_for_few_passes)
    # The backdrop goes with the state, which need not carry a planning CT about.
    around = Outside(rim=coarse.problem.region.outside.rim)
    backdrop_region = dataclasses.replace(coarse.problem.region, outside=around, known_air=())
    refine = Refine(backdrop_region, coarse.problem.geometry.shape)
    return Level(in_window, schedule, (stage,), entry=(refine,), step_length=2.0)


class _DriftOf(eqx.Module):
    """A scatter estimate's `fit_drift`, with the estimate's fields in plain sight for `_adjusted`."""

    estimate: ScatterEstimate

    def __call__(self, *arguments: Any) -> Any:
        return self.estimate.fit_drift(*arguments)


def _estimating_stages(method: Method) -> tuple[Stage, ...]:
    estimate = method.acting_scatter
    if estimate is None:
        return ()
    if type(estimate).fit_drift is ScatterEstimate.fit_drift:
        return (ScatterStage(estimate),)
    stages = DriftStage(_DriftOf(estimate)), ScatterStage(estimate)
    return stages[::-1] if estimate.drift_follows_estimate else stages


def _image_stage(method: Method) -> ImageStage:
    searches = () if method.curve.metal is None else (MetalSearch(method.metal_over_bone),)
    return ImageStage(method.update, method.acting_prior, searches, method.tolerance)


def _adjusted(stages: Any, kind: type, adjust: Callable[[Any], Any]) -> Any:
    """The stages with each part of one kind adjusted, also where a user's own part holds it."""

    def is_of_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: adjust(node) if is_of_kind(node) else node, stages, is_leaf=is_of_kind)


def _drift_fit_for_coarse_voxels(fit: DriftFit) -> DriftFit:
    return eqx.tree_at(lambda fit: fit.evidence, fit, fit.evidence**_COARSE_EVIDENCE)


def _prior_for_few_passes(prior: HuberPrior, repeats: float) -> HuberPrior:
    gain = prior.pull_gain * prior.window_gain / repeats
    return eqx.tree_at(lambda prior: (prior.pull_gain, prior.pull_limit), prior, (gain, _STABLE_PULL))


def _update_for_few_passes(update: WeightedSart) -> WeightedSart:
    return eqx.tree_at(lambda update: update.half_fan_balance, update, 1.0)


def _on(problem: Problem, domain: Grid) -> Problem:
    # The level's compiled code must not depend on the other grids.
    return dataclasses.replace(problem, region=problem.region.on(domain), level_grids=None)


def _binned(problem: Problem, shape: tuple[int, ...]) -> Problem:
    pixels_in_one = float(np.prod(problem.geometry.shape) / np.prod(shape))
    noise = Noise(problem.noise.gain / pixels_in_one, problem.noise.of_lines / pixels_in_one**0.5)
    lit_field = problem.projections.lit_field.binned(shape)
    return dataclasses.replace(
        problem,
        projections=dataclasses.replace(problem.projections, lit_field=lit_field),
        geometry=problem.geometry.resampled(shape),
        model=_binned_model(problem.model, shape),
        noise=noise,
        readout=BinnedReadout(problem.model.source.open_signal),
    )


def _binned_model(model: Model, shape: tuple[int, ...]) -> Model:
    lines = model.source.primary_lines
    if jnp.ndim(lines.photons) == 3:  # a spectrum for each row, each column, or each pixel
        stored = lines.photons.shape[1:]
        cells = tuple(1 if old == 1 else new for old, new in zip(stored, shape, strict=True))
        lines = dataclasses.replace(lines, photons=shrink(lines.photons, cells))
    open_signal = shrink(model.source.open_signal, shape)
    source = dataclasses.replace(model.source, open_signal=open_signal, primary_lines=lines)
    return dataclasses.replace(model, source=source)
