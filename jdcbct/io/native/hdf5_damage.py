"""Damage that HDF5 does not report.

HDF5 keeps text attributes in blocks called global heaps, which have no checksum. So the heaps are checked
here, and the attributes that record a result's status are sealed with a checksum of our own.
"""

import contextlib
import io
import struct
import zlib
from typing import Any

import h5py

from jdcbct.data.doubts import warn
from jdcbct.io.atomic import PathLike

_RECORDS = ("description", "estimates", "settings", "status", "warnings")
_SEAL = "records_crc32"
_HEAP_SIGNATURE = b"GCOL"
_HEADER_BYTES = 16  # of a heap, and of each entry in it
_ALIGNMENT_BYTES = 8


class _DamagedHeapError(Exception):
    pass


class _HeapCheckingFile(io.FileIO):
    """A file that walks each heap before HDF5 does. HDF5's own walk never ends if an entry is zeroed."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        header = bytes(memoryview(buffer)[:_HEADER_BYTES])
        if header.startswith(_HEAP_SIGNATURE):
            heap_bytes = int.from_bytes(header[8:], "little")
            self._walk_entries(start + _HEADER_BYTES, start + heap_bytes)
        return count

    def _walk_entries(self, position: int, end: int) -> None:
        while position + _HEADER_BYTES <= end:
            self.seek(position)
            header = self.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
            index, size = struct.unpack("<H6xQ", header)
            if index == 0:  # the free space, whose size includes its header
                step = size
            else:
                padding = -size % _ALIGNMENT_BYTES
                step = _HEADER_BYTES + size + padding
            position += step
            if step == 0 or position > end + _HEADER_BYTES:
                raise _DamagedHeapError


def _records_crc32(file: h5py.File) -> int:
    records = [file.attrs.get(name) for name in _RECORDS]
    return zlib.crc32(ascii(records).encode())


def seal_records(file: h5py.File) -> None:
    """Store a checksum of the status, settings and other records of a file that has any."""
    if any(name in file.attrs for name in _RECORDS):
        file.attrs[_SEAL] = _records_crc32(file)


def _read_attributes(_: str, part: h5py.HLObject) -> None:
    for name in part.attrs:
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py lacks, and that we do not need
            part.attrs[name]


def stored_format(path: PathLike) -> Any:
    """The `format` attribute of the HDF5 file at `path`, as stored. It is empty if none can be read."""
    try:
        with _HeapCheckingFile(path) as checking, h5py.File(checking, "r") as file:
            return file.attrs["format"]
    except Exception:  # on a damaged file h5py raises many types of error
        return ""


def check_structure(path: PathLike) -> None:
    """Raise an error if a header or a heap of the file is damaged, and warn if its seal is broken.

    This comes before any reading, since h5py would take a damaged dataset for an absent one.
    """
    try:
        with _HeapCheckingFile(path) as checking, h5py.File(checking, "r") as file:
            _read_attributes("/", file)
            if "format" in file.attrs:  # other software's files may hold very many objects
                file.visititems(_read_attributes)
            if _SEAL in file.attrs and file.attrs[_SEAL] != _records_crc32(file):
                message = f"the status or other records in {path} were edited or damaged; do not rely on them"
                warn("damage", message)
    except _DamagedHeapError:
        raise OSError("its text attributes are unreadable") from None
