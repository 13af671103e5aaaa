"""The real numeric arrays of a MATLAB `.mat` file. Those in a structure are named as `scan.views`.

Versions 5 to 7 are parsed here, because SciPy's reader loads a variable whole and crashes on a damaged
type code. Version 7.3 is HDF5.
"""

import functools
import math
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.memory import require_memory
from jdcbct.io.damage import decoding
from jdcbct.io.native import hdf5
from jdcbct.io.readers.hdf5_images import check_written
from jdcbct.io.readers.packed import MAX_DEFLATE_RATIO, Inflated, OpenStream, packed_planes
from jdcbct.io.readers.stored_array import StoredArray, shape_in_file

_HEADER_BYTES = 128
# The header's last four bytes give the version and the byte order.
_VERSION_5_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_VERSION_7_3_MARKS = (b"\0\2IM", b"\2\0MI")

# The codes of an element's type.
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX = 14
_COMPRESSED = 15

# The codes of a matrix's class, and its flags.
_STRUCTURE = 2
_NUMERIC_CLASSES = {
    6: "double", 7: "single", 8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32",
    14: "int64", 15: "uint64",
}  # fmt: skip
_CLASS_MASK = 0xFF
_COMPLEX_OR_LOGICAL = 0xA00

# These bound what a damaged file can make us do.
_MOST_NESTING = 4
_MOST_AXES = 64
_MOST_LABEL_BYTES = 2**20


class _Element(NamedTuple):
    type_code: int
    start: int
    size: int


class _Cursor:
    """Walks a stream of elements, each of which is a type, a length and that many bytes.

    `position` is where the next element starts. `open_stream` opens the stream again if it is compressed.
    """

    def __init__(
        self, path: Path, byte_order: str, stream: Any, position: int, open_stream: OpenStream | None = None
    ) -> None:
        self.path = path
        self.byte_order = byte_order
        self.stream = stream
        self.position = position
        self.open_stream = open_stream

    def _word(self) -> int:
        return struct.unpack(self.byte_order + "I", self.stream.read(4))[0]

    def _enter(self, end: int) -> _Element:
        """The next element, which must finish by `end`. The stream is left at the start of its contents."""
        self.stream.seek(self.position)
        size, type_code = divmod(self._word(), 2**16)
        if size:  # up to four bytes of contents share one word with their type and size
            start = self.position + 4
        else:
            start = self.position + 8
            size = self._word()
        if start + size > end:
            raise EOFError("a variable declares more than it holds")
        padding = 0 if type_code == _COMPRESSED else (self.position - start - size) % 8
        self.position = start + size + padding
        return _Element(type_code, start, size)

    def _bytes(self, end: int) -> bytes:
        return self.stream.read(min(self._enter(end).size, _MOST_LABEL_BYTES))

    def _text(self, end: int) -> str:
        return self._bytes(end).decode("latin-1")

    def _numbers(self, end: int) -> list[int]:
        return np.frombuffer(self._bytes(end), self.byte_order + "u4").tolist()

    def arrays(self, end: int, field_name: str = "", nesting: int = 0) -> Iterator[StoredArray]:
        """The numeric arrays in the next variable, or in the next field of a structure."""
        element = self._enter(end)
        next_position = self.position
        if element.type_code == _COMPRESSED and self.open_stream is None:
            open_stream = functools.partial(Inflated, self.path, element.start)
            with open_stream() as stream:
                inner = _Cursor(self.path, self.byte_order, stream, 0, open_stream)
                yield from inner.arrays(element.size * MAX_DEFLATE_RATIO)
        elif element.type_code != _MATRIX:
            raise ValueError("a variable has an unknown type")
        elif element.size:
            self.position = element.start
            yield from self._matrix(element.start + element.size, field_name, nesting)
        self.position = next_position

    def _matrix(self, end: int, field_name: str, nesting: int) -> Iterator[StoredArray]:
        flags = self._numbers(end)[0]
        class_code = flags & _CLASS_MASK
        is_real = class_code in _NUMERIC_CLASSES and not flags & _COMPLEX_OR_LOGICAL
        if class_code != _STRUCTURE and not is_real:
            return
        shape = tuple(self._numbers(end)[:_MOST_AXES])
        variable_name = self._text(end)
        name = field_name or variable_name
        if not name:  # MATLAB keeps its objects' data in a variable with no name
            return
        if is_real and all(shape):
            yield self._numeric(end, name, class_code, shape)
        elif class_code == _STRUCTURE and math.prod(shape) == 1 and nesting < _MOST_NESTING:
            yield from self._fields(end, name, nesting)

    def _fields(self, end: int, name: str, nesting: int) -> Iterator[StoredArray]:
        name_length = self._numbers(end)[0]
        padded_names = self._text(end)
        for start in range(0, len(padded_names), name_length or 1):
            field = padded_names[start : start + name_length].partition("\0")[0]
            yield from self.arrays(end, f"{name}.{field}", nesting + 1)

    def _numeric(self, end: int, name: str, class_code: int, shape: tuple[int, ...]) -> StoredArray:
        element = self._enter(end)
        misfit = ValueError(f"the values of {name[:80]} do not fit its shape")
        if element.type_code not in _STORED_TYPES:
            raise misfit
        # MATLAB stores whole doubles in the smallest type that holds them, so this may not be their class.
        stored_type = np.dtype(self.byte_order + _STORED_TYPES[element.type_code])
        if element.size != math.prod(shape) * stored_type.itemsize:
            raise misfit
        sizes = shape_in_file(shape, fortran_order=True)
        return StoredArray(
            path=self.path,
            name=name,
            shape=shape,
            dtype=np.dtype(_NUMERIC_CLASSES[class_code]),
            fortran_order=True,
            planes=packed_planes(self.path, element.start, sizes, stored_type, self.open_stream),
        )


