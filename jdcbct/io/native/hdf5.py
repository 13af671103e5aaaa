"""Checked access to our HDF5 files: every fault becomes an `InputError` that names the dataset."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_TABLE_ROWS
from jdcbct.io.atomic import PathLike
from jdcbct.io.native.hdf5_damage import check_structure


def text(value: Any) -> str:
    """A string attribute, however its writer stored it: MATLAB and C use bytes or arrays of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


@contextlib.contextmanager
def opened(path: PathLike, kind: str | None = None, version: int = 1) -> Iterator[h5py.File]:
    """Open for reading; with `kind`, check that the file is of that format and no newer than `version`."""
    if not Path(path).is_file():
        hint = "it is a folder; see `jdcbct convert`" if Path(path).is_dir() else "no such file"
        raise InputError(f"cannot read {path}: {hint}")
    try:
        check_structure(path)
        with h5py.File(path, "r", rdcc_nbytes=64 * 2**20) as file:
            if kind is not None:
                _check_format(file, kind, version)
            yield file
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        if "memory allocation failed" in str(error):
            raise MemoryError from None
        # h5py raises many types on a damaged file; the same types from our own code are bugs.
        if not isinstance(error, OSError) and not any(
            "h5py" in frame.filename for frame in traceback.extract_tb(error.__traceback__)
        ):
            raise
        remedy = "delete it to start afresh" if kind == "jdcbct-checkpoint" else "copy it or make it again"
        raise InputError(f"{path} is truncated, damaged or not HDF5 ({error}); {remedy}") from None


def _check_format(file: h5py.File, kind: str, newest: int) -> None:
    found = text(file.attrs.get("format", ""))
    if found != kind:
        remedy = "; make one with `jdcbct convert`" if kind == "jdcbct-scan" else ""
        if (kind, found) == ("jdcbct-result", "jdcbct-scan"):
            remedy = "; run `jdcbct reconstruct` on this scan first"
        if found == "jdcbct-scanner":
            remedy = "; a scanner file belongs after --scanner"
        raise InputError(f"not a {kind} file: its `format` attribute is {found or 'missing'}{remedy}")
    try:
        version = float(text(file.attrs.get("version", "missing")))
    except ValueError:
        version = 0
    if not version >= 1:
        raise InputError("the `version` attribute is missing or not a positive number")
    if version > newest:
        raise InputError(
            f"format version {version:g} is newer than this jdcbct reads ({newest}); upgrade jdcbct"
        )


def dataset(file: h5py.Group, name: str) -> h5py.Dataset:
    """A numeric dataset, not yet read."""
    found = file.get(name)
    if not isinstance(found, h5py.Dataset):
        raise InputError(f"the dataset {name} is missing; docs/files.md lists what the file needs")
    if found.dtype.kind not in "buif" or not found.size:
        raise InputError(
            f"the dataset {name} must hold real numbers, but is {found.dtype} of shape {found.shape}"
        )
    unstored = not found.is_virtual and not found.external and found.id.get_storage_size() == 0
    if unstored and found.size > MAX_TABLE_ROWS:
        raise InputError(
            f"the dataset {name} declares shape {found.shape} but holds no data; write the file again"
        )
    return found


def numbers(file: h5py.Group, name: str, default: Any = ...) -> Any:
    """A small dataset as finite floats, without the axes of length one that MATLAB adds."""
    if name not in file and default is not ...:
        return default
    found = dataset(file, name)
    if found.size > 2 * MAX_TABLE_ROWS:
        raise InputError(
            f"the dataset {name} has {found.size} values, over the limit of {2 * MAX_TABLE_ROWS}"
        )
    values = np.squeeze(np.asarray(found[()], float))
    if not np.isfinite(values).all():
        raise InputError(f"the dataset {name} holds NaN or infinite values")
    return values


def scalar(file: h5py.Group, name: str, default: Any = ...) -> float:
    value = numbers(file, name, default)
    if np.ndim(value):
        raise InputError(f"the dataset {name} must be one number, not shape {np.shape(value)}")
    return float(value)
