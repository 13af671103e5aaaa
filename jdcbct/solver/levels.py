"""Scatter, hardening and far matter are smooth, so they settle on a coarse grid. The fine one adds detail.

Each level is an ordinary `Problem` for the one loop, made from the prepared one. Its grid depends on the
protocol and hardly on the object, so that scans share compiled code.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jdcbct._util.nodes import shrink
from jdcbct.geometry.grid import Grid
from jdcbct.solver.backdrop import Backdrop
from jdcbct.solver.method import Method
from jdcbct.solver.problem import Noise, Problem
from jdcbct.solver.region import resampled
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State

_FEWEST_TO_PAIR, _LARGEST_TO_PAIR = 20, 12  # subsets, and views in one


class Level(NamedTuple):
    problem: Problem
    steps: Schedule


def levels_of(problem: Problem, method: Method, from_fdk: bool = True) -> list[Level]:
    """The whole beam, then the window if the first is coarse. An initial image has detail from the start."""
    grids, steps, region = problem.level_grids, method.steps, problem.region
    problem = dataclasses.replace(problem, level_grids=None)
    if grids is None or not (from_fdk and method.takes_any_grid) or (grids.window and not steps.coarse):
        return [Level(_on(problem, region.domain), steps)]
    whole = _on(problem, grids.whole)
    if grids.window is None:
        return [Level(whole, steps)]
    # What lies outside the field of view is settled by then.
    window = dataclasses.replace(region, domain=grids.window, seen_mm=None, within_mm=whole.region.reach_mm)
    # Each fine detail is seen by few views, so larger subsets find it as fast, and rewrite the volume less.
    projections = problem.projections
    if projections.subsets >= _FEWEST_TO_PAIR and projections.subset_size <= _LARGEST_TO_PAIR:
        projections = projections.in_pairs()
    early = eqx.tree_at(lambda s: s.may_stop, steps[: steps.coarse], np.zeros(steps.coarse, bool))
    late = steps[steps.coarse :]
    restart = steps.relaxation[0] / (late.relaxation[0] + 1e-9)
    late = dataclasses.replace(
        late, passes=late.passes * problem.window_repeats, relaxation=late.relaxation * restart
    )
    return [
        Level(_binned(whole, grids.panel_shape), early),
        Level(dataclasses.replace(problem, region=window, projections=projections, surroundings=None), late),
    ]


def _on(problem: Problem, domain: Grid) -> Problem:
    air = None if problem.surroundings is None else problem.surroundings.air_on(domain)
    return dataclasses.replace(problem, region=dataclasses.replace(problem.region, domain=domain, air=air))


def _binned(problem: Problem, shape: tuple[int, ...]) -> Problem:
    """The counts stay as they are, and are averaged as each subset is read."""
    model, source, projections = problem.model, problem.model.source, problem.projections
    lines, pixels = source.primary_lines, float(np.prod(problem.geometry.shape) / np.prod(shape))
    if jnp.ndim(lines.photons) == 3:  # a spectrum for each pixel
        cells = tuple(1 if n == 1 else m for n, m in zip(lines.photons.shape[1:], shape, strict=True))
        lines = dataclasses.replace(lines, photons=shrink(lines.photons, cells))
    source = dataclasses.replace(source, open_signal=shrink(source.open_signal, shape), primary_lines=lines)
    return dataclasses.replace(
        problem,
        projections=projections.with_field_at(shape),
        geometry=problem.geometry.resampled(shape),
        model=dataclasses.replace(model, source=source),
        noise=Noise(problem.noise.gain / pixels, problem.noise.of_lines / pixels**0.5),
        stored_open_signal=model.source.open_signal,
    )


def refined(state: State, coarse: Problem, window: Grid) -> State:
    """The coarse level's last state as the fine one's first."""
    backdrop = Backdrop(state.red, coarse.region, window, coarse.geometry.shape)
    red = resampled(state.red, coarse.domain, window) * backdrop.fine_share(window)
    return state.replace(red=red, backdrop=backdrop, scatter_change=jnp.float32(0))
