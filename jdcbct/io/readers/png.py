"""PNG files. Opening one checks its header against its size, and reads no pixels."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from jdcbct._util.errors import InputError
from jdcbct.io.damage import decoding
from jdcbct.io.readers.stack import Stack, grey_values

# The type of the pixels, by Pillow's name for a picture's mode.
_TYPES = {
    **dict.fromkeys(("I;16", "I;16B", "I"), "u2"),
    **dict.fromkeys(("L", "LA", "P", "RGB", "RGBA"), "u1"),
}
_BIT_DEPTH_BYTE = 24
_TAIL_BYTES = 1024  # the closing chunk, IEND, is looked for in these
_MOST_COMPRESSION = 1100  # a little more than deflate can reach


def _checked_bit_depth(path: Path, pixel_count: int) -> int:
    """The bits in one sample. A file that cannot hold all its pixels is refused."""
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        bits = file.read(_BIT_DEPTH_BYTE + 1)[-1]
        file.seek(max(0, file_bytes - _TAIL_BYTES))
        tail = file.read()
    if b"IEND" not in tail or pixel_count * bits > 8 * _MOST_COMPRESSION * file_bytes:
        raise InputError(f"{path} is truncated: it ends before its pixels do; copy it again")
    return bits


def open_png(path: Path) -> Stack:
    """Open the one image in the PNG file at `path`."""
    with decoding(path), Image.open(path, formats=["PNG"]) as image:
        mode = image.mode
        columns, rows = image.size
    bits = _checked_bit_depth(path, rows * columns)
    # Pillow reads a 16-bit picture with several channels as 8 bits.
    if mode not in _TYPES or (bits == 16 and _TYPES[mode] == "u1"):
        raise InputError(f"{path} is a {bits}-bit {mode} picture; save the projections as plain grey images")
    dtype = np.dtype(_TYPES[mode])

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(path), Image.open(path) as image:
            has_palette = mode == "P"
            picture = np.asarray(image.convert("RGBA") if has_palette else image)
            pixels = grey_values(picture, path).astype(dtype)
        for _ in indices:
            yield pixels

    return Stack(count=1, shape=(rows, columns), dtype=dtype, read=read, files=(path,))
