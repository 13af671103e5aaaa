"""Data Exchange HDF5 from other software, and our own scan files as a source to convert again."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam
from jdcbct.io.native.panel_group import load_panel
from jdcbct.io.native.scan_file import load_coherent_scatter, load_date, load_flats
from jdcbct.io.native.scan_names import check_names
from jdcbct.io.readers.settings import header_values
from jdcbct.io.readers.source import Source, Stack

_FRAMES = {"flat": "exchange/data_white", "dark": "exchange/data_dark"}
_GEOMETRY = (
    "source_to_axis_mm", "source_to_detector_mm", "pixel_size_mm", "detector_offset_mm", "source_offset_mm",
    "field_mm", "user_frame",
)  # fmt: skip


def check_written(data: h5py.Dataset, name: str) -> None:
    if data.chunks and not data.is_virtual:
        declared = np.prod(np.ceil(np.divide(data.shape, data.chunks)))
        if data.id.get_num_chunks() < declared:
            raise InputError(
                f"{name} declares shape {data.shape} but part of it was never written; write it again"
            )


def _stack(file: h5py.File, name: str, path: Path) -> Stack:
    data = hdf5.dataset(file, name)
    axes = hdf5.text(data.attrs.get("axes", "theta:y:x")).lower().replace(" ", "").split(":")
    if data.ndim == 3 and (len(axes) != 3 or [a for a in axes if a in ("x", "y")] != ["y", "x"]):
        raise InputError(
            f"{name} has the axes {':'.join(axes)}; theta:y:x and y:theta:x are read, and any order from a "
            ".npy file with --array-order"
        )
    return hdf5_stack(file, name, path, next((i for i, a in enumerate(axes) if a not in ("x", "y")), 0))


def hdf5_stack(file: h5py.File, name: str, path: Path, view_axis: int = 0) -> Stack:
    data = hdf5.dataset(file, name)
    if data.ndim not in (2, 3):
        raise InputError(
            f"{name} must have the axes views, rows, columns, not shape {data.shape}; save it so"
        )
    along = view_axis if data.ndim == 3 else None
    shape = tuple(n for i, n in enumerate(data.shape) if i != along)
    dtype = data.dtype.newbyteorder("=")

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with hdf5.opened(path) as again:
            images = again[name]
            for index in indices:
                yield images[() if along is None else (*[slice(None)] * along, index)].astype(dtype)

    stack = Stack(1 if along is None else data.shape[along], shape, dtype, read, (path,))
    check_written(data, name)
    return stack


def _check_layout(file: h5py.File) -> None:
    if "exchange" not in file:
        raise InputError(
            "it has neither Data Exchange's exchange/data nor NXtomo's image_key; store the images as "
            "exchange/data, or save them as .npy or TIFF"
        )


def open_flats(path: Path, role: str) -> Stack:
    """The flat or dark frames of a Data Exchange file; its projections if it has none."""
    with hdf5.opened(path) as file:
        _check_layout(file)
        return _stack(file, _FRAMES[role] if _FRAMES[role] in file else "exchange/data", path)


def read_exchange(path: Path, settings: Mapping[str, Any] = {}) -> Source:
    with hdf5.opened(path) as file:
        ours = "format" in file.attrs and hdf5.text(file.attrs["format"]).startswith("jdcbct")
    with hdf5.opened(path, "jdcbct-scan" if ours else None) as file:
        if not ours:
            _check_layout(file)
        places = {name: f"geometry/{name}" for name in _GEOMETRY} | {"theta": "exchange/theta"}
        readers: dict[str, Any] = {
            key: partial(hdf5.numbers, file, name, None) for key, name in places.items()
        }
        if "panel/saturation" in file:
            readers["saturation"] = partial(hdf5.scalar, file, "panel/saturation")
        stated = header_values(readers, settings)
        if ours:
            check_names(file)
            stated |= {"axis": "as-stored", "values": "intensities"}
        if "theta" in stated:
            stated["theta"] = np.atleast_1d(stated["theta"])
            if (unit := hdf5.text(file["exchange/theta"].attrs.get("units", ""))) or ours:
                stated["theta_unit"] = unit
        flat, dark = (_stack(file, name, path) if name in file else None for name in _FRAMES.values())
        source = Source(_stack(file, "exchange/data", path), stated, flat, dark, panel=load_panel(file))
        return dataclasses.replace(
            source,
            beam=load_beam(file) if "beam/energy_kev" in file else None,
            tube_output=hdf5.numbers(file, "beam/tube_output", None),
            flats_by_angle=load_flats(file, source.images.shape)[2] if ours and flat else None,
            coherent_scatter=load_coherent_scatter(file),
            date=load_date(file, settings) if ours else "",
        )
