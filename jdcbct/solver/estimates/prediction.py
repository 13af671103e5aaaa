"""The primary signal that the current image predicts, at the nodes."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise
from jdcbct._util.nodes import NODES, shrink
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.geometry.views import Geometry
from jdcbct.projection.projector import project
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State


def primary_predictor(problem: Problem, state: State) -> Callable[[Geometry], Float[Array, "r c"]]:
    """A function of a geometry with one view. The image is laid out for the projector only once."""
    model = state.model(problem)
    region = problem.region
    channels = z_first(materialise(z_last(model.matter.channels(state.red))))

    def primary_in(view: Geometry) -> Float[Array, "r c"]:
        paths_mm = project(channels, region.domain, view, region.radius_mm, problem.batches)
        lines = attenuate(paths_mm, model).lines[0]
        return shrink(primary_signal(lines, model), NODES)

    return primary_in
