"""Writing our HDF5 files: every value is under a checksum, and a full disk is an error, not a crash."""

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

_MOST_VALUES_IN_A_CHUNK = 2**28  # a chunk must stay under 4 GiB


class _Sink(io.FileIO):
    """A file that keeps its first error to itself: HDF5 crashes as it closes a file whose write failed."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        all_bytes = memoryview(data).cast("B")
        unwritten = all_bytes
        try:
            while len(unwritten) and self.error is None:
                count = super().write(unwritten)
                unwritten = unwritten[count:]
        except OSError as error:
            self.error = error.with_traceback(None)  # the traceback would keep HDF5's buffer alive
        return len(all_bytes)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            if self.error is None:
                self.error = error
        return size or 0

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Wrap calls of HDF5, and raise the kept error after them.

        Ctrl-C is put off until then too, since HDF5 would take it for a failed write.
        """
        try:
            with uninterrupted():
                yield
        finally:
            if self.error is not None:
                raise self.error


def _with_checksums(options: dict[str, Any], shape: Any) -> dict[str, Any]:
    """The options of `create_dataset`, with those that protect an array of this shape.

    Fletcher-32 passes a chunk of zeros, and zeros in place of 0xFFFF. Deflate's own framing passes neither,
    and at level 0 it only copies.
    """
    is_stack = len(shape) == 3 and math.prod(shape[1:]) <= _MOST_VALUES_IN_A_CHUNK
    chunks = (1, *shape[1:]) if is_stack else True
    return {"compression": "gzip", "compression_opts": 0, **options, "fletcher32": True, "chunks": chunks}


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
        """As in h5py, with checksums. Assigning to `file[name]` comes here too."""
        if shape is None:
            shape = np.shape(data)
        with self._sink.writing():
            if not shape:
                return self._create_scalar(name, np.asarray(data, dtype))
            if math.prod(shape) > 0:
                options = _with_checksums(options, shape)
            return super().create_dataset(name, shape, dtype, data, **options)

    def _create_scalar(self, name: str | None, value: np.ndarray) -> h5py.Dataset:
        """A scalar cannot be chunked, so it is kept in its header, under the header's checksum."""
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_layout(h5py.h5d.COMPACT)
        data_type = h5py.h5t.py_create(value.dtype, logical=True)
        space = h5py.h5s.create(h5py.h5s.SCALAR)
        stored = h5py.Dataset(h5py.h5d.create(self.id, None, data_type, space, properties))
        stored[()] = value
        if name is not None:
            self[name] = stored
        return stored

    def store_view(self, stack: h5py.Dataset, index: int, view: Any) -> None:
        """Write `view` as `stack[index]`, for a dataset that is too large to hold in memory."""
        with self._sink.writing():
            stack[index] = view

    def close(self) -> None:
        with self._sink, self._sink.writing():
            super().close()


@contextlib.contextmanager
def created(path: PathLike, kind: str, version: int = 1) -> Iterator[Writer]:
    """Yield a new file, which appears at `path` only if the block succeeds.

    Args:
        path: The file to write or replace.
        kind: Its `format` attribute, such as "jdcbct-scan".
        version: The version of that format.
    """
    with atomic_output(path) as draft, contextlib.closing(Writer(draft)) as file:
        file.attrs.update(format=kind, version=version, jdcbct_version=__version__)
        yield file
        seal_records(file)
