"""The compression of XIM and HND images.

The first row and one more pixel are plain 32-bit numbers. Each later pixel is stored as

    difference = pixel − left − above + above_left,

in 1, 2 or 4 bytes. A table before the pixels gives each difference's width, as a code of two bits.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Int32, UInt8

from jdcbct.io.readers.linacs.frames import damaged

# For each value of a table's byte: its four codes, and their four widths in one word. 8 is an invalid width.
_CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
_PACKED_WIDTHS = np.uint8(1 << _CODES).view(np.uint32).ravel()
_WORD_BYTES = 4
# These lie far beyond any panel's counts. After a wrong byte, the running sums soon pass them.
_LEAST_VALUE = -(2**20)
_GREATEST_VALUE = 2**28


def difference_count(shape: tuple[int, int]) -> int:
    """How many pixels of an image of this shape are stored as differences."""
    rows, columns = shape
    return (rows - 1) * columns - 1


def _widths(table: bytes) -> UInt8[np.ndarray, " codes"]:
    return _PACKED_WIDTHS.take(np.frombuffer(table, np.uint8)).view(np.uint8)


def coded_bytes(table: bytes, shape: tuple[int, int], path: Path) -> tuple[int, int]:
    """How many bytes the pixels take, and how many more a writer may add for the table's spare codes.

    Args:
        table: The table of codes.
        shape: The image's rows and columns.
        path: The file, which a refusal names.
    """
    widths = _widths(table)
    count = difference_count(shape)
    if not 0 <= count <= len(widths) or widths[:count].max(initial=0) > _WORD_BYTES:
        raise damaged(path, "the table of its compression does not fit its pixels")
    plain_bytes = _WORD_BYTES * (shape[1] + 1)
    difference_bytes = int(widths[:count].sum(dtype=np.int64))
    spare_bytes = int(widths[count:].sum())
    return plain_bytes + difference_bytes, spare_bytes


def decoded(
    path: Path, table_start: int, pixels_start: int, shape: tuple[int, int]
) -> Int32[np.ndarray, "rows columns"]:
    """Read one compressed image.

    Args:
        path: The file.
        table_start: The byte at which its table of codes starts.
        pixels_start: The byte at which its pixels start.
        shape: The image's rows and columns.
    """
    content = path.read_bytes()
    rows, columns = shape
    table = content[table_start:pixels_start]
    needed_bytes, _ = coded_bytes(table, shape, path)
    if len(content) < pixels_start + needed_bytes:
        raise damaged(path, "it ends within its pixels")
    widths = _widths(table)[: difference_count(shape)]
    pixels = np.empty(rows * columns, np.int32)
    pixels[: columns + 1] = np.frombuffer(content, "<i4", columns + 1, pixels_start)

    # These overlapping words start at every byte. The one that ends with a difference holds it in its top
    # bytes, so a right shift gives the difference with its sign.
    last_plain_start = pixels_start + _WORD_BYTES * columns
    word_count = len(content) - last_plain_start - (_WORD_BYTES - 1)
    words = np.ndarray(word_count, "<i4", buffer=content, offset=last_plain_start, strides=(1,))
    ending_words = words.take(widths.cumsum(dtype=np.intp))
    np.right_shift(ending_words, 32 - 8 * widths, out=pixels[columns + 1 :])

    # Summed along the file, the differences give each pixel less the one above it.
    pixels[columns : columns + 1] -= pixels[:1]
    pixels[columns:].cumsum(out=pixels[columns:])
    image = pixels.reshape(shape)
    for row in range(1, rows):  # much faster than a running sum down the columns
        image[row] += image[row - 1]
    if image.min() < _LEAST_VALUE or image.max() > _GREATEST_VALUE:
        raise damaged(path, "its pixels unpack to values that no panel gives")
    return image
