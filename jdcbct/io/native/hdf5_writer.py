"""Our own HDF5 files: every value is under a checksum, and a full disk is an error rather than a crash."""

import contextlib
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jdcbct._version import __version__
from jdcbct.io.atomic import PathLike, atomic_output, uninterrupted
from jdcbct.io.native.hdf5_damage import seal_records

_LARGEST_PLANE = 2**28  # values; a chunk must stay under 4 GiB


class _Sink(io.FileIO):
    """A file that keeps its first error to itself: HDF5 crashes as it closes a file whose write failed."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)  # which would hold HDF5's buffer
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Calls of HDF5, after which the error is raised. To HDF5, Ctrl-C would be a failed write too."""
        try:
            with uninterrupted():
                yield
        finally:
            if self.error is not None:
                raise self.error


class Writer(h5py.File):
    """A new file. Name each dataset by its full path from here: a subgroup's methods add no checksum."""

    def __init__(self, path: Path):
        self._sink = _Sink(path, "w+")
        with uninterrupted():
            # From the layout of 1.10 on, all metadata have checksums. With no cache, no write is put off.
            super().__init__(self._sink, "w", libver=("v110", "v110"), rdcc_nbytes=0)

    def create_dataset(
        self, name: str | None, shape: Any = None, dtype: Any = None, data: Any = None, **options: Any
    ) -> h5py.Dataset:
        shape = np.shape(data) if shape is None else shape
        with self._sink.writing():
            if not shape:
                return self._scalar(name, np.asarray(data, dtype))
            if math.prod(shape):
                by_plane = len(shape) == 3 and math.prod(shape[1:]) <= _LARGEST_PLANE
                # Fletcher-32 passes a chunk of zeros, and zeros in place of 0xFFFF. Deflate's frame passes
                # neither, and at level 0 it only copies.
                options = {"compression": "gzip", "compression_opts": 0} | options
                options |= {"fletcher32": True, "chunks": (1, *shape[1:]) if by_plane else True}
            return super().create_dataset(name, shape, dtype, data, **options)

    def _scalar(self, name: str | None, value: np.ndarray) -> h5py.Dataset:
        """It cannot be chunked, so it is kept in its header, under the header's checksum."""
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_layout(h5py.h5d.COMPACT)
        kind, space = h5py.h5t.py_create(value.dtype, logical=True), h5py.h5s.create(h5py.h5s.SCALAR)
        stored = h5py.Dataset(h5py.h5d.create(self.id, None, kind, space, layout))
        stored[()] = value
        if name is not None:
            self[name] = stored
        return stored

    def store_view(self, stack: h5py.Dataset, index: int, view: Any) -> None:
        """Write one plane of a dataset that is too large to hold."""
        with self._sink.writing():
            stack[index] = view

    def close(self) -> None:
        with self._sink, self._sink.writing():
            super().close()


@contextlib.contextmanager
def created(path: PathLike, kind: str, version: int = 1) -> Iterator[Writer]:
    with atomic_output(path) as draft, contextlib.closing(Writer(draft)) as file:
        file.attrs.update(format=kind, version=version, jdcbct_version=__version__)
        yield file
        seal_records(file)
