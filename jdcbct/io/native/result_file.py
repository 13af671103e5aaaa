"""Result files, version 1. docs/files.md is the specification."""

import dataclasses
import json
from typing import Any

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.memory import require_memory
from jdcbct._util.validation import validated
from jdcbct.data.doubts import Doubt, collected
from jdcbct.data.planning_ct import Registration
from jdcbct.data.result import History, Result, Status
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam, store_beam
from jdcbct.io.native.hdf5_writer import Writer, created

_KIND = "jdcbct-result"
_HISTORY = [field.name for field in dataclasses.fields(History)]
_AXES_OF_OPTIONAL_DATASETS = {
    "determined": 3,
    "scatter_nodes": 3,
    "scatter": 3,
    "drift/tube_output": 1,
    **{f"history/{name}": 1 for name in _HISTORY},
}
_UNKNOWN_STATUS = '{"converged": false, "iterations": 0}'


@validated
def write_result(path: PathLike, result: Result, save_scatter: bool = False) -> None:
    """Write a result file atomically.

    Args:
        path: The HDF5 file to write or replace.
        result: The reconstruction. All but its `uncorrected` image is stored.
        save_scatter: Store the scatter at every pixel of every view, as well as at the nodes.
    """
    with created(path, _KIND) as file:
        file["red"] = np.asarray(result.red, np.float32)
        file["red"].attrs.update(voxel_size_mm=result.grid.voxel_size, center_mm=result.grid.center)
        if result.determined is not None:
            file.create_dataset("determined", data=result.determined, compression_opts=4)
        for name in _HISTORY:
            file[f"history/{name}"] = np.asarray(getattr(result.history, name), np.float32)
        if result.tube_output is not None:
            file["drift/tube_output"] = result.tube_output
        if result.additive_level is not None:
            file["drift/additive_level"] = result.additive_level
        if result.user_frame is not None:
            file["user_frame"] = result.user_frame
        if result.beam is not None:
            store_beam(file, result.beam)
        if result.registration is not None:
            _store_registration(file, result.registration)
        file.attrs.update(scan_name=result.scan_name, scan_date=result.scan_date)
        file.attrs["settings"] = json.dumps(result.settings)
        file.attrs["status"] = json.dumps(dataclasses.asdict(result.status))
        _store_scatter(file, result, save_scatter)


def _store_registration(file: Writer, registration: Registration) -> None:
    file["registration/pose"] = registration.pose
    file["registration/agreement"] = registration.agreement
    file["registration"].attrs["ct_name"] = registration.ct_name
    file["registration"].attrs["ct_fingerprint"] = registration.ct_fingerprint
    if registration.ct_table is not None:
        file["registration/ct_table"] = registration.ct_table


def _store_scatter(file: Writer, result: Result, at_every_pixel: bool) -> None:
    if result.scatter_nodes is None or result.panel_shape is None:
        return
    file["scatter_nodes"] = result.scatter_nodes
    file["scatter_nodes"].attrs["panel_shape"] = result.panel_shape
    if at_every_pixel:
        views = len(result.scatter_nodes)
        scatter = file.create_dataset("scatter", (views, *result.panel_shape), "f4")
        for view in range(views):
            file.store_view(scatter, view, result.scatter_at(view))


@validated
def read_result(path: PathLike) -> Result:
    """Read a result file.

    Args:
        path: The result file. Only `red` and its voxel size are required in it.

    Returns:
        The result, with no `uncorrected` image. A warning that is raised while the file is read is added to
        those of its status.
    """
    with collected() as raised, hdf5.opened(path, _KIND) as file:
        result = _load_result(file)
    stored = result.status.warnings
    new_doubts = [doubt for doubt in dict.fromkeys(raised) if doubt not in stored]
    if not new_doubts:
        return result
    status = dataclasses.replace(result.status, warnings=(*stored, *new_doubts))
    return dataclasses.replace(result, status=status)


def read_settings(path: PathLike) -> dict[str, Any]:
    """The settings in the result file at `path`, without its volume. A damaged file has none."""
    try:
        with hdf5.opened(path, _KIND) as file:
            return _load_settings(file)
    except (InputError, ValueError, TypeError):
        return {}


