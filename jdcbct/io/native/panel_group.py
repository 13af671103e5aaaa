"""The `panel` group, as part of a scan file or a scanner file."""

import h5py
import numpy as np

from jdcbct.data.scan import AntiScatterGrid, Panel
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import material_of

# The file format fixes these defaults, so they do not follow those of the classes.
_DEFAULT_STRIP_MM = 0.036
_DEFAULT_GLARE_SIGMA_MM = 10.0


def _load_grid(file: h5py.Group) -> AntiScatterGrid:
    group = file["panel/grid"]
    return AntiScatterGrid(
        ratio=hdf5.scalar(file, "panel/grid/ratio"),
        lines_per_cm=hdf5.scalar(file, "panel/grid/lines_per_cm"),
        strip_mm=hdf5.scalar(file, "panel/grid/strip_mm", _DEFAULT_STRIP_MM),
        strips_along=hdf5.attribute(group, "strips_along", "z"),
        filling=material_of(group, "filling") if "filling" in group.attrs else None,
    )


def load_panel(file: h5py.Group) -> Panel:
    """The panel of an open file. Where the file says nothing, the panel is ideal."""
    grid = _load_grid(file) if "panel/grid" in file else None
    glare_fraction = hdf5.scalar(file, "panel/glare_fraction", 0.0)
    if glare_fraction:
        glare_sigma_mm = hdf5.scalar(file, "panel/glare_sigma_mm")
    else:
        glare_sigma_mm = hdf5.scalar(file, "panel/glare_sigma_mm", _DEFAULT_GLARE_SIGMA_MM)
    gain = None
    if "panel/gain" in file:
        gain = np.asarray(hdf5.dataset(file, "panel/gain"), np.float32)
    return Panel(
        grid=grid,
        glare_fraction=glare_fraction,
        glare_sigma_mm=glare_sigma_mm,
        glare_tail=hdf5.numbers(file, "panel/glare_tail", ()),
        lag=hdf5.numbers(file, "panel/lag", ()),
        gain=gain,
    )


def _store_grid(file: h5py.Group, grid: AntiScatterGrid) -> None:
    file["panel/grid/ratio"] = grid.ratio
    file["panel/grid/lines_per_cm"] = grid.lines_per_cm
    file["panel/grid/strip_mm"] = grid.strip_mm
    file["panel/grid"].attrs["strips_along"] = grid.strips_along
    if grid.filling is not None:
        file["panel/grid"].attrs["filling"] = grid.filling


def store_panel(file: h5py.Group, panel: Panel) -> None:
    """Add to a new file whatever sets this panel apart from an ideal one."""
    if panel.glare_fraction:
        file["panel/glare_fraction"] = panel.glare_fraction
        file["panel/glare_sigma_mm"] = panel.glare_sigma_mm
    if len(panel.glare_tail):
        file["panel/glare_tail"] = np.asarray(panel.glare_tail)
    if len(panel.lag):
        file["panel/lag"] = np.asarray(panel.lag)
    if panel.gain is not None:
        file["panel/gain"] = np.asarray(panel.gain)
    if panel.grid is not None:
        _store_grid(file, panel.grid)
