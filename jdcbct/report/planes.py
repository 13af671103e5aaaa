"""One plane of a volume in a picture: which plane, in which grey window, and what is outlined in it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.geometry.grid import Grid

Volumes = Mapping[str, Float[np.ndarray, "z y x"]]
"""Volumes of RED on one grid, by their titles."""

_MATTER_SHARE = 0.2  # of water's RED, or of the highest RED if that is lower; anything less counts as air
_WINDOW_SAMPLES = 500_000
_EVEN_QUARTILE_SHARE = 0.8  # an object is of even density if its lower quartile is this near its median
_NARROW_WINDOW = (0.6, 1.4)  # as shares of the median
_ASPECT_RANGE = (0.3, 1.5)  # height over width; beyond it a picture is left with margins
_OUTLINE_COLOUR = "#ff9f1c"
_TINT_OPACITY = 0.18


def _is_matter(red: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    highest = np.nan_to_num(red).max()
    return red > _MATTER_SHARE * min(1.0, highest)


def central_voxel(red: Float[np.ndarray, "z y x"]) -> tuple[int, ...]:
    """The indices of the voxel at the object's centroid, which need not be the grid's centre."""
    matter = _is_matter(red)
    indices = []
    for axis in range(3):
        other_axes = tuple(other for other in range(3) if other != axis)
        counts = matter.sum(other_axes) + 1e-9  # so that an empty volume gives the grid's centre
        indices.append(round(np.average(np.arange(len(counts)), weights=counts)))
    return tuple(indices)


def grey_window(red: Float[np.ndarray, "z y x"]) -> dict[str, Any]:
    """The arguments of `imshow` for a volume.

    The window is narrow about the median density, so that shading of a few percent shows. For a porous
    object it is wide.
    """
    stride = 1 + red.size // _WINDOW_SAMPLES
    sample = red.ravel()[::stride]
    matter = sample[_is_matter(sample) & np.isfinite(sample)]
    if len(matter) == 0:
        return {"cmap": "gray", "vmin": 0, "vmax": 2.0}
    quartile, median, highest = np.percentile(matter, [25, 50, 99])
    if quartile > _EVEN_QUARTILE_SHARE * median:
        return {"cmap": "gray", "vmin": _NARROW_WINDOW[0] * median, "vmax": _NARROW_WINDOW[1] * median}
    return {"cmap": "gray", "vmin": 0, "vmax": highest}


def aspect(height_mm: float, width_mm: float) -> float:
    """The height of a picture over its width."""
    return float(np.clip(height_mm / width_mm, *_ASPECT_RANGE))


def show_plane(axes: Any, plane: np.ndarray, grid: Grid, normal_axis: int, **style: Any) -> Any:
    """Draw a plane as a radiologist hangs it: anterior up if it is axial, and otherwise the head up."""
    up_axis, right_axis = (axis for axis in range(3) if axis != normal_axis)
    extent_mm = []
    for axis in (right_axis, up_axis):
        half_mm = grid.extent[axis] / 2
        extent_mm += [grid.center[axis] - half_mm, grid.center[axis] + half_mm]
    picture = axes.imshow(plane, origin="lower", extent=extent_mm, interpolation="antialiased", **style)
    axes.set(xlabel=f"{'zyx'[right_axis]}, mm", ylabel=f"{'zyx'[up_axis]}, mm")
    if normal_axis == 0:
        axes.invert_yaxis()
    return picture


def outline_voxels(axes: Any, marked: Bool[np.ndarray, "up right"], extent_mm: Any) -> None:
    """Tint the marked voxels of a plane, and draw the edges that they share with the others."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba

    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    tint = np.tile(to_rgba(_OUTLINE_COLOUR), (*marked.shape, 1))
    tint[..., 3] = np.where(marked, _TINT_OPACITY, 0.0)
    axes.imshow(tint, origin="lower", extent=extent_mm, interpolation="nearest")

    left, right, bottom, top = extent_mm
    x = np.linspace(left, right, marked.shape[1] + 1)
    y = np.linspace(bottom, top, marked.shape[0] + 1)
    edges = []
    for row, column in np.argwhere(np.diff(marked, axis=1)):
        edges.append([(x[column + 1], y[row]), (x[column + 1], y[row + 1])])
    for row, column in np.argwhere(np.diff(marked, axis=0)):
        edges.append([(x[column], y[row + 1]), (x[column + 1], y[row + 1])])
    axes.add_collection(LineCollection(edges, colors=_OUTLINE_COLOUR, linewidths=1, capstyle="projecting"))
    axes.set(**limits)  # drawing the tint undid an inverted axis


def explain_outline(figure: Any) -> None:
    """Add the legend of `outline_voxels`."""
    from matplotlib.patches import Patch

    label = "not determined by the scan: outside its field of view, or not in the cone from every side"
    patch = Patch(facecolor=(_OUTLINE_COLOUR, _TINT_OPACITY), edgecolor=_OUTLINE_COLOUR, label=label)
    figure.legend(handles=[patch], loc="outside lower center", frameon=False)
