"""Kernel against network for multiple scatter, and the kernel's fit from 20 random starts.

Each is fitted to a Monte Carlo of the true volume at some views, as in the solver, and scored against the
truth file's multiple scatter at views that it was not fitted to. Prints one line of JSON.

usage: python experiments/multiple_scatter.py SCAN.h5 [--truth FILE] [--figure FILE.png] [--quick]
"""

import argparse
import json
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jdcbct
from jdcbct import KernelFit, NetworkFit, Tally
from jdcbct._util.nodes import NODES, expand, shrink
from jdcbct.forward.counts import restore
from jdcbct.io.atomic import atomic_output, check_output
from jdcbct.io.native.truth_file import read_truth, truth_path
from jdcbct.metrics import mre, spmape
from jdcbct.scatter.smoothing import match_to_tally
from jdcbct.scatter.views import ScatterViews, scatter_views
from jdcbct.simulate import Truth, volume_phantom

# α, then the logarithms of β and of the two widths as fractions of the panel's.
START_RANGE = ([-1.0, np.log(0.2), np.log(0.03), np.log(0.03)], [1.0, np.log(3.0), np.log(3.0), np.log(3.0)])


class Trial(NamedTuple):
    signal: np.ndarray
    open_signal: np.ndarray
    panel_mm: tuple[float, ...]
    chosen: ScatterViews
    tally: Tally
    truth: Truth
    unseen: np.ndarray
    """Which of the truth's views were not simulated."""


def set_up(scan: jdcbct.Scan, truth: Truth, views: int, histories: float) -> Trial:
    geometry, curve = scan.geometry, volume_phantom(truth.red, truth.grid).curve
    model = jdcbct.build_model(
        scan.beam, geometry, scan.flat, curve, scan.panel, scan.field_mm, scan.coherent_scatter
    )
    chosen = scatter_views(geometry, min(views, max(1, geometry.views // 2)))
    tally = jdcbct.monte_carlo(
        truth.red, truth.grid, geometry[chosen.views], model, jax.random.key(0), histories
    )
    signal = np.asarray(restore(scan.data, model, scan.tube_output))
    nodes = (shrink(np.asarray(image), NODES) for image in (signal, model.source.open_signal))
    unseen = ~np.isin(truth.views, chosen.views)
    return Trial(*nodes, geometry.panel_size, chosen, jax.device_get(tally), truth, unseen)


def errors(trial: Trial, cells: np.ndarray) -> dict[str, float]:
    """Of an estimate for all views: its error in percent over the shadow, and what that adds to SPMAPE."""
    truth, unseen = trial.truth, trial.unseen
    estimate = expand(np.asarray(cells)[truth.views[unseen]], truth.flat.shape)
    multiple, primary = truth.multiple[unseen], truth.primary[unseen]
    return {
        "percent": round(mre(estimate, multiple, (primary < 0.9 * truth.flat) & (multiple > 0)), 3),
        "spmape": round(spmape(estimate, multiple, primary, truth.flat), 5),
    }


def held_to_tally(trial: Trial, fitted: np.ndarray) -> np.ndarray:
    """As in the default method: held to the Monte Carlo at its views, and interpolated between them."""
    tally, chosen = trial.tally, trial.chosen
    there = jax.jit(match_to_tally)(fitted[chosen.views], tally.multiple, tally.multiple_error, chosen.modes)
    return np.tensordot(chosen.weights, there, 1)


def compare(trial: Trial, steps: int) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Each estimate, and the processor seconds of each fit once compiled."""
    given = trial.signal[trial.chosen.views], trial.tally.multiple, trial.signal, trial.open_signal
    estimates, seconds = {}, {}
    for name, fit in (("kernel", KernelFit()), ("network", NetworkFit(steps))):
        for _ in range(2):
            began = time.process_time()
            estimates[name] = np.asarray(fit(*given, trial.panel_mm, jax.random.key(1)))
        seconds[name] = round(time.process_time() - began, 2)
        estimates[f"{name}, held"] = held_to_tally(trial, estimates[name])
    return estimates, seconds


def from_random_starts(trial: Trial, count: int) -> list[float]:
    given = trial.signal[trial.chosen.views], trial.open_signal, trial.tally.multiple, trial.panel_mm
    starts = np.random.default_rng(0).uniform(*START_RANGE, (count, 1, 4)).astype(np.float32)
    kernels = (jdcbct.fit_kernel(*given, starts=start) for start in starts)
    fits = (jdcbct.multiple_scatter(k, trial.signal, trial.open_signal, trial.panel_mm) for k in kernels)
    return [errors(trial, fit)["percent"] for fit in fits]


def draw(path: Path, trial: Trial, estimates: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    number = np.flatnonzero(trial.unseen)[trial.unseen.sum() // 4]
    view, true = trial.truth.views[number], trial.truth.multiple[number]
    figure = Figure(figsize=(11, 2.3), dpi=80, layout="constrained")
    first, *others = figure.subplots(1, 1 + len(estimates), subplot_kw={"xticks": [], "yticks": []})
    figure.colorbar(first.imshow(true, origin="lower"), label="counts")
    first.set_title(f"truth, view {view}")
    for axes, (name, cells) in zip(others, estimates.items(), strict=True):
        error = 100 * (expand(cells[view], true.shape) / true - 1)
        picture = axes.imshow(error, origin="lower", cmap="RdBu_r", vmin=-10, vmax=10)
        axes.set_title(name)
    figure.colorbar(picture, ax=others, label="error, %")
    with atomic_output(path) as draft:
        figure.savefig(draft, format="png")


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path)
    parser.add_argument("--truth", type=Path, help="default: beside the scan")
    parser.add_argument("--figure", type=Path, metavar="FILE.png")
    parser.add_argument("--quick", action="store_true", help="few photons, views, steps and starts")
    arguments = parser.parse_args(words)
    views, histories, steps, starts = (
        (6, 2e4, 100, 3) if arguments.quick else (32, 2e5, NetworkFit().steps, 20)
    )
    try:
        beside = arguments.truth or truth_path(arguments.scan)
        if arguments.figure is not None:
            check_output(arguments.figure, [arguments.scan, beside])
        scan, truth = jdcbct.read_scan(arguments.scan), read_truth(beside)
        if not truth.multiple.any():
            parser.error(f"{beside} holds no multiple scatter; simulate the scan with scatter")
        trial = set_up(scan, truth, views, histories)
        estimates, seconds = compare(trial, steps)
        percents = from_random_starts(trial, starts)
    except jdcbct.InputError as error:
        parser.error(str(error))
    if arguments.figure is not None:
        draw(arguments.figure, trial, estimates)
    figures = {name: errors(trial, cells) for name, cells in estimates.items()}
    spread = round(100 * (max(percents) / min(percents) - 1), 2)
    figures["starts"] = {"least": min(percents), "most": max(percents), "spread_percent": spread}
    print(json.dumps({"unseen_views": int(trial.unseen.sum()), **figures, "seconds": seconds}))


if __name__ == "__main__":
    main()
