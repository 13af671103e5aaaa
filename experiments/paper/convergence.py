"""RMSE pass by pass against Prox-Polyquant, on one slice projected by the solvers' own model.

There is no noise, scatter or regulariser. All start from the same FDK and share the paper's curve.
The panel is offset by a quarter of a pixel, so that opposite rays interleave. On a centred panel they
coincide, and barely determine the slice's finest detail; one curve shows that too.
"""

import dataclasses
import json

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure

import jdcbct
from experiments.paper.pictures import save
from experiments.paper.study import Case, main
from jdcbct import ImageUpdate, Method, PaperSart, Problem, Schedule, WeightedSart
from jdcbct.baselines.proximal import ProxPolyquant
from jdcbct.baselines.water_bench import central_beam
from jdcbct.io.atomic import atomic_output
from jdcbct.metrics import rmse
from jdcbct.projection.coverage import coverage
from jdcbct.simulate import PHANTOMS, phantom, scanner_for
from jdcbct.simulate.specimen import average_onto
from jdcbct.solver import loop

PASSES = 20
_VIEWS, _PIXELS = (720, 96), (256, 32)  # full, then quick
_REPORTED = (0, 1, 3, 10, 20)
# The update, its relaxation, and the views in a subset.
SOLVERS: dict[str, tuple[ImageUpdate, float, int]] = {
    "default update": (WeightedSart(smoothing=0), 1.0, 12),
    "paper update": (PaperSart(), 1.5, 1),
    "Prox-Polyquant": (ProxPolyquant(smoothing=None), 8.0, 24),
}


def slice_scan(
    case: Case, offset_pixels: float
) -> tuple[jdcbct.Scan, jdcbct.Grid, Float[np.ndarray, "1 y x"]]:
    """A fan-beam scan of the case's central slice, in voxels the size of a pixel at the axis."""
    views, pixels, built_in = _VIEWS[case.quick], _PIXELS[case.quick], case.source in PHANTOMS
    cone = scanner_for(case.source).geometry() if built_in else case.scan.geometry
    beam = scanner_for(case.source).beam() if built_in else central_beam(case.scan.beam)
    sod, sdd = float(np.mean(cone.source_to_axis)), float(np.mean(cone.source_to_detector))
    voxel_mm = 2 * coverage(cone).radius / pixels
    angles, pitch = np.arange(views) * 360 / views, voxel_mm * sdd / sod
    fan = jdcbct.Geometry.circular(angles, sod, sdd, (1, pixels), pitch, (0, offset_pixels * pitch))
    grid = jdcbct.Grid((1, pixels, pixels), voxel_mm)
    red = (
        phantom(case.source).red_on(grid) if built_in else average_onto(case.truth.red, case.truth.grid, grid)
    )
    beam = dataclasses.replace(beam, background_fraction=0.0)
    model = jdcbct.build_model(beam, fan, curve=jdcbct.polyquant_curve())
    data = np.asarray(jdcbct.primary(red, grid, fan, model))
    return jdcbct.Scan(data, np.asarray(model.source.open_signal), fan, beam), grid, red


@eqx.filter_jit
def _images(problem: Problem, method: Method) -> Float[Array, "passes 1 y x"]:
    """The image before each step of the schedule, and after the last."""

    def advance(progress: loop.Progress, step: Schedule) -> tuple[loop.Progress, Array]:
        steps = jax.tree.map(lambda a: a[None], step)
        return loop.iterate(problem, method, progress, steps, jax.random.key(0))[0], progress.state.red

    end, before = jax.lax.scan(advance, loop.begin(problem, method)[0], method.steps)
    return jax.vmap(lambda red: red[problem.region.window])(
        jax.numpy.concatenate([before, end.state.red[None]])
    )


def rmse_by_pass(
    scan: jdcbct.Scan, grid: jdcbct.Grid, red: np.ndarray, update: ImageUpdate, relaxation: float, subset: int
) -> Float[np.ndarray, " passes"]:
    """Over the object: the vacuum around it would only dilute the error."""
    steps = Schedule([1] * PASSES, relaxation, effort=0)
    method = Method("convergence", None, update, steps, jdcbct.polyquant_curve(), subset)
    # The noise estimate would mistake the slice's fine detail for noise.
    problem = eqx.tree_at(lambda p: p.noise.gain, jdcbct.prepare(scan, method, grid), np.float32(0))
    return np.array([rmse(image, red, red > 0) for image in np.asarray(_images(problem, method))])


def run(case: Case) -> dict[str, np.ndarray]:
    path = (case.folder if case.source in PHANTOMS else case.cache) / "convergence.json"
    if not path.exists():
        data = slice_scan(case, 0.25)
        found = {label: rmse_by_pass(*data, *solver).tolist() for label, solver in SOLVERS.items()}
        centred = rmse_by_pass(*slice_scan(case, 0.0), *SOLVERS["default update"])
        found["default update, centred panel"] = centred.tolist()
        with atomic_output(path) as draft:
            draft.write_text(json.dumps(found))
    curves = {label: np.array(errors) for label, errors in json.loads(path.read_text()).items()}
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for label, errors in curves.items():
        axes.semilogy(errors, ".-", label=label)
    axes.set(xlabel="passes over the views", ylabel="RMSE of RED", xticks=range(0, PASSES + 1, 5))
    figure.legend(loc="outside upper center", ncols=2)
    save(figure, case.folder / "convergence.png")
    rows = [[label, *(f"{errors[n]:.2g}" for n in _REPORTED)] for label, errors in curves.items()]
    case.publish("convergence", ["RMSE after passes", *map(str, _REPORTED)], rows)
    return curves


if __name__ == "__main__":
    main(run, __doc__)
