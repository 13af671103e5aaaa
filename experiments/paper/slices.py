"""Every method's central axial and sagittal slices, each above its error."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from experiments.paper.pictures import save
from experiments.paper.study import Case
from jdcbct import Result
from jdcbct.metrics import resample

_WINDOW_RED = {"vmin": 0.6, "vmax": 1.4}
_ERROR_WINDOW_RED = {"vmin": -0.12, "vmax": 0.12}
_MARGIN_VOXELS = 4


def draw(case: Case, name: str, results: Mapping[str, Result]) -> None:
    """Save the picture of these results under this name."""
    truth = case.truth
    box = tuple(
        slice(max(indices.min() - _MARGIN_VOXELS, 0), indices.max() + _MARGIN_VOXELS + 1)
        for indices in np.nonzero(truth.mask)
    )
    volumes = {"truth": truth.red[box]}
    for label, result in results.items():
        volumes[label] = resample(result.red, result.grid, truth.grid)[box]
    shape = volumes["truth"].shape
    cuts = (np.s_[shape[0] // 2], np.s_[::-1, :, shape[2] // 2])
    height_mm, depth_mm, width_mm = np.multiply(shape, truth.grid.voxel_size)
    row_heights = np.repeat([depth_mm / width_mm, height_mm / depth_mm], 2)

    figure = Figure((1.6 * len(volumes) + 0.9, 1.6 * row_heights.sum() + 0.4), layout="constrained")
    axes = figure.subplots(4, len(volumes), height_ratios=row_heights)
    for column, (label, volume) in zip(axes.T, volumes.items(), strict=True):
        column[0].set_title(label, fontsize=10)
        error = volume - volumes["truth"]
        for (above, below), cut in zip(column.reshape(2, 2), cuts, strict=True):
            picture = above.imshow(volume[cut], "gray", aspect="auto", **_WINDOW_RED)
            error_picture = below.imshow(error[cut], "RdBu_r", aspect="auto", **_ERROR_WINDOW_RED)
            below.set_visible(label != "truth")
            above.set_axis_off()
            below.set_axis_off()
    figure.colorbar(picture, ax=axes[0], label="RED", pad=0.01)
    figure.colorbar(error_picture, ax=axes[1], label="error", pad=0.01)
    save(figure, case.folder / f"{name}.png")


def run(case: Case) -> None:
    draw(case, "slices", case.results())
