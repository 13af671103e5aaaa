"""Every method's scatter estimate in three views, with profiles along the panel's middle row and column."""

import numpy as np
from matplotlib.figure import Figure

from experiments.paper.pictures import save
from experiments.paper.study import Case

_ANGLES_DEG = np.array([0.0, 120.0, 150.0])  # those that the paper shows


def run(case: Case) -> None:
    truth = case.truth
    angles_deg = np.asarray(case.scan.geometry.angles_deg)[truth.views]
    distances_deg = np.abs((angles_deg - _ANGLES_DEG[:, None] + 180) % 360 - 180)
    shown = distances_deg.argmin(1)
    maps = {"truth": truth.scatter[shown]}
    for method, result in case.results().items():
        if result.scatter_nodes is not None:
            maps[method] = result.scatter_at(truth.views[shown])

    figure = Figure((1.4 * len(maps) + 6, 5), layout="constrained")
    axes = figure.subplots(len(shown), len(maps) + 2, width_ratios=[1] * len(maps) + [1.7, 1.7])
    rows, columns = truth.flat.shape
    for view, (*panels, across, along) in enumerate(axes):
        for panel, (label, scatter) in zip(panels, maps.items(), strict=True):
            image = panel.imshow(scatter[view], vmin=0, vmax=1.3 * maps["truth"][view].max(), origin="lower")
            panel.set(xticks=[], yticks=[], title=label if view == 0 else "")
            style = {"color": "black", "linewidth": 2.5} if label == "truth" else {"linewidth": 1}
            across.plot(scatter[view, rows // 2], label=label, **style)
            along.plot(scatter[view, :, columns // 2], **style)
        panels[0].set_ylabel(f"{angles_deg[shown[view]]:.0f}°")
        figure.colorbar(image, ax=panels, label="counts", pad=0.01)
    axes[-1, -2].set_xlabel("column")
    axes[-1, -1].set_xlabel("row")
    figure.legend(*axes[0, -2].get_legend_handles_labels(), loc="outside right upper")
    save(figure, case.folder / "scatter.png")
