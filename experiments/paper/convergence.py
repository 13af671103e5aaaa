"""RMSE pass by pass against Prox-Polyquant, on one slice projected by the solvers' own model.

There is no noise, scatter or regulariser. All start from the same FDK and share the paper's curve.
The panel is offset by a quarter of a pixel, so that opposite rays interleave. On a centred panel they
coincide, and barely determine the slice's finest detail; one curve shows that too.
"""

import dataclasses
import functools
import json
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

import jdcbct
from experiments.paper.pictures import save
from experiments.paper.study import Case
from jdcbct import ImageUpdate, Method, PaperSart, Problem, Schedule, WeightedSart
from jdcbct.baselines.proximal import ProxPolyquant
from jdcbct.baselines.water_bench import central_beam
from jdcbct.io.atomic import atomic_output
from jdcbct.metrics import rmse
from jdcbct.projection.coverage import coverage
from jdcbct.simulate import PHANTOMS, phantom, scanner_for
from jdcbct.simulate.specimen import average_onto
from jdcbct.solver.levels import only_level
from jdcbct.solver.stages import Begin, Progress

PASSES = 20
REPORTED_PASSES = (0, 1, 3, 10, 20)


class Solver(NamedTuple):
    update: ImageUpdate
    relaxation: float
    views_per_subset: int


class Slice(NamedTuple):
    scan: jdcbct.Scan
    grid: jdcbct.Grid
    red: Float[np.ndarray, "1 y x"]


SOLVERS = {
    "default update": Solver(WeightedSart(smoothing=0), relaxation=1.0, views_per_subset=12),
    "paper update": Solver(PaperSart(), relaxation=1.5, views_per_subset=1),
    "Prox-Polyquant": Solver(ProxPolyquant(smoothing=jdcbct.Prior()), relaxation=8.0, views_per_subset=24),
}


def slice_scan(case: Case, offset_pixels: float) -> Slice:
    """A fan-beam scan of the case's central slice, in voxels the size of a pixel at the axis."""
    views = 96 if case.quick else 720
    pixels = 32 if case.quick else 256
    if case.source in PHANTOMS:
        cone = scanner_for(case.source).geometry()
        beam = scanner_for(case.source).beam()
        red_on = phantom(case.source).red_on
    else:
        cone = case.scan.geometry
        beam = central_beam(case.scan.beam)
        red_on = functools.partial(average_onto, case.truth.red, case.truth.grid)
    to_axis_mm = float(np.mean(cone.source_to_axis))
    to_panel_mm = float(np.mean(cone.source_to_detector))
    voxel_mm = 2 * coverage(cone).radius / pixels
    pixel_mm = voxel_mm * to_panel_mm / to_axis_mm
    angles_deg = np.arange(views) * 360 / views
    fan = jdcbct.Geometry.circular(
        angles_deg, to_axis_mm, to_panel_mm, (1, pixels), pixel_mm, (0, offset_pixels * pixel_mm)
    )
    grid = jdcbct.Grid((1, pixels, pixels), voxel_mm)
    red = red_on(grid)
    beam = dataclasses.replace(beam, background_fraction=0.0)
    model = jdcbct.build_model(beam, fan, curve=jdcbct.polyquant_curve())
    data = np.asarray(jdcbct.primary(red, grid, fan, model))
    return Slice(jdcbct.Scan(data, np.asarray(model.source.open_signal), fan, beam), grid, red)


@eqx.filter_jit
def _images(problem: Problem, method: Method) -> Float[Array, "passes 1 y x"]:
    """The image before each step of the schedule, and after the last."""
    level = only_level(problem, method, problem.domain)
    begin = Begin(level.stages, method.update.own_prior, method.metal_over_bone)

    def advance(progress: Progress, step: Schedule) -> tuple[Progress, Array]:
        before = progress.state.red
        for stage in level.stages:
            progress = stage(level.problem, progress, step, jax.random.key(0))
        return progress, before

    start, _ = begin(level.problem)
    end, images = jax.lax.scan(advance, start, level.schedule)
    images = jnp.concatenate([images, end.state.red[None]])
    return jax.vmap(lambda red: red[level.problem.region.window])(images)


def rmse_by_pass(scanned: Slice, solver: Solver) -> list[float]:
    """The error is taken over the object, since the vacuum around it would only dilute it."""
    steps = Schedule([1] * PASSES, solver.relaxation, effort=0)
    curve = jdcbct.polyquant_curve()
    method = Method("convergence", None, solver.update, steps, curve, solver.views_per_subset)
    problem = jdcbct.prepare(scanned.scan, method, scanned.grid)
    # The noise estimate would mistake the slice's fine detail for noise.
    problem = eqx.tree_at(lambda posed: posed.noise.gain, problem, np.float32(0))
    return [rmse(image, scanned.red, scanned.red > 0) for image in np.asarray(_images(problem, method))]


def _measured(case: Case) -> dict[str, list[float]]:
    interleaved = slice_scan(case, offset_pixels=0.25)
    curves = {label: rmse_by_pass(interleaved, solver) for label, solver in SOLVERS.items()}
    centred = slice_scan(case, offset_pixels=0.0)
    curves["default update, centred panel"] = rmse_by_pass(centred, SOLVERS["default update"])
    return curves


def _draw(case: Case, curves: dict[str, list[float]]) -> None:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for label, errors in curves.items():
        axes.semilogy(errors, ".-", label=label)
    axes.set(xlabel="passes over the views", ylabel="RMSE of RED", xticks=range(0, PASSES + 1, 5))
    figure.legend(loc="outside upper center", ncols=2)
    save(figure, case.folder / "convergence.png")


def run(case: Case) -> dict[str, list[float]]:
    # A built-in phantom's cone-beam scan is not needed here, and `case.cache` would simulate it.
    folder = case.folder if case.source in PHANTOMS else case.cache
    path = folder / "convergence.json"
    if not path.exists():
        with atomic_output(path) as draft:
            draft.write_text(json.dumps(_measured(case)))
    curves = json.loads(path.read_text())
    _draw(case, curves)
    rows = [
        [label, *(f"{errors[passes]:.2g}" for passes in REPORTED_PASSES)] for label, errors in curves.items()
    ]
    case.publish("convergence", ["RMSE after passes", *map(str, REPORTED_PASSES)], rows)
    return curves
