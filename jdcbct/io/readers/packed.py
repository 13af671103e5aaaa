"""Values that lie back to back in a file, plain or compressed, and are read one plane at a time."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.readers.stack import ReadImages

MAX_DEFLATE_RATIO = 1040  # deflate cannot compress more, so a header that implies more is wrong
_SKIP_BYTES = 2**20  # decompressed at a time, where they are only passed over
_COMPRESSED_BYTES = 2**18  # read from the file at a time
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32

OpenStream = Callable[[], Any]


class Inflated:
    """A zlib or gzip stream that starts somewhere in a file, as a file that can seek only forwards."""

    def __init__(self, path: Path, start: int) -> None:
        self._file = path.open("rb")
        self._file.seek(start)
        self._inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
        self._position = 0

    def __enter__(self) -> "Inflated":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def read(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the stream's end."""
        data = bytearray()
        while len(data) < count and not self._inflater.eof:
            compressed = self._inflater.unconsumed_tail or self._file.read(_COMPRESSED_BYTES)
            piece = self._inflater.decompress(compressed, count - len(data))
            if not compressed and not piece:
                raise EOFError("it ends before its checksum")
            data += piece
        self._position += len(data)
        return bytes(data)

    def seek(self, position: int) -> None:
        """Pass over the bytes before `position`."""
        while self._position < position:
            if not self.read(min(position - self._position, _SKIP_BYTES)):
                break


@contextlib.contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from None


def _read_to_checksum(stream: Any, must_end: bool) -> None:
    """A compressed stream's checksum comes after its last value, and is tested only when it is reached."""
    while stream.read(_SKIP_BYTES):
        if must_end:
            raise EOFError("its pixels exceed the declared size")


def packed_planes(
    path: Path,
    start: int,
    shape: tuple[int, ...],
    stored_type: np.dtype,
    open_stream: OpenStream | None = None,
    must_end: bool = False,
) -> ReadImages:
    """A function that reads an array's planes, at rising indices along its first axis.

    Args:
        path: The file.
        start: The byte at which the values start.
        shape: The array's shape, which the caller has checked against the file's size.
        stored_type: The values' type, with its byte order.
        open_stream: Opens the decompressed stream in which `start` counts, if that is not the file itself.
        must_end: Whether that stream must end with the values.
    """
    plane_bytes = math.prod(shape[1:]) * stored_type.itemsize
    native_type = stored_type.newbyteorder("=")

    def opened() -> Any:
        return path.open("rb") if open_stream is None else open_stream()

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with _refusing_damage(path), opened() as stream:
            for index in indices:
                stream.seek(start + index * plane_bytes)
                data = stream.read(plane_bytes)
                if len(data) < plane_bytes:
                    raise EOFError("its pixels do not fill the declared size")
                if open_stream is not None and index == shape[0] - 1:
                    _read_to_checksum(stream, must_end)
                yield np.frombuffer(data, stored_type).reshape(shape[1:]).astype(native_type)

    return read
