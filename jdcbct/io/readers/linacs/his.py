"""The HIS images of Elekta's XVI, each of which is one 16-bit frame."""

import struct
from pathlib import Path

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.readers.linacs.frames import FrameFile, check_frame_size, damaged, one_image

FULL_SCALE = 65535
_MARK = 0x7000
_HEADER_BYTES = 68
_HEADER_START = struct.Struct("<3HI7HdH")
_PIXEL_TYPES = (0, 4)  # unset, and unsigned 16-bit


def open_his(path: Path) -> FrameFile:
    """Check the header of the HIS file at `path` against its size, without reading its pixels."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES or _HEADER_START.unpack_from(header)[:2] != (_MARK, _HEADER_BYTES):
        raise damaged(path, "it does not start with an HIS header")
    extra_bytes, left, top, right, bottom, count, _, _, pixel_type = _HEADER_START.unpack_from(header)[4:]
    rows = bottom - top + 1
    columns = right - left + 1
    check_frame_size(path, rows, columns)
    if count > 1 or pixel_type not in _PIXEL_TYPES:
        raise InputError(f"{path} is not one 16-bit frame, as XVI writes; save its frames as TIFF or .npy")
    pixels_start = _HEADER_BYTES + extra_bytes
    needed_bytes = pixels_start + 2 * rows * columns
    file_bytes = path.stat().st_size
    if file_bytes != needed_bytes:
        raise damaged(path, f"it has {file_bytes} bytes, and its header calls for {needed_bytes}")

    def read_image() -> np.ndarray:
        """The signal is 65536 − stored. A stored 0 is saturated, and a stored 65535 has no signal."""
        stored = np.fromfile(path, "<u2", offset=pixels_start).reshape(rows, columns)
        signal = -np.maximum(stored, np.uint16(1))  # unsigned negation wraps around at 65536
        return np.where(stored == FULL_SCALE, np.uint16(0), signal)

    return FrameFile(path, one_image(path, (rows, columns), "u2", read_image), {})
