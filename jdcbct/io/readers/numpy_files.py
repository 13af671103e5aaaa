"""The numeric arrays of `.npy` and `.npz` files. Only headers are parsed, so nothing is ever unpickled."""

import contextlib
import functools
import io
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from jdcbct._util.errors import InputError
from jdcbct.io.damage import decoding
from jdcbct.io.readers.packed import MAX_DEFLATE_RATIO, packed_planes
from jdcbct.io.readers.stored_array import StoredArray, shape_in_file

_MOST_HEADER_BYTES = 2**14  # NumPy itself would read whatever length the header claims
# How far each method that NumPy uses can compress.
_MOST_COMPRESSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MAX_DEFLATE_RATIO}


@contextlib.contextmanager
def _open_member(path: Path, name: str) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def _array(path: Path, stream: Any, stream_bytes: int, member: str | None = None) -> list[StoredArray]:
    """The array in a file or in one member of an archive, unless it is empty or not of real numbers."""
    header = io.BytesIO(stream.read(_MOST_HEADER_BYTES))
    major_version, _ = npy.read_magic(header)
    read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
    shape, fortran_order, stored_type = read_header(header)
    if stored_type.kind not in "uif" or min(shape, default=1) < 1:
        return []
    shape = tuple(map(int, shape))
    start = header.tell()
    declared_bytes = math.prod(shape) * stored_type.itemsize
    if declared_bytes != stream_bytes - start:
        raise InputError(
            f"{path} is truncated or damaged: it declares {declared_bytes} bytes of values but holds "
            f"{stream_bytes - start}; copy it again, or save it with one call of numpy.save"
        )
    open_stream = None if member is None else functools.partial(_open_member, path, member)
    array = StoredArray(
        path=path,
        name=path.name if member is None else member.removesuffix(".npy"),
        shape=shape,
        dtype=stored_type.newbyteorder("="),
        fortran_order=fortran_order,
        planes=packed_planes(path, start, shape_in_file(shape, fortran_order), stored_type, open_stream),
    )
    return [array]


def _archived_arrays(path: Path, archive: zipfile.ZipFile) -> list[StoredArray]:
    file_bytes = path.stat().st_size
    arrays = []
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        if member.file_size > _MOST_COMPRESSION.get(member.compress_type, 0) * file_bytes:
            raise InputError(f"{path} is damaged, or not packed by NumPy; write it with numpy.savez")
        with archive.open(member) as stream:
            arrays += _array(path, stream, member.file_size, member.filename)
    return arrays


def numpy_arrays(path: Path) -> list[StoredArray]:
    """The arrays of real numbers in the `.npy` or `.npz` file at `path`."""
    with decoding(path), path.open("rb") as file:
        mark = file.read(len(npy.MAGIC_PREFIX))
        file.seek(0)
        if mark == npy.MAGIC_PREFIX:
            return _array(path, file, path.stat().st_size)
        if not mark.startswith(b"PK"):
            raise InputError(f"{path} is not a NumPy file; write it with numpy.save or numpy.savez")
        with zipfile.ZipFile(file) as archive:
            return _archived_arrays(path, archive)
