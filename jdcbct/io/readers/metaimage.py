"""MetaImage (`.mha`, `.mhd`) projections, one view at a time.

SimpleITK would unpack a compressed stack whole, and allocates what a header declares before checking it.
"""

import dataclasses
import math
import os
import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.readers.packed import MAX_DEFLATE_RATIO, Inflated, packed_planes
from jdcbct.io.readers.source import Stack, joined
from jdcbct.io.text.decoding import decode, number, read_text
from jdcbct.io.text.keyvalue import Header, parse_header

_TYPES = {
    "MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2", "MET_INT": "i4",
    "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4", "MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4", "MET_DOUBLE": "f8",
}  # fmt: skip
_LIST = re.compile(r"(?im)^[ \t]*ElementDataFile[ \t]*=[ \t]*LIST(?:[ \t]+(\d)D?)?[ \t]*(?:#.*)?$")
_PATTERN = re.compile(r"([^%]*)(%\d{0,2}(?:\.\d)?[diu])([^%]*?)((?:\s+-?\d{1,9}){0,3})")


def _header(path: Path) -> tuple[Header, str, int]:
    """The header, its text, and where the pixels start if they follow it."""
    with path.open("rb") as file:
        start = file.read(2**20)
    local = re.search(rb"(?im)^[ \t]*ElementDataFile[ \t]*=[ \t]*LOCAL[ \t]*\r?\n", start)
    text = decode(start[: local.end()]) if local else read_text(path)
    return parse_header(text, path), text, local.end() if local else 0


def _listed(path: Path, name: str, text: str, count: int) -> list[str]:
    """The names of the files, if the header lists them or gives a pattern with a first, last and step."""
    names: Sequence[str | int]
    pattern: Any = _PATTERN.fullmatch(name[:1000])
    if listing := _LIST.search(text):
        if listing[1] == "1":
            raise InputError(f"{path} lists a file for each row; save the stack as one .mha or .npy")
        names = [line.strip() for line in text[listing.end() :].split("\n") if line.strip()]
        count = 1 if listing[1] == "3" else count
    elif pattern:
        given = [int(word) for word in pattern[4].split()]
        first = given[0] if given else 1
        last = given[1] if given[1:] else first + count - 1
        step = given[2] if given[2:] else max(1, (last - first) // count)  # as MetaIO has it
        names = range(first, last + 1, step) if step > 0 else []
    else:
        return [name]
    check_scan_size(count, 1, 1)
    message = f"{path} names {len(names)} files, and its DimSize needs {count}"
    if len(names) < count:
        raise InputError(f"{message}; correct DimSize or ElementDataFile")
    if len(names) > count:
        warnings.warn(f"{message}; the rest are not read", DataWarning, stacklevel=2)
    return [n if isinstance(n, str) else f"{pattern[1]}{pattern[2] % n}{pattern[3]}" for n in names[:count]]


def _data_files(header: Header, text: str, count: int) -> list[Path]:
    def found(name: str) -> Path | None:
        """MetaIO also looks for the name with the ending of a compressed file."""
        files = (header.path.parent / (name.replace("\\", "/") + ending) for ending in ("", ".gz", ".Z"))
        return next(filter(os.path.isfile, files), None)

    def existing(name: str) -> Path:
        if (data := found(name)) is None:
            raise InputError(
                f"cannot read {header.path.parent / name[:200]}, which {header.path} names: no such file"
            )
        return data

    name = header.file_name("ElementDataFile", lambda name: found(name) is not None)
    return list(map(existing, [name] if found(name) else _listed(header.path, name, text, count)))


def _numbers(header: Header, keys: tuple[str, ...], default: np.ndarray) -> np.ndarray:
    for key in keys:
        if key in header:
            if len(words := header.text(key).split()) != default.size:
                raise InputError(f"{key} in {header.path} needs {default.size} numbers, not {len(words)}")
            return np.reshape([number(word, f"{key} in {header.path}") for word in words], default.shape)
    return default


def _is_true(header: Header, key: str, default: str = "False") -> bool:
    return header.text(key, default)[0] in "TtYy1"


def _placement(header: Header, dimensions: int) -> np.ndarray | None:
    if "ElementSpacing" not in header and "ElementSize" not in header:
        return None
    try:
        spacing = _numbers(header, ("ElementSpacing", "ElementSize"), np.ones(dimensions))
        if not spacing[:2].all():
            raise InputError(f"{header.path} has a pixel spacing of zero")
    except InputError as error:  # --pixel-size can stand in
        warnings.warn(
            f"{error}, so its spacing, origin and direction are not used", DataWarning, stacklevel=2
        )
        return None
    origin = _numbers(header, ("Offset", "Origin", "Position"), np.zeros(dimensions))
    axes = _numbers(header, ("TransformMatrix", "Rotation", "Orientation"), np.eye(dimensions))
    return np.column_stack([axes[:2, :2].T * spacing[:2], origin[:2]])


def _pixels(
    header: Header, data: Path, start: int, shape: tuple[int, int, int], stored: np.dtype, whole: bool
) -> Stack:
    """The images in one data file. `whole` says that it is the only one."""
    with data.open("rb") as file:
        gzipped = data.suffix in (".gz", ".Z") and file.read(2) in (b"\x1f\x8b", b"\x78\x9c")
    compressed, skip = gzipped or _is_true(header, "CompressedData"), int(header.number("HeaderSize", 0))
    needed = math.prod(shape) * stored.itemsize
    start = max(start, data.stat().st_size - needed if skip < 0 and not compressed else skip)
    held = data.stat().st_size - start
    if compressed:
        needed = max(int(header.number("CompressedDataSize", 0)) * whole, needed // MAX_DEFLATE_RATIO)
    if held < needed:
        raise InputError(
            f"{data} is truncated: its header declares {needed} bytes of pixels but it holds {held}; "
            "copy it again"
        )
    if not compressed and held > needed + 2:
        raise InputError(
            f"{data} holds {held} bytes but {header.path} declares {needed}; check DimSize and ElementType"
        )
    unpacked = partial(Inflated, data, start) if compressed else None
    read = packed_planes(data, 0 if compressed else start, shape, stored, unpacked, alone=True)
    return Stack(shape[0], shape[1:], stored.newbyteorder("="), read, (data,))


def open_metaimage(path: Path) -> Stack:
    header, text, start = _header(path)
    dimensions, kind = header.count("NDims"), header.text("ElementType").upper()
    if dimensions not in (2, 3) or kind not in _TYPES or header.number("ElementNumberOfChannels", 1) != 1:
        raise InputError(
            f"{path} must be a grey image or stack, not {dimensions}-dimensional {kind}; save one channel "
            "with two or three axes, as .mha, .npy or TIFF"
        )
    if not _is_true(header, "BinaryData", "True"):
        raise InputError(f"{path} holds its pixels as text; save it as binary")
    sizes = _numbers(header, ("DimSize",), np.zeros(dimensions))
    if (sizes < 1).any() or (sizes % 1).any():
        raise InputError(f"{path} needs a DimSize of {dimensions} positive whole numbers")
    columns, rows, count = (*map(int, sizes), 1)[:3]
    big = _is_true(header, "BinaryDataByteOrderMSB") or _is_true(header, "ElementByteOrderMSB")
    stored = np.dtype(_TYPES[kind]).newbyteorder(">" if big else "<")
    files = [path] if start else _data_files(header, text, count)
    shape = count // len(files), rows, columns
    stack = joined([_pixels(header, data, start, shape, stored, len(files) == 1) for data in files])
    return dataclasses.replace(stack, files=(path, *files), placement=_placement(header, dimensions))
