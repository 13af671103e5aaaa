"""The `panel` group, as part of a scan file or a scanner file."""

import h5py
import numpy as np

from jdcbct.data.scan import AntiScatterGrid, Panel
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import material_of

_TERMS = ("glare_tail", "lag")


def load_panel(file: h5py.Group) -> Panel:
    grid = None
    if "panel/grid" in file:
        grid = AntiScatterGrid(
            hdf5.scalar(file, "panel/grid/ratio"),
            hdf5.scalar(file, "panel/grid/lines_per_cm"),
            hdf5.scalar(file, "panel/grid/strip_mm", 0.036),
            hdf5.text(file["panel/grid"].attrs.get("strips_along", "z")),
            material_of(file["panel/grid"], "filling") if "filling" in file["panel/grid"].attrs else None,
        )
    glare = hdf5.scalar(file, "panel/glare_fraction", 0.0)
    return Panel(
        grid,
        glare,
        hdf5.scalar(file, "panel/glare_sigma_mm", ... if glare else 10.0),
        gain=np.asarray(hdf5.dataset(file, "panel/gain"), np.float32) if "panel/gain" in file else None,
        **{name: hdf5.numbers(file, f"panel/{name}", ()) for name in _TERMS},
    )


def store_panel(file: h5py.Group, panel: Panel) -> None:
    if panel.glare_fraction:
        file["panel/glare_fraction"] = panel.glare_fraction
        file["panel/glare_sigma_mm"] = panel.glare_sigma_mm
    for name in (*_TERMS, "gain"):
        if (table := getattr(panel, name)) is not None and len(table):
            file[f"panel/{name}"] = np.asarray(table)
    if panel.grid is not None:
        for name in ("ratio", "lines_per_cm", "strip_mm"):
            file[f"panel/grid/{name}"] = getattr(panel.grid, name)
        file["panel/grid"].attrs["strips_along"] = panel.grid.strips_along
        if panel.grid.filling is not None:
            file["panel/grid"].attrs["filling"] = panel.grid.filling
