"""The figures of the report, and the side-by-side comparison of volumes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import expand
from jdcbct.data.result import History, Result
from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike, atomic_output

Volumes = Mapping[str, Float[np.ndarray, "z y x"]]
_PLANES = ("axial", "coronal", "sagittal")
_ERROR_RANGE = 0.15
_UNDETERMINED, _TINT = "#ff9f1c", 0.18


def new_figure(rows: int, columns: int, width: float, height: float, **layout: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure  # slow to import; without pyplot, no window or global state

    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **layout)


def _matter(volume: np.ndarray) -> np.ndarray:
    return volume > 0.2 * min(1.0, np.nan_to_num(volume).max())


def _middle(volume: np.ndarray) -> tuple[int, ...]:
    """The voxel at the object's centre of area, which need not be the grid's."""
    matter = _matter(volume)
    counts = [matter.sum(tuple({0, 1, 2} - {axis})) + 1e-9 for axis in range(3)]
    return tuple(round(np.average(np.arange(len(c)), weights=c)) for c in counts)


def _window(volume: np.ndarray) -> dict[str, Any]:
    """Narrow about the commonest density, where shading of a few percent shows; wide for a porous object."""
    sample = volume.ravel()[:: 1 + volume.size // 500_000]
    inside = sample[_matter(sample) & np.isfinite(sample)]
    low, middle, high = np.percentile(inside, [25, 50, 99]) if len(inside) else (0.0, 1.0, 2.0)
    narrow = low > 0.8 * middle
    return {"cmap": "gray", "vmin": 0.6 * middle if narrow else 0, "vmax": 1.4 * middle if narrow else high}


def _show(axes: Any, plane: np.ndarray, grid: Grid, normal: int, **style: Any) -> Any:
    """As a radiologist hangs them: anterior up in the axial plane, the head up in the others."""
    up, right = (axis for axis in range(3) if axis != normal)
    extent = [grid.center[a] + side * grid.extent[a] / 2 for a in (right, up) for side in (-1, 1)]
    picture = axes.imshow(plane, origin="lower", extent=extent, interpolation="antialiased", **style)
    axes.set(xlabel=f"{'zyx'[right]}, mm", ylabel=f"{'zyx'[up]}, mm")
    if normal == 0:
        axes.invert_yaxis()
    return picture


def _aspect(grid: Grid, up: int, right: int) -> float:
    return float(np.clip(grid.extent[up] / grid.extent[right], 0.3, 1.5))


def _outline(axes: Any, marked: Bool[np.ndarray, "up right"], extent: Any) -> None:
    """Tint the marked voxels of a plane, and draw the edges that they share with the others."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba

    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    tint = marked[..., None] * np.array([0, 0, 0, _TINT]) + to_rgba(_UNDETERMINED, 0)
    axes.imshow(tint, origin="lower", extent=extent, interpolation="nearest")
    left, right, bottom, top = extent
    x, y = np.linspace(left, right, marked.shape[1] + 1), np.linspace(bottom, top, len(marked) + 1)
    edges = [[(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for j, i in np.argwhere(np.diff(marked, axis=1))]
    edges += [[(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for j, i in np.argwhere(np.diff(marked, axis=0))]
    axes.add_collection(LineCollection(edges, colors=_UNDETERMINED, linewidths=1, capstyle="projecting"))
    axes.set(**limits)


def _explain_outline(figure: Any) -> None:
    from matplotlib.patches import Patch

    label = "not determined by the scan: outside its field of view, or not in the cone from every side"
    patch = Patch(facecolor=(_UNDETERMINED, _TINT), edgecolor=_UNDETERMINED, label=label)
    figure.legend(handles=[patch], loc="outside lower center", frameon=False)


def planes_figure(volumes: Volumes, grid: Grid, determined: Bool[np.ndarray, "z y x"] | None = None) -> Any:
    """Three planes of each volume, in the window of the last, with all but `determined` outlined."""
    last = list(volumes.values())[-1]
    middle, window = _middle(last), _window(last)
    outlined = None if determined is None or np.all(determined) else np.logical_not(determined)
    height = 2.7 * max(_aspect(grid, 1, 2), _aspect(grid, 0, 2)) + 0.8
    figure, axes = new_figure(len(volumes), 3, 11, height * len(volumes))
    for row, (name, volume) in zip(axes, volumes.items(), strict=True):
        for normal, panel in enumerate(row):
            picture = _show(panel, np.take(volume, middle[normal], normal), grid, normal, **window)
            place = grid.coordinates(normal)[middle[normal]]
            panel.set_title(f"{name}: {_PLANES[normal]}, {'zyx'[normal]} = {place:.3g} mm", fontsize=10)
            if outlined is not None:
                _outline(panel, np.take(outlined, middle[normal], normal), picture.get_extent())
    figure.colorbar(picture, ax=axes, label="RED", shrink=0.7)
    if outlined is not None:
        _explain_outline(figure)
    return figure


def profile_figure(volumes: Volumes, grid: Grid) -> Any:
    k, j, _ = _middle(list(volumes.values())[-1])
    figure, [[axes]] = new_figure(1, 1, 11, 3)
    for (name, volume), colour in zip(reversed(list(volumes.items())), ("C0", "C1"), strict=False):
        axes.plot(grid.coordinates(2), volume[k, j], colour, label=name)
    place = f"y = {grid.coordinates(1)[j]:.3g} mm, z = {grid.coordinates(0)[k]:.3g} mm"
    axes.set(xlabel=f"x, mm, at {place}", ylabel="RED")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def scatter_figure(result: Result, scan: Scan) -> Any:
    """Scatter over primary at three views. The scan may be binned, since scatter is smooth."""
    geometry, nodes = scan.geometry, result.scatter_nodes
    if nodes is None or len(nodes) != geometry.views:
        raise InputError(
            f"the result has no scatter for the scan's {geometry.views} views; is it this scan's?"
        )
    views = sorted({0, geometry.views // 8, geometry.views // 4})
    scatter, measured = np.maximum(expand(nodes[views], geometry.shape), 0), np.asarray(scan.data[views])
    with np.errstate(all="ignore"):
        usable = np.isfinite(measured / scan.flat) & (measured > 0)
        ratio = np.where(usable, scatter / np.maximum(measured - scatter, 0.02 * measured), np.nan)
    top = max(np.percentile(ratio[usable], 99.5), 0.01) if usable.any() else 1.0
    height, width = geometry.panel_size
    figure, [row] = new_figure(1, len(views), 11, 2.7 * np.clip(height / width, 0.3, 1.5) + 0.8)
    for axes, view, image in zip(row, views, ratio, strict=True):
        extent = np.array([-width, width, -height, height]) / 2
        picture = axes.imshow(image, origin="lower", extent=extent, cmap="magma", vmin=0, vmax=top)
        axes.set(xlabel="column, mm", ylabel="row, mm")
        axes.set_title(f"view at {geometry.angles_deg[view] + 0.0:.4g}°", fontsize=10)
    figure.colorbar(picture, ax=row, label="scatter / primary", shrink=0.9)
    return figure


def convergence_figure(history: History) -> Any:
    curves = {
        "RMS misfit of line integrals": history.residual,
        "RMS change of RED": history.update,
        "change of scatter / signal": history.scatter_change,
    }
    figure, [row] = new_figure(1, 3, 11, 2.8)
    for axes, (name, values) in zip(row, curves.items(), strict=True):
        values = np.atleast_1d(np.asarray(values, float))
        shown = np.isfinite(values) & (values > 0)
        if shown.any():
            axes.semilogy(np.flatnonzero(shown) + 1, values[shown], "o-", markersize=3)
        axes.set_xlabel("iteration")
        axes.set_title(name, fontsize=10)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3, which="both")
    return figure


def write_comparison(path: PathLike, volumes: Volumes, grid: Grid) -> None:
    """Save a PNG of axial planes side by side, over their errors against the first volume, the truth."""
    if not volumes or any(np.shape(volume) != grid.shape for volume in volumes.values()):
        raise InputError(f"a comparison needs one or more volumes, each of the grid's shape {grid.shape}")
    truth = np.asarray(next(iter(volumes.values())))
    (k, j, _), window = _middle(truth), _window(truth)
    figure, (top, bottom) = new_figure(
        2, len(volumes), 3.4 * len(volumes) + 1, 5.4 * _aspect(grid, 1, 2) + 1.4
    )
    lines = []
    for index, (name, volume) in enumerate(volumes.items()):
        plane = np.asarray(volume[k])
        picture = _show(top[index], plane, grid, 0, **window)
        top[index].set_title(name, parse_math=False)
        lines += bottom[0].plot(grid.coordinates(2), plane[j], "k" if index == 0 else f"C{index - 1}", lw=1.2)
        if index:
            style = {"cmap": "RdBu_r", "vmin": -_ERROR_RANGE, "vmax": _ERROR_RANGE}
            error = _show(bottom[index], plane - truth[k], grid, 0, **style)
            bottom[index].set_title(f"error of {name}", parse_math=False)
    bottom[0].set(xlabel="x, mm", ylabel="RED", title=f"profile at y = {grid.coordinates(1)[j]:.3g} mm")
    for text in bottom[0].legend(lines, list(volumes), fontsize=8, loc="lower center").get_texts():
        text.set_parse_math(False)
    figure.colorbar(picture, ax=top, label="RED", shrink=0.9)
    if len(volumes) > 1:
        figure.colorbar(error, ax=bottom, label="RED − truth", shrink=0.9)
    with atomic_output(path) as draft:
        figure.savefig(draft, format="png")
