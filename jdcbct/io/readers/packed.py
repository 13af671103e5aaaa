"""Values that lie back to back in a file, plain or deflated, read one plane at a time."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import InputError

MAX_DEFLATE_RATIO = 1040
_PIECE = 2**20


class Inflated:
    """A zlib or gzip stream from some place in a file, as a file that seeks only forwards."""

    def __init__(self, path: Path, start: int) -> None:
        self._file, self._inflater, self._place = path.open("rb"), zlib.decompressobj(zlib.MAX_WBITS | 32), 0
        self._file.seek(start)

    def __enter__(self) -> "Inflated":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def read(self, wanted: int) -> bytes:
        parts = bytearray()
        while len(parts) < wanted and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**18)
            parts += (part := self._inflater.decompress(packed, wanted - len(parts)))
            if not packed and not part:
                raise EOFError("it ends before its checksum")
        self._place += len(parts)
        return bytes(parts)

    def seek(self, place: int) -> None:
        while self._place < place and self.read(min(place - self._place, _PIECE)):
            pass


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from None


def packed_planes(
    path: Path,
    start: int,
    shape: tuple[int, ...],
    stored: np.dtype,
    unpacked: Callable[[], Any] | None = None,
    alone: bool = False,
) -> Callable[[Sequence[int]], Iterator[np.ndarray]]:
    """A reader of some rising indices along the first axis. The caller has checked `shape` against the file.

    `unpacked` opens the stream that `start` counts in, if that is not the file itself. With `alone`,
    nothing may follow the values in that stream.
    """
    size = math.prod(shape[1:]) * stored.itemsize

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with _reading(path), unpacked() if unpacked else path.open("rb") as stream:
            for index in indices:
                stream.seek(start + index * size)
                if len(data := stream.read(size)) < size:
                    raise EOFError("its pixels do not fill the declared size")
                # The checksum comes after the last pixel.
                while unpacked and index == shape[0] - 1 and stream.read(_PIECE):
                    if alone:
                        raise EOFError("its pixels exceed the declared size")
                yield np.frombuffer(data, stored).reshape(shape[1:]).astype(stored.newbyteorder("="))

    return read
