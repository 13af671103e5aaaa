"""Damage that HDF5 does not report. It keeps text attributes in heaps, which have no checksum."""

import contextlib
import io
import struct
import warnings
import zlib
from typing import Any

import h5py

from jdcbct._util.errors import DataWarning
from jdcbct.io.atomic import PathLike

_RECORDS = ("description", "estimates", "settings", "status", "warnings")
_SEAL = "records_crc32"
_HEADER_BYTES = 16  # of a heap, and of each entry in it


class _HoleInHeap(Exception):
    pass


class _HeapWatch(io.FileIO):
    """Walks each heap before HDF5 does, whose own walk never ends if an entry's header is zeroed."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if (head := bytes(memoryview(buffer)[:_HEADER_BYTES])).startswith(b"GCOL"):
            place, end = start + _HEADER_BYTES, start + int.from_bytes(head[8:], "little")
            while place + _HEADER_BYTES <= end:
                self.seek(place)
                index, size = struct.unpack("<H6xQ", self.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0"))
                place += _HEADER_BYTES + size + -size % 8 if index else size  # entry 0 is the free space
                if not (index or size) or place > end + _HEADER_BYTES:
                    raise _HoleInHeap
        return count


def _records_crc32(file: h5py.File) -> int:
    return zlib.crc32(ascii([file.attrs.get(name) for name in _RECORDS]).encode())


def seal_records(file: h5py.File) -> None:
    if any(name in file.attrs for name in _RECORDS):
        file.attrs[_SEAL] = _records_crc32(file)


def _read_attributes(_: str, part: h5py.HLObject) -> None:
    for name in part.attrs:
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py lacks, and that we do not need
            part.attrs[name]


def check_structure(path: PathLike) -> None:
    """Raise if a header or a heap is damaged. Later, h5py would take a damaged dataset for an absent one."""
    try:
        with _HeapWatch(path) as watched, h5py.File(watched, "r") as file:
            _read_attributes("/", file)
            if "format" in file.attrs:  # other software's files may hold very many objects
                file.visititems(_read_attributes)
            if _SEAL in file.attrs and file.attrs[_SEAL] != _records_crc32(file):
                message = f"the status or other records in {path} were edited or damaged; do not rely on them"
                warnings.warn(message, DataWarning, stacklevel=2)
    except _HoleInHeap:
        raise OSError("its text attributes are unreadable") from None
