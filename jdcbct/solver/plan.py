"""The plan of a run: its levels, each with its own problem, schedule and parts. `loop.execute` runs it."""

import logging
from typing import Any

import equinox as eqx

from jdcbct.solver.levels import Level, coarse_level, fine_level, only_level
from jdcbct.solver.method import Method, takes_any_grid
from jdcbct.solver.problem import LevelGrids, Problem
from jdcbct.solver.stages import Begin, BeginFromImage, Finish

_log = logging.getLogger("jdcbct")


class Plan(eqx.Module):
    """All that a run does, as data.

    Attributes:
        begin: Makes the first state, on the first level's problem.
        levels: From coarse to fine.
        finish: Makes the result, on the last level's problem.
        single_level_because: What cost the run its coarse level; empty if nothing did.
    """

    begin: Begin
    levels: tuple[Level, ...]
    finish: Finish
    single_level_because: str = eqx.field(static=True, default="")


def make_plan(problem: Problem, method: Method, initial: Any = None) -> Plan:
    """The plan for a prepared problem. This is the one place that decides which levels there are.

    Args:
        problem: From `prepare`.
        method: The parts and their schedule.
        initial: RED to start from, as float32 on the result's grid; by default FDK's image.
    """
    grids = problem.level_grids or LevelGrids(problem.domain, None, problem.geometry.shape)
    obstacle = _what_needs_the_domain(method, initial)
    single_level_because = ""
    levels: tuple[Level, ...]
    if grids.window is None:
        levels = (only_level(problem, method, problem.domain if obstacle else grids.whole),)
    elif not method.steps.coarse:
        levels = (only_level(problem, method, problem.domain),)
    elif obstacle:
        levels = (only_level(problem, method, problem.domain),)
        single_level_because = obstacle
        _log.warning("note: every iteration runs on the fine grid, which is slower, because %s", obstacle)
    else:
        coarse = coarse_level(problem, method, grids.whole, grids.panel_shape)
        levels = (coarse, fine_level(problem, method, grids.window, coarse))

    begin = Begin(levels[0].stages, method.update.own_prior, method.metal_over_bone)
    if initial is not None:
        begin = BeginFromImage(begin.stages, begin.prior, begin.metal_over_bone, initial)
    return Plan(begin, levels, Finish(method.acting_prior), single_level_because)


def _what_needs_the_domain(method: Method, initial: Any) -> str:
    """Why the run must stay on the problem's own domain, with the remedy; empty if it need not."""
    if initial is not None:
        return "a coarse level would lose the detail of the `initial` image"
    parts = {"prior": method.acting_prior, "scatter estimate": method.acting_scatter, "update": method.update}
    roles = [role for role, part in parts.items() if not takes_any_grid(part)]
    if not roles:
        return ""
    return (
        f"the method's {' and '.join(roles)} may count on the shape of the domain; if a part reads the grid "
        "that it is given, write it as a class that sets `any_grid = True`"
    )
