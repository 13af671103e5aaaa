"""Varian's XIM images.

pylinac reads no uncompressed one and takes a second a frame, and neither it nor RTK checks a file's sizes.
"""

import functools
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jdcbct.io.readers.linacs.differences import coded_bytes, decoded
from jdcbct.io.readers.linacs.frames import Frame, check_frame_size, damaged, one_image
from jdcbct.io.readers.source import Stack

_MOST_PROPERTIES = 10_000
_NUMBERS, _LISTS = {0: "<i", 1: "<d"}, (2, 4, 5)


class _Reader:
    """Reads nothing that the file does not hold."""

    def __init__(self, file: BinaryIO, path: Path):
        self.file, self.path, self.size = file, path, path.stat().st_size

    def skip(self, count: int, part: str) -> int:
        if not 0 <= count <= self.size - (start := self.file.tell()):
            raise damaged(self.path, f"it ends within its {part}")
        self.file.seek(count, 1)
        return start

    def take(self, count: int, part: str) -> bytes:
        self.file.seek(self.skip(count, part))
        return self.file.read(count)

    def number(self, part: str, layout: str = "<i") -> Any:
        return struct.unpack(layout, self.take(struct.calcsize(layout), part))[0]


def _plain(path: Path, start: int, shape: tuple[int, int], stored: str) -> np.ndarray:
    return np.fromfile(path, stored, shape[0] * shape[1], offset=start).reshape(shape).astype(np.int32)


def _image(reader: _Reader, shape: tuple[int, int], depth: int, compressed: int) -> Stack:
    path = reader.path
    check_frame_size(path, *shape)
    if compressed == 1:
        table_at = reader.file.tell() + 4
        needed, spare = coded_bytes(reader.take(reader.number("pixels"), "pixels"), shape, path)
        if not needed <= (count := reader.number("pixels")) <= needed + spare:
            raise damaged(path, f"its pixels take {count} bytes, where their table calls for {needed}")
        read = functools.partial(decoded, path, table_at, reader.skip(count, "pixels"), shape)
        reader.skip(4, "pixels")
        return one_image(path, shape, "i4", read)
    if compressed or depth not in (1, 2, 4) or reader.number("pixels") != depth * shape[0] * shape[1]:
        raise damaged(path, "its compression or its size is not one that XIM has")
    start, stored = reader.skip(depth * shape[0] * shape[1], "pixels"), "<i4" if depth == 4 else f"<u{depth}"
    return one_image(path, shape, "i4", functools.partial(_plain, path, start, shape, stored))


def _numeric_properties(reader: _Reader) -> dict[str, float]:
    """Text is passed over, so no name can come out of a file."""
    reader.skip(4 * reader.number("histogram"), "histogram")
    if not 0 <= (count := reader.number("properties")) <= _MOST_PROPERTIES:
        raise damaged(reader.path, f"it declares {count} properties")
    values = {}
    for _ in range(count):
        name = reader.take(reader.number("properties"), "properties").strip(b"\0").decode("latin-1")
        if (kind := reader.number("properties")) in _NUMBERS:
            values[name] = float(reader.number("properties", _NUMBERS[kind]))
        elif kind in _LISTS:
            reader.skip(reader.number("properties"), "properties")
        else:
            raise damaged(reader.path, f"a property is of type {kind}")
    return values


def open_xim(path: Path) -> Frame:
    with path.open("rb") as file:
        reader = _Reader(file, path)
        mark, _, columns, rows, _, depth, compressed = struct.unpack("<8s6i", reader.take(32, "header"))
        if not mark.startswith(b"VMS.XI"):
            raise damaged(path, "it does not start as an XIM image does")
        if rows == columns == 0:
            return Frame(path, None, {})
        return Frame(path, _image(reader, (rows, columns), depth, compressed), _numeric_properties(reader))
