"""The figures in the report of a reconstruction."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import expand
from jdcbct.data.result import History, Result
from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import Grid
from jdcbct.report.drawing import new_figure
from jdcbct.report.planes import (
    Volumes,
    aspect,
    central_voxel,
    explain_outline,
    grey_window,
    outline_voxels,
    show_plane,
)

_PLANE_NAMES = ("axial", "coronal", "sagittal")
_WIDTH_INCHES = 11
_LEAST_PRIMARY_SHARE = 0.02  # of the measured signal; it bounds the ratio where nearly all is scatter
_LEAST_TOP_RATIO = 0.01  # of the colour scale, for a scan with hardly any scatter


def _row_height_inches(picture_aspect: float) -> float:
    """The height of a row of three pictures, with their titles and labels."""
    return 2.7 * picture_aspect + 0.8


def planes_figure(volumes: Volumes, grid: Grid, determined: Bool[np.ndarray, "z y x"] | None = None) -> Any:
    """Three planes of each volume, in the window of the last. Undetermined voxels are outlined."""
    last_volume = list(volumes.values())[-1]
    center = central_voxel(last_volume)
    window = grey_window(last_volume)
    undetermined = None if determined is None or np.all(determined) else np.logical_not(determined)

    length_mm, height_mm, width_mm = grid.extent
    row_height = _row_height_inches(aspect(max(length_mm, height_mm), width_mm))
    figure, all_axes = new_figure(len(volumes), 3, _WIDTH_INCHES, row_height * len(volumes))
    for row, (name, volume) in zip(all_axes, volumes.items(), strict=True):
        for normal_axis, axes in enumerate(row):
            index = center[normal_axis]
            picture = show_plane(axes, np.take(volume, index, normal_axis), grid, normal_axis, **window)
            place = f"{'zyx'[normal_axis]} = {grid.coordinates(normal_axis)[index]:.3g} mm"
            axes.set_title(f"{name}: {_PLANE_NAMES[normal_axis]}, {place}", fontsize=10)
            if undetermined is not None:
                outline_voxels(axes, np.take(undetermined, index, normal_axis), picture.get_extent())
    figure.colorbar(picture, ax=all_axes, label="RED", shrink=0.7)
    if undetermined is not None:
        explain_outline(figure)
    return figure


def profile_figure(volumes: Volumes, grid: Grid) -> Any:
    """RED along x through the middle of the object. The last volume is drawn first, in the first colour."""
    last_first = list(volumes.items())[::-1]
    _, last_volume = last_first[0]
    z_index, y_index, _ = central_voxel(last_volume)
    figure, [[axes]] = new_figure(1, 1, _WIDTH_INCHES, 3)
    for number, (name, volume) in enumerate(last_first):
        axes.plot(grid.coordinates(2), volume[z_index, y_index], f"C{number}", label=name)
    place = f"y = {grid.coordinates(1)[y_index]:.3g} mm, z = {grid.coordinates(0)[z_index]:.3g} mm"
    axes.set(xlabel=f"x, mm, at {place}", ylabel="RED")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _scatter_to_primary(
    result: Result, scan: Scan, views: list[int]
) -> Float[np.ndarray, "views rows columns"]:
    """The ratio in some views, with NaN in the pixels that cannot be used."""
    nodes = result.scatter_nodes
    if nodes is None or len(nodes) != scan.geometry.views:
        raise InputError(
            f"the result has no scatter for the scan's {scan.geometry.views} views; is it this scan's?"
        )
    scatter = np.maximum(expand(nodes[views], scan.geometry.shape), 0)
    measured = np.asarray(scan.data[views])
    with np.errstate(all="ignore"):
        usable = np.isfinite(measured / scan.flat) & (measured > 0)
        primary = np.maximum(measured - scatter, _LEAST_PRIMARY_SHARE * measured)
        return np.where(usable, scatter / primary, np.nan)


def scatter_figure(result: Result, scan: Scan) -> Any:
    """Scatter over primary in three views. The scan may be binned, since scatter is smooth."""
    geometry = scan.geometry
    views = sorted({0, geometry.views // 8, geometry.views // 4})
    ratios = _scatter_to_primary(result, scan, views)
    usable_ratios = ratios[np.isfinite(ratios)]
    top_ratio = max(np.percentile(usable_ratios, 99.5), _LEAST_TOP_RATIO) if len(usable_ratios) else 1.0

    height_mm, width_mm = geometry.panel_size
    extent_mm = np.array([-width_mm, width_mm, -height_mm, height_mm]) / 2
    figure, [row] = new_figure(1, len(views), _WIDTH_INCHES, _row_height_inches(aspect(height_mm, width_mm)))
    for axes, view, ratio in zip(row, views, ratios, strict=True):
        picture = axes.imshow(ratio, origin="lower", extent=extent_mm, cmap="magma", vmin=0, vmax=top_ratio)
        axes.set(xlabel="column, mm", ylabel="row, mm")
        axes.set_title(f"view at {float(geometry.angles_deg[view]):z.4g}°", fontsize=10)
    figure.colorbar(picture, ax=row, label="scatter / primary", shrink=0.9)
    return figure


def convergence_figure(history: History) -> Any:
    """The misfit and the changes at each iteration, on logarithmic scales."""
    curves = {
        "RMS misfit of line integrals": history.residual,
        "RMS change of RED": history.update,
        "change of scatter / signal": history.scatter_change,
    }
    figure, [row] = new_figure(1, 3, _WIDTH_INCHES, 2.8)
    for axes, (name, recorded) in zip(row, curves.items(), strict=True):
        values = np.atleast_1d(np.asarray(recorded, float))
        drawable = np.isfinite(values) & (values > 0)
        if drawable.any():
            iterations = np.flatnonzero(drawable) + 1
            axes.semilogy(iterations, values[drawable], "o-", markersize=3)
        axes.set_xlabel("iteration")
        axes.set_title(name, fontsize=10)
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3, which="both")
    return figure