def _load_settings(file: h5py.File) -> dict[str, Any]:
    return dict(json.loads(hdf5.attribute(file, "settings", "{}")))


def _load_result(file: h5py.File) -> Result:
    red = hdf5.dataset(file, "red")
    if "voxel_size_mm" not in red.attrs:
        raise InputError("the dataset red needs a voxel_size_mm attribute")
    try:
        grid = Grid(red.shape, red.attrs["voxel_size_mm"], red.attrs.get("center_mm", 0.0))
        settings = _load_settings(file)
        status = _load_status(file)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"its grid, settings or status is malformed: {error}") from None
    _check_optional_datasets(file, grid)

    scatter = file.get("scatter_nodes", file.get("scatter"))
    needed_bytes = 5 * red.size  # a float and a boolean for each voxel
    panel_shape = None
    if scatter is not None:
        needed_bytes += 4 * scatter.size
        panel_shape = tuple(int(count) for count in scatter.attrs.get("panel_shape", scatter.shape[1:]))
    require_memory(needed_bytes, "reading this result", "use a machine with more")

    history = {name: np.asarray(file.get(f"history/{name}", ()), np.float32) for name in _HISTORY}
    additive_level = hdf5.scalar(file, "drift/additive_level") if "drift/additive_level" in file else None
    return Result(
        red=np.asarray(red, np.float32),
        grid=grid,
        history=History(**history),
        status=status,
        settings=settings,
        determined=_array_if_present(file.get("determined"), bool),
        scatter_nodes=_array_if_present(scatter, np.float32),
        panel_shape=panel_shape,
        tube_output=_array_if_present(file.get("drift/tube_output"), np.float32),
        additive_level=additive_level,
        user_frame=hdf5.numbers(file, "user_frame", None),
        beam=load_beam(file) if "beam" in file else None,
        scan_name=hdf5.attribute(file, "scan_name"),
        scan_date=hdf5.attribute(file, "scan_date"),
        registration=_load_registration(file) if "registration" in file else None,
    )


def _array_if_present(dataset: h5py.Dataset | None, dtype: type) -> np.ndarray | None:
    return None if dataset is None else np.asarray(dataset, dtype)


def _load_registration(file: h5py.File) -> Registration:
    pose = hdf5.numbers(file, "registration/pose")
    if pose.shape != (3, 4):
        raise InputError(f"registration/pose must be 3 × 4 numbers, not {pose.shape}")
    table = hdf5.numbers(file, "registration/ct_table", None)
    if table is not None and (table.shape[1:] != (2,) or (np.diff(table[:, 0]) <= 0).any()):
        raise InputError("registration/ct_table must be rows of rising HU and their RED")
    return Registration(
        pose=pose,
        agreement=hdf5.scalar(file, "registration/agreement"),
        ct_name=hdf5.attribute(file["registration"], "ct_name"),
        ct_fingerprint=hdf5.attribute(file["registration"], "ct_fingerprint"),
        ct_table=table,
    )


def _check_optional_datasets(file: h5py.File, grid: Grid) -> None:
    for name, axes in _AXES_OF_OPTIONAL_DATASETS.items():
        part = file.get(name)
        if part is None:
            continue
        is_numeric = isinstance(part, h5py.Dataset) and part.dtype.kind in hdf5.REAL_KINDS
        if not is_numeric or part.ndim != axes or (name == "determined" and part.shape != grid.shape):
            raise InputError(f"the dataset {name} has the wrong shape or type; see docs/files.md")


def _as_doubts(entries: Any) -> tuple[Doubt, ...]:
    return tuple(Doubt(str(entry["code"]), str(entry["message"])) for entry in entries)


def _load_status(file: h5py.File) -> Status:
    stored = json.loads(hdf5.attribute(file, "status", _UNKNOWN_STATUS))
    return Status(
        converged=stored["converged"],
        iterations=stored["iterations"],
        masked_pixels=stored.get("masked_pixels", 0),
        warnings=_as_doubts(stored.get("warnings", ())),
        commissioned=stored.get("commissioned"),
        unchecked=_as_doubts(stored.get("unchecked", ())),
    )
