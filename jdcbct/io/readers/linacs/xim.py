"""Varian's XIM images.

pylinac reads no uncompressed one and is slow, and neither it nor RTK checks a file's sizes.
"""

import functools
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jdcbct.io.readers.linacs.differences import coded_bytes, decoded
from jdcbct.io.readers.linacs.frames import FrameFile, check_frame_size, damaged, one_image
from jdcbct.io.readers.stack import Stack

# The mark, the version, columns, rows, bits in a pixel, bytes in a pixel, and the compression.
_HEADER = struct.Struct("<8s6i")
_UNCOMPRESSED = 0
_COMPRESSED = 1
_PIXEL_TYPES = {1: "<u1", 2: "<u2", 4: "<i4"}  # by their bytes
_INTEGER_BYTES = 4
# The type codes of properties: a number with its layout, or text or a list, which start with their length.
_NUMBER_LAYOUTS = {0: "<i", 1: "<d"}
_COUNTED_TYPES = (2, 4, 5)
_MOST_PROPERTIES = 10_000
_UNKNOWN_STORAGE = "its compression or its size is not one that XIM has"


class _BoundedFile:
    """Reads nothing that the file does not hold. `part` names what is being read, for the refusal."""

    def __init__(self, file: BinaryIO, path: Path):
        self.file = file
        self.path = path
        self.size = path.stat().st_size

    def skip(self, count: int, part: str) -> int:
        """Pass over `count` bytes, and return where they start."""
        start = self.file.tell()
        if not 0 <= count <= self.size - start:
            raise damaged(self.path, f"it ends within its {part}")
        self.file.seek(start + count)
        return start

    def take(self, count: int, part: str) -> bytes:
        start = self.skip(count, part)
        self.file.seek(start)
        return self.file.read(count)

    def number(self, part: str, layout: str = "<i") -> Any:
        return struct.unpack(layout, self.take(struct.calcsize(layout), part))[0]

    def take_counted(self, part: str) -> bytes:
        """Read a length, and then that many bytes."""
        return self.take(self.number(part), part)


def _compressed_image(stream: _BoundedFile, shape: tuple[int, int]) -> Stack:
    table_start = stream.file.tell() + _INTEGER_BYTES
    table = stream.take_counted("pixels")
    needed_bytes, spare_bytes = coded_bytes(table, shape, stream.path)
    declared_bytes = stream.number("pixels")
    if not needed_bytes <= declared_bytes <= needed_bytes + spare_bytes:
        raise damaged(
            stream.path, f"its pixels take {declared_bytes} bytes, where their table calls for {needed_bytes}"
        )
    pixels_start = stream.skip(declared_bytes, "pixels")
    stream.skip(_INTEGER_BYTES, "pixels")  # their size once decompressed
    read_image = functools.partial(decoded, stream.path, table_start, pixels_start, shape)
    return one_image(stream.path, shape, "i4", read_image)


def _uncompressed_image(stream: _BoundedFile, shape: tuple[int, int], pixel_bytes: int) -> Stack:
    path = stream.path
    pixel_count = shape[0] * shape[1]
    if pixel_bytes not in _PIXEL_TYPES or stream.number("pixels") != pixel_bytes * pixel_count:
        raise damaged(path, _UNKNOWN_STORAGE)
    start = stream.skip(pixel_bytes * pixel_count, "pixels")

    def read_image() -> np.ndarray:
        pixels = np.fromfile(path, _PIXEL_TYPES[pixel_bytes], pixel_count, offset=start)
        return pixels.reshape(shape).astype(np.int32)

    return one_image(path, shape, "i4", read_image)


def _numeric_properties(stream: _BoundedFile) -> dict[str, float]:
    """Text is passed over, so that no patient's name can come out of a file."""
    count = stream.number("properties")
    if not 0 <= count <= _MOST_PROPERTIES:
        raise damaged(stream.path, f"it declares {count} properties")
    properties = {}
    for _ in range(count):
        name = stream.take_counted("properties").strip(b"\0").decode("latin-1")
        type_code = stream.number("properties")
        if type_code in _NUMBER_LAYOUTS:
            properties[name] = float(stream.number("properties", _NUMBER_LAYOUTS[type_code]))
        elif type_code in _COUNTED_TYPES:
            stream.skip(stream.number("properties"), "properties")
        else:
            raise damaged(stream.path, f"a property is of type {type_code}")
    return properties


def open_xim(path: Path) -> FrameFile:
    """Read the numbers of the XIM file at `path` and check its sizes, without reading its pixels."""
    with path.open("rb") as file:
        stream = _BoundedFile(file, path)
        header = stream.take(_HEADER.size, "header")
        mark, _, columns, rows, _, pixel_bytes, compression = _HEADER.unpack(header)
        if not mark.startswith(b"VMS.XI"):
            raise damaged(path, "it does not start as an XIM image does")
        if rows == columns == 0:
            return FrameFile(path, None, {})
        check_frame_size(path, rows, columns)
        if compression == _COMPRESSED:
            image = _compressed_image(stream, (rows, columns))
        elif compression == _UNCOMPRESSED:
            image = _uncompressed_image(stream, (rows, columns), pixel_bytes)
        else:
            raise damaged(path, _UNKNOWN_STORAGE)
        histogram_bins = stream.number("histogram")
        stream.skip(_INTEGER_BYTES * histogram_bins, "histogram")
        return FrameFile(path, image, _numeric_properties(stream))
