"""The numeric arrays of `.npy` and `.npz` files. Only headers are parsed, so nothing is ever unpickled."""

import contextlib
import io
import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from jdcbct._util.errors import InputError
from jdcbct.io.damage import decoding
from jdcbct.io.readers.packed import MAX_DEFLATE_RATIO, packed_planes
from jdcbct.io.readers.stored_array import StoredArray, as_planes


@contextlib.contextmanager
def _member(path: Path, name: str) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def _array(path: Path, stream: Any, held: int, member: str | None = None) -> list[StoredArray]:
    """The array that starts a stream of `held` bytes, unless it is empty or not of real numbers."""
    head = io.BytesIO(stream.read(2**14))  # NumPy would read whatever length the header claims for itself
    read_header = npy.read_array_header_1_0 if npy.read_magic(head)[0] == 1 else npy.read_array_header_2_0
    shape, fortran, stored = read_header(head)
    if stored.kind not in "uif" or min(shape, default=1) < 1:
        return []
    shape = tuple(map(int, shape))
    if (needed := math.prod(shape) * stored.itemsize) != (held := held - head.tell()):
        raise InputError(
            f"{path} is truncated or damaged: it declares {needed} bytes of values but holds {held}; copy "
            "it again, or save it with one call of numpy.save"
        )
    unpacked = partial(_member, path, member) if member else None
    planes = packed_planes(path, head.tell(), as_planes(shape, fortran), stored, unpacked)
    name = member.removesuffix(".npy") if member else path.name
    return [StoredArray(path, name, shape, stored.newbyteorder("="), fortran, planes)]


def numpy_arrays(path: Path) -> list[StoredArray]:
    size, arrays = path.stat().st_size, []
    with decoding(path), path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        if start == npy.MAGIC_PREFIX:
            return _array(path, file, size)
        if not start.startswith(b"PK"):
            raise InputError(f"{path} is not a NumPy file; write it with numpy.save or numpy.savez")
        with zipfile.ZipFile(file) as archive:
            for entry in (entry for entry in archive.infolist() if entry.filename.endswith(".npy")):
                ratio = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MAX_DEFLATE_RATIO}.get(
                    entry.compress_type, 0
                )
                if entry.file_size > ratio * size:
                    raise InputError(f"{path} is damaged, or not packed by NumPy; write it with numpy.savez")
                with archive.open(entry) as stream:
                    arrays += _array(path, stream, entry.file_size, entry.filename)
    return arrays
