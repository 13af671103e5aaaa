"""A picture of volumes side by side, with their errors against the truth."""

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike, atomic_output
from jdcbct.report.drawing import new_figure
from jdcbct.report.planes import Volumes, aspect, central_voxel, grey_window, show_plane

_ERROR_WINDOW = {"cmap": "RdBu_r", "vmin": -0.15, "vmax": 0.15}


def write_comparison(path: PathLike, volumes: Volumes, grid: Grid) -> None:
    """Save a PNG with an axial plane of each volume, and below it the error against the first volume.

    Args:
        path: The PNG file to write or replace.
        volumes: RED by title. The first is the truth, and below it the profiles of all are drawn.
        grid: The voxels of all the volumes.
    """
    if not volumes or any(np.shape(volume) != grid.shape for volume in volumes.values()):
        raise InputError(f"a comparison needs one or more volumes, each of the grid's shape {grid.shape}")
    truth = np.asarray(next(iter(volumes.values())))
    z_index, y_index, _ = central_voxel(truth)
    window = grey_window(truth)

    width_inches = 3.4 * len(volumes) + 1
    height_inches = 5.4 * aspect(grid.extent[1], grid.extent[2]) + 1.4
    figure, (top_row, bottom_row) = new_figure(2, len(volumes), width_inches, height_inches)
    profile_axes = bottom_row[0]
    profiles = []
    # The titles may be any text, so a dollar sign in them must not start a formula.
    for column, (name, volume) in enumerate(volumes.items()):
        plane = np.asarray(volume[z_index])
        picture = show_plane(top_row[column], plane, grid, 0, **window)
        top_row[column].set_title(name, parse_math=False)
        colour = "k" if column == 0 else f"C{column - 1}"
        profiles += profile_axes.plot(grid.coordinates(2), plane[y_index], colour, lw=1.2)
        if column > 0:
            error_picture = show_plane(bottom_row[column], plane - truth[z_index], grid, 0, **_ERROR_WINDOW)
            bottom_row[column].set_title(f"error of {name}", parse_math=False)

    y_mm = grid.coordinates(1)[y_index]
    profile_axes.set(xlabel="x, mm", ylabel="RED", title=f"profile at y = {y_mm:.3g} mm")
    legend = profile_axes.legend(profiles, list(volumes), fontsize=8, loc="lower center")
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.colorbar(picture, ax=top_row, label="RED", shrink=0.9)
    if len(volumes) > 1:
        figure.colorbar(error_picture, ax=bottom_row, label="RED − truth", shrink=0.9)
    with atomic_output(path) as draft:
        figure.savefig(draft, format="png")
