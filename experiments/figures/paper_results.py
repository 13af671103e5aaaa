"""The paper's evaluation, as docs/results.md gives it. The experiments are in experiments/paper/."""

import shutil
from pathlib import Path

from matplotlib.figure import Figure

import jdcbct
from experiments import multiple_scatter
from experiments.figures.record import Tables
from experiments.figures.workspace import Workspace
from experiments.paper import ablation, convergence, scatter_maps, slices, tables
from experiments.paper.pictures import save
from experiments.paper.study import Case

REFERENCE_SCANS = ("Gammex", "head")
SIMULATED_PHANTOMS = {"Yin-Yang": "yinyang", "knee": "knee"}


def _publish(workspace: Workspace, case: Case, name: str, picture: str) -> None:
    shutil.copyfile(
        case.folder / f"{picture}.png", workspace.pictures / f"results-{name.lower()}-{picture}.png"
    )


def _draw_before_and_after(path: Path, cases: dict[str, Case]) -> None:
    """The README's picture: the middle slice of each scan, uncorrected and by the default method."""
    figure = Figure((11, 2.7), layout="constrained")
    axes = figure.subplots(1, 2 * len(cases))
    for (name, case), pair in zip(cases.items(), axes.reshape(-1, 2), strict=True):
        for panel, title, method in zip(pair, ("before", "after"), ("uncorrected", "default"), strict=True):
            result = case.result(method)
            red = jdcbct.metrics.resample(result.red, result.grid, case.truth.grid)
            image = panel.imshow(red[len(red) // 2], "gray", vmin=0.7, vmax=1.3)
            panel.set(title=f"{name.capitalize()}, {title}", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="RED", pad=0.01)
    save(figure, path)


def on_reference_scans(workspace: Workspace) -> Tables:
    cases = {name: workspace.reference(name) for name in REFERENCE_SCANS}
    found = {}
    for name, case in cases.items():
        found[name] = tables.run(case)
        del found[name]["default"]  # the part `reference` stores it
        slices.run(case)
        scatter_maps.run(case)
        _publish(workspace, case, name, "slices")
        _publish(workspace, case, name, "scatter")
    _draw_before_and_after(workspace.pictures / "before-and-after.png", cases)
    return found


def on_simulated_scans(workspace: Workspace) -> Tables:
    found = {}
    for name, phantom in SIMULATED_PHANTOMS.items():
        case = Case(phantom, workspace.work)
        found[name] = tables.run(case)
        slices.run(case)
        _publish(workspace, case, phantom, "slices")
    yinyang = Case("yinyang", workspace.work)
    result = workspace.reconstructed(
        "Yin-Yang by the paper with the tissue curve",
        yinyang.scan,
        method="paper",
        curve=jdcbct.tissue_curve(),
    )
    found["tissue curve"] = {"Yin-Yang": jdcbct.score(result, yinyang.truth)}
    return found


def ablation_study(workspace: Workspace) -> Tables:
    found = {}
    for name in REFERENCE_SCANS:
        case = workspace.reference(name)
        found[name] = ablation.run(case)
        del found[name]["joint"]  # the part `reference` stores it
        _publish(workspace, case, name, "ablation")
    return found


def convergence_study(workspace: Workspace) -> Tables:
    case = Case("gammex", workspace.work)
    solvers = {}
    for label, errors in convergence.run(case).items():
        solvers[label] = {f"after_{passes}": errors[passes] for passes in convergence.REPORTED_PASSES}
    shutil.copyfile(case.folder / "convergence.png", workspace.pictures / "results-convergence.png")
    return {"solvers": solvers}


def kernel_against_network(workspace: Workspace) -> Tables:
    found = {}
    for name in REFERENCE_SCANS:
        case = workspace.reference(name)
        picture = workspace.pictures / f"multiple-scatter-{name.lower()}.png"
        found[name] = multiple_scatter.measure(case.scan, case.truth, multiple_scatter.FULL, picture)
        del found[name]["unseen_views"]
    return found
