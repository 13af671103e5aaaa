"""The real numeric arrays of a MATLAB `.mat` file. Those in a structure are named as `scan.views`.

Versions 5 to 7 are walked here: SciPy's reader loads a variable whole, and a damaged type code crashes it.
"""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.memory import require_memory
from jdcbct.io.damage import decoding
from jdcbct.io.native import hdf5
from jdcbct.io.readers.exchange import check_written
from jdcbct.io.readers.packed import MAX_DEFLATE_RATIO, Inflated, packed_planes
from jdcbct.io.readers.stored_array import StoredArray, as_planes

# In the order of their codes, which start at 6.
_CLASSES = ("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCTURE, _MATRIX, _COMPRESSED, _COMPLEX_OR_LOGICAL = 2, 14, 15, 0xA00
_MAX_DEPTH, _MAX_LABEL_BYTES = 4, 2**20


class _Elements:
    """A cursor over tagged elements, each a type, a length and that many bytes."""

    def __init__(
        self, path: Path, order: str, stream: Any, unpacked: Callable[[], Any] | None = None
    ) -> None:
        self.path, self.order, self.stream, self.unpacked, self.place = path, order, stream, unpacked, 0

    def _word(self) -> int:
        return struct.unpack(self.order + "I", self.stream.read(4))[0]

    def enter(self, end: int) -> tuple[int, int, int]:
        """The next element's type, start and length. The stream is left at that start."""
        self.stream.seek(self.place)
        size, kind = divmod(self._word(), 2**16)  # up to four bytes share a word with their type
        start, size = (self.place + 4, size) if size else (self.place + 8, self._word())
        if start + size > end:
            raise EOFError("a variable declares more than it holds")
        self.place = start + size + (0 if kind == _COMPRESSED else -(start + size - self.place) % 8)
        return kind, start, size

    def _label(self, end: int) -> bytes:
        return self.stream.read(min(self.enter(end)[2], _MAX_LABEL_BYTES))

    def _numbers(self, end: int) -> list[int]:
        return np.frombuffer(self._label(end), self.order + "u4").tolist()

    def arrays(self, end: int, name: str = "", depth: int = 0) -> Iterator[StoredArray]:
        """Those of the next variable or field."""
        kind, start, size = self.enter(end)
        after, end = self.place, start + size
        if kind == _COMPRESSED and not self.unpacked:
            with (unpacked := partial(Inflated, self.path, start))() as stream:
                yield from _Elements(self.path, self.order, stream, unpacked).arrays(size * MAX_DEFLATE_RATIO)
        elif kind != _MATRIX:
            raise ValueError("a variable has an unknown type")
        elif size:
            self.place = start
            flags = self._numbers(end)[0]
            if (code := flags & 0xFF) == _STRUCTURE or (6 <= code <= 15 and not flags & _COMPLEX_OR_LOGICAL):
                shape, own = tuple(self._numbers(end)[:64]), self._label(end).decode("latin-1")
                if name := name or own:  # MATLAB keeps its objects' data in a variable with no name
                    yield from self._contents(end, name, code, shape, depth)
        self.place = after

    def _contents(
        self, end: int, name: str, code: int, shape: tuple[int, ...], depth: int
    ) -> Iterator[StoredArray]:
        if code == _STRUCTURE and math.prod(shape) == 1 and depth < _MAX_DEPTH:
            width, names = self._numbers(end)[0], self._label(end).decode("latin-1")
            for at in range(0, len(names), width or 1):
                field = names[at : at + width].partition("\0")[0]
                yield from self.arrays(end, f"{name}.{field}", depth + 1)
        elif code != _STRUCTURE and all(shape):
            kind, start, size = self.enter(end)
            # MATLAB stores whole doubles in the smallest type that holds them.
            stored = np.dtype(self.order + _STORED.get(kind, "V1"))
            if stored.kind == "V" or size != math.prod(shape) * stored.itemsize:
                raise ValueError(f"the values of {name[:80]} do not fit its shape")
            planes = packed_planes(self.path, start, as_planes(shape, True), stored, self.unpacked)
            yield StoredArray(self.path, name, shape, np.dtype(_CLASSES[code - 6]), True, planes)


def _hdf5_planes(path: Path, name: str, indices: Sequence[int]) -> Iterator[np.ndarray]:
    """MATLAB's chunks span many planes, which are read together so that each is unpacked once."""
    with hdf5.opened(path) as file:
        check_written(data := hdf5.dataset(file, name), name)
        if data.ndim < 3:
            yield data[()]
            return
        depth, held = min((data.chunks or (1,))[0], len(data)), None
        require_memory(2 * depth * data.nbytes / len(data), f"reading {path}", "save one file for each view")
        for index in indices:
            if (first := index - index % depth) != held:
                held, block = first, data[first : first + depth]
            yield block[index - first]


def _is_real(data: h5py.Dataset) -> bool:
    """An empty array is stored as its shape."""
    return data.dtype.kind in "uif" and bool(data.size) and "MATLAB_empty" not in data.attrs


def _hdf5_arrays(path: Path, group: h5py.Group, prefix: str = "") -> Iterator[StoredArray]:
    for key, item in group.items():
        kind, name = item is not None and hdf5.text(item.attrs.get("MATLAB_class", "")), f"{prefix}{key}"
        if isinstance(item, h5py.Group) and kind == "struct" and prefix.count("/") < _MAX_DEPTH:
            yield from _hdf5_arrays(path, item, name + "/")
        elif isinstance(item, h5py.Dataset) and kind in _CLASSES and _is_real(item):
            planes = partial(_hdf5_planes, path, name)
            yield StoredArray(path, name.replace("/", "."), item.shape[::-1], np.dtype(kind), True, planes)


def matlab_arrays(path: Path) -> list[StoredArray]:
    with decoding(path), path.open("rb") as file:
        order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(mark := file.read(128)[124:])
        if order:
            elements, size, arrays = _Elements(path, order, file), path.stat().st_size, list[StoredArray]()
            elements.place = 128
            while elements.place < size:
                arrays += elements.arrays(size)
            return arrays
    if mark not in (b"\0\2IM", b"\2\0MI"):
        raise InputError(
            f"{path} is not a MATLAB file of version 5 to 7.3; in MATLAB or Octave, write it with save -v7"
        )
    with hdf5.opened(path) as file:
        return list(_hdf5_arrays(path, file))
