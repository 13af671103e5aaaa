"""Files of bare pixels, whose shape and type the user gives."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.readers.packed import packed_planes
from jdcbct.io.readers.source import Stack

RAW_FLAGS = "--raw-shape ROWS COLUMNS and --raw-type (and --byte-order big or --skip-bytes, if they apply)"
OTHER_ROUTES = f"save the images as TIFF or .npy, or, if their pixels are not compressed, give {RAW_FLAGS}"
_USUAL = (".raw", ".bin", ".img", ".dat")
_NOTES = (".txt", ".csv", ".toml", ".xml", ".json", ".yaml", ".yml", ".ini", ".log", ".md", ".pdf")


def has_counter_ending(file: Path) -> bool:
    return file.suffix[1:].isdecimal()


def may_be_raw(file: Path, settings: Mapping[str, Any]) -> bool:
    """Once the user speaks of raw files, any ending will do but that of a note beside them."""
    if "raw_shape" in settings or "raw_type" in settings:
        return file.suffix.lower() not in _NOTES
    return file.suffix.lower() in _USUAL or has_counter_ending(file)


def open_raw(path: Path, settings: Mapping[str, Any]) -> Stack:
    size, skip = path.stat().st_size, settings.get("skip_bytes", 0)
    if "raw_shape" not in settings or "raw_type" not in settings:
        header = next((h for h in [path.with_suffix(".mhd")] if h.is_file()), None)
        raise InputError(
            f"{path} looks like {size} bytes of pixels with no header; "
            f"{f'name {header.name} in its place, or ' if header else ''}give {RAW_FLAGS}"
        )
    (rows, columns), dtype = settings["raw_shape"], np.dtype(settings["raw_type"])
    count, left = divmod(max(size - skip, 0), image := rows * columns * dtype.itemsize)
    if left or not count:
        raise InputError(
            f"{path} holds {size} bytes{f', less {skip} to skip' if skip else ''}, and an image takes "
            f"{rows} × {columns} × {dtype.itemsize} = {image}: that is {count} images and {left} bytes over. "
            f"Check --raw-shape and --raw-type{f', or give --skip-bytes {skip + left}' if count else ''}, "
            "or copy the file again if it is truncated"
        )
    stored = dtype.newbyteorder(">" if settings.get("byte_order") == "big" else "<")
    return Stack(
        count, (rows, columns), dtype, packed_planes(path, skip, (count, rows, columns), stored), (path,)
    )
