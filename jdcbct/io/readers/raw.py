"""Files of bare pixels, whose shape and type the user gives."""

from pathlib import Path

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.readers.listing import suffix_of
from jdcbct.io.readers.numbering import has_counter_ending
from jdcbct.io.readers.packed import packed_planes
from jdcbct.io.readers.settings import Settings
from jdcbct.io.readers.stack import Stack

_RAW_FLAGS = "--raw-shape ROWS COLUMNS and --raw-type (and --byte-order big or --skip-bytes, if they apply)"
OTHER_ROUTES = f"save the images as TIFF or .npy, or, if their pixels are not compressed, give {_RAW_FLAGS}"
_RAW_SUFFIXES = (".raw", ".bin", ".img", ".dat")
_NOTE_SUFFIXES = (".txt", ".csv", ".toml", ".xml", ".json", ".yaml", ".yml", ".ini", ".log", ".md", ".pdf")


def may_be_raw(file: Path, settings: Settings) -> bool:
    """Whether the name suits a raw file. Once the user speaks of raw files, any ending but a note's does."""
    if settings.raw_shape is not None or settings.raw_type is not None:
        return suffix_of(file) not in _NOTE_SUFFIXES
    return suffix_of(file) in _RAW_SUFFIXES or has_counter_ending(file)


def open_raw(path: Path, settings: Settings) -> Stack:
    """Open the images in a file with no header, which must hold a whole number of them.

    Args:
        path: The file.
        settings: What the user gave: the images' shape and type, and any byte order or bytes to skip.
    """
    file_bytes = path.stat().st_size
    if settings.raw_shape is None or settings.raw_type is None:
        header = path.with_suffix(".mhd")
        other_remedy = f"name {header.name} in its place, or " if header.is_file() else ""
        raise InputError(
            f"{path} looks like {file_bytes} bytes of pixels with no header; {other_remedy}give {_RAW_FLAGS}"
        )
    rows, columns = settings.raw_shape
    dtype = np.dtype(settings.raw_type)
    skip_bytes = settings.skip_bytes or 0
    image_bytes = rows * columns * dtype.itemsize
    count, spare_bytes = divmod(max(file_bytes - skip_bytes, 0), image_bytes)
    if spare_bytes or not count:
        skipped = f", less {skip_bytes} to skip" if skip_bytes else ""
        other_remedy = f", or give --skip-bytes {skip_bytes + spare_bytes}" if count else ""
        raise InputError(
            f"{path} holds {file_bytes} bytes{skipped}, and an image takes {rows} × {columns} × "
            f"{dtype.itemsize} = {image_bytes}: that is {count} images and {spare_bytes} bytes over. "
            f"Check --raw-shape and --raw-type{other_remedy}, or copy the file again if it is truncated"
        )
    stored_type = dtype.newbyteorder(">" if settings.byte_order == "big" else "<")
    read = packed_planes(path, skip_bytes, (count, rows, columns), stored_type)
    return Stack(count=count, shape=(rows, columns), dtype=dtype, read=read, files=(path,))
