"""The coding of XIM and HND: each pixel as its difference from a plane through three earlier neighbours.

The first row and one pixel more are plain. Each later difference takes 1, 2 or 4 bytes, as two bits of a
table say.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Int32, UInt8

from jdcbct.io.readers.linacs.frames import damaged

_CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
_WIDTHS = np.uint8(1 << _CODES).view(np.uint32).ravel()  # of a table byte's four differences; 8 is invalid
_LEAST, _MOST = -(2**20), 2**28  # far beyond any panel's counts; a wrong byte soon passes them


def _widths(table: bytes) -> UInt8[np.ndarray, " codes"]:
    return _WIDTHS.take(np.frombuffer(table, np.uint8)).view(np.uint8)


def coded_bytes(table: bytes, shape: tuple[int, int], path: Path) -> tuple[int, int]:
    """How many bytes the pixels take, and how many more a writer may add for the table's spare codes."""
    widths, count = _widths(table), (shape[0] - 1) * shape[1] - 1
    if not 0 <= count <= len(widths) or widths[:count].max(initial=0) > 4:
        raise damaged(path, "the table of its compression does not fit its pixels")
    return 4 * (shape[1] + 1) + int(widths[:count].sum(dtype=np.int64)), int(widths[count:].sum())


def decoded(
    path: Path, table_at: int, pixels_at: int, shape: tuple[int, int]
) -> Int32[np.ndarray, "rows columns"]:
    raw, (rows, columns) = path.read_bytes(), shape
    table = raw[table_at:pixels_at]
    if len(raw) < pixels_at + coded_bytes(table, shape, path)[0]:
        raise damaged(path, "it ends within its pixels")
    widths = _widths(table)[: (rows - 1) * columns - 1]
    # The four bytes that end with each difference hold it in their top, whence a shift extends its sign.
    words = np.ndarray(len(raw) - pixels_at - 4 * columns - 3, "<i4", raw, pixels_at + 4 * columns, (1,))
    pixels = np.empty(rows * columns, np.int32)
    pixels[: columns + 1] = np.frombuffer(raw, "<i4", columns + 1, pixels_at)
    np.right_shift(words.take(widths.cumsum(dtype=np.intp)), 32 - 8 * widths, out=pixels[columns + 1 :])
    # Summed along the file, the differences are each pixel less the one above it.
    pixels[columns : columns + 1] -= pixels[:1]
    pixels[columns:].cumsum(out=pixels[columns:])
    image = pixels.reshape(shape)
    for row in range(1, rows):  # much faster than a running sum down the columns
        image[row] += image[row - 1]
    if image.min() < _LEAST or image.max() > _MOST:
        raise damaged(path, "its pixels unpack to values that no panel gives")
    return image
