"""Images in a dataset of an HDF5 file, for all the formats that build on HDF5."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.native import hdf5
from jdcbct.io.readers.stack import Stack


def check_written(data: h5py.Dataset, name: str) -> None:
    """Refuse the dataset `data`, called `name`, if it lacks chunks. HDF5 would read them as zeros."""
    if not data.chunks or data.is_virtual:
        return
    declared_chunks = np.prod(np.ceil(np.divide(data.shape, data.chunks)))
    if data.id.get_num_chunks() < declared_chunks:
        raise InputError(
            f"{name} declares shape {data.shape} but part of it was never written; write it again"
        )


def hdf5_stack(file: h5py.File, name: str, path: Path, view_axis: int = 0) -> Stack:
    """Open the images in a dataset. One of two axes is one image.

    Args:
        file: The open file.
        name: The dataset's path in it.
        path: The file's path, by which it is opened again for reading.
        view_axis: The axis that counts the images.
    """
    data = hdf5.dataset(file, name)
    if data.ndim not in (2, 3):
        raise InputError(
            f"{name} must have the axes views, rows, columns, not shape {data.shape}; save it so"
        )
    is_stack = data.ndim == 3
    shape = list(data.shape)
    count = shape.pop(view_axis) if is_stack else 1
    dtype = data.dtype.newbyteorder("=")

    def selection(index: int) -> tuple[Any, ...]:
        if not is_stack:
            return ()
        return tuple(index if axis == view_axis else slice(None) for axis in range(3))

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with hdf5.opened(path) as reopened:
            images = reopened[name]
            for index in indices:
                yield images[selection(index)].astype(dtype)

    stack = Stack(count=count, shape=tuple(shape), dtype=dtype, read=read, files=(path,))
    check_written(data, name)
    return stack
