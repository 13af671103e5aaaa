"""Result files, version 1. docs/files.md is the specification."""

import dataclasses
import json

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.memory import require_memory
from jdcbct._util.validation import validated
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import Registration
from jdcbct.data.result import History, Result, Status
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam, store_beam
from jdcbct.io.native.hdf5_writer import created

_HISTORY = [field.name for field in dataclasses.fields(History)]


@validated
def write_result(path: PathLike, result: Result, save_scatter: bool = False) -> None:
    """Write a result file atomically.

    Args:
        path: The HDF5 file to write or replace.
        result: The reconstruction. All but its `uncorrected` image is stored.
        save_scatter: Store the scatter at every pixel of every view, as well as at the nodes.
    """
    with created(path, "jdcbct-result") as file:
        file["red"] = np.asarray(result.red, np.float32)
        file["red"].attrs.update(voxel_size_mm=result.grid.voxel_size, center_mm=result.grid.center)
        if result.determined is not None:
            file.create_dataset("determined", data=result.determined, compression_opts=4)
        for name in _HISTORY:
            file[f"history/{name}"] = np.asarray(getattr(result.history, name), np.float32)
        for name in ("tube_output", "additive_level"):
            if getattr(result, name) is not None:
                file[f"drift/{name}"] = getattr(result, name)
        if result.user_frame is not None:
            file["user_frame"] = result.user_frame
        if result.beam is not None:
            store_beam(file, result.beam)
        if (found := result.registration) is not None:
            file["registration/pose"], file["registration/agreement"] = found.pose, found.agreement
            file["registration"].attrs.update(ct_name=found.ct_name, ct_fingerprint=found.ct_fingerprint)
        file.attrs.update(scan_name=result.scan_name, scan_date=result.scan_date)
        file.attrs["settings"] = json.dumps(result.settings)
        file.attrs["status"] = json.dumps(dataclasses.asdict(result.status))
        if result.scatter_nodes is not None and result.panel_shape is not None:
            file["scatter_nodes"] = result.scatter_nodes
            file["scatter_nodes"].attrs["panel_shape"] = result.panel_shape
            if save_scatter:
                scatter = file.create_dataset(
                    "scatter", (len(result.scatter_nodes), *result.panel_shape), "f4"
                )
                for view in range(len(scatter)):
                    file.store_view(scatter, view, result.scatter_at(view))


@validated
def read_result(path: PathLike) -> Result:
    """Read a result file.

    Args:
        path: The result file. Only `red` and its voxel size are required in it.

    Returns:
        The result, with no `uncorrected` image.
    """
    with hdf5.opened(path, "jdcbct-result") as file:
        red = hdf5.dataset(file, "red")
        if "voxel_size_mm" not in red.attrs:
            raise InputError("the dataset red needs a voxel_size_mm attribute")
        try:
            grid = Grid(red.shape, red.attrs["voxel_size_mm"], red.attrs.get("center_mm", 0.0))
            settings = dict(json.loads(hdf5.text(file.attrs.get("settings", "{}"))))
            status = _status(file)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"its grid, settings or status is malformed: {error}") from None
        _check_parts(file, grid)
        nodes = file.get("scatter_nodes", file.get("scatter"))
        needed = 5 * red.size + (0 if nodes is None else 4 * nodes.size)
        require_memory(needed, "reading this result", "use a machine with more")
        history = {name: np.asarray(file.get(f"history/{name}", ()), np.float32) for name in _HISTORY}
        return Result(
            np.asarray(red, np.float32),
            grid,
            History(**history),
            status,
            settings,
            determined=np.asarray(file["determined"], bool) if "determined" in file else None,
            scatter_nodes=None if nodes is None else np.asarray(nodes, np.float32),
            panel_shape=None
            if nodes is None
            else tuple(map(int, nodes.attrs.get("panel_shape", nodes.shape[1:]))),
            tube_output=np.asarray(file["drift/tube_output"], np.float32)
            if "drift/tube_output" in file
            else None,
            additive_level=hdf5.scalar(file, "drift/additive_level")
            if "drift/additive_level" in file
            else None,
            user_frame=hdf5.numbers(file, "user_frame", None),
            beam=load_beam(file) if "beam" in file else None,
            scan_name=hdf5.text(file.attrs.get("scan_name", "")),
            scan_date=hdf5.text(file.attrs.get("scan_date", "")),
            registration=_registration(file) if "registration" in file else None,
        )


def _registration(file: h5py.File) -> Registration:
    if (pose := hdf5.numbers(file, "registration/pose")).shape != (3, 4):
        raise InputError(f"registration/pose must be 3 × 4 numbers, not {pose.shape}")
    names = (hdf5.text(file["registration"].attrs.get(name, "")) for name in ("ct_name", "ct_fingerprint"))
    return Registration(pose, hdf5.scalar(file, "registration/agreement"), *names)


def _check_parts(file: h5py.File, grid: Grid) -> None:
    axes = {"determined": 3, "scatter_nodes": 3, "scatter": 3, "drift/tube_output": 1} | {
        f"history/{name}": 1 for name in _HISTORY
    }
    for name, count in axes.items():
        part = file.get(name)
        if part is not None and not (
            isinstance(part, h5py.Dataset)
            and part.dtype.kind in "buif"
            and part.ndim == count
            and (name != "determined" or part.shape == grid.shape)
        ):
            raise InputError(f"the dataset {name} has the wrong shape or type; see docs/files.md")


def _status(file: h5py.File) -> Status:
    stored = json.loads(hdf5.text(file.attrs.get("status", '{"converged": false, "iterations": 0}')))
    warnings, unchecked = (
        tuple(Doubt(str(d["code"]), str(d["message"])) for d in stored.get(name, ()))
        for name in ("warnings", "unchecked")
    )
    masked, commissioned = stored.get("masked_pixels", 0), stored.get("commissioned")
    return Status(stored["converged"], stored["iterations"], masked, warnings, commissioned, unchecked)