def _hdf5_planes(path: Path, name: str, indices: Sequence[int]) -> Iterator[np.ndarray]:
    """MATLAB's chunks span many planes, which are read together so that each chunk is decompressed once."""
    with hdf5.opened(path) as file:
        data = hdf5.dataset(file, name)
        check_written(data, name)
        if data.ndim < 3:
            yield data[()]
            return
        block_planes = min(data.chunks[0], len(data)) if data.chunks else 1
        block_bytes = block_planes * data.nbytes / len(data)
        require_memory(2 * block_bytes, f"reading {path}", "save one file for each view")
        block_start = None
        for index in indices:
            within_block = index % block_planes
            if index - within_block != block_start:
                block_start = index - within_block
                block = data[block_start : block_start + block_planes]
            yield block[within_block]


def _is_real(data: h5py.Dataset) -> bool:
    """An empty array is stored as its shape, and is marked."""
    return data.dtype.kind in "uif" and bool(data.size) and "MATLAB_empty" not in data.attrs


def _hdf5_arrays(path: Path, group: h5py.Group, prefix: str = "") -> Iterator[StoredArray]:
    for key, item in group.items():
        if item is None:  # a broken link
            continue
        matlab_class = hdf5.text(item.attrs.get("MATLAB_class", ""))
        name = f"{prefix}{key}"
        if isinstance(item, h5py.Group) and matlab_class == "struct" and prefix.count("/") < _MOST_NESTING:
            yield from _hdf5_arrays(path, item, name + "/")
        elif isinstance(item, h5py.Dataset) and matlab_class in _NUMERIC_CLASSES.values() and _is_real(item):
            yield StoredArray(
                path=path,
                name=name.replace("/", "."),
                shape=item.shape[::-1],
                dtype=np.dtype(matlab_class),
                fortran_order=True,
                planes=functools.partial(_hdf5_planes, path, name),
            )


def matlab_arrays(path: Path) -> list[StoredArray]:
    """The arrays of real numbers in the `.mat` file at `path`."""
    with decoding(path), path.open("rb") as file:
        mark = file.read(_HEADER_BYTES)[_HEADER_BYTES - 4 :]
        if mark in _VERSION_5_BYTE_ORDERS:
            file_bytes = path.stat().st_size
            cursor = _Cursor(path, _VERSION_5_BYTE_ORDERS[mark], file, _HEADER_BYTES)
            arrays: list[StoredArray] = []
            while cursor.position < file_bytes:
                arrays.extend(cursor.arrays(file_bytes))
            return arrays
    if mark not in _VERSION_7_3_MARKS:
        raise InputError(
            f"{path} is not a MATLAB file of version 5 to 7.3; in MATLAB or Octave, write it with save -v7"
        )
    with hdf5.opened(path) as file:
        return list(_hdf5_arrays(path, file))
