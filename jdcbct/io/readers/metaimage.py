"""MetaImage (`.mha`, `.mhd`) projections, read one view at a time.

SimpleITK would decompress a stack whole, and it allocates what a header declares before checking it.
"""

import dataclasses
import functools
import math
import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.data.doubts import warn
from jdcbct.io.readers.packed import MAX_DEFLATE_RATIO, Inflated, packed_planes
from jdcbct.io.readers.stack import Stack, joined
from jdcbct.io.text.decoding import decode, number, read_text
from jdcbct.io.text.keyvalue import Header, parse_header

_TYPES = {
    "MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2", "MET_INT": "i4",
    "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4", "MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4", "MET_DOUBLE": "f8",
}  # fmt: skip
# The three special forms of ElementDataFile: pixels after the header, a list of files, and a pattern.
_LOCAL = re.compile(rb"(?im)^[ \t]*ElementDataFile[ \t]*=[ \t]*LOCAL[ \t]*\r?\n")
_LIST = re.compile(r"(?im)^[ \t]*ElementDataFile[ \t]*=[ \t]*LIST(?:[ \t]+(?P<axes>\d)D?)?[ \t]*(?:#.*)?$")
_PATTERN = re.compile(
    r"(?P<before>[^%]*)(?P<format>%\d{0,2}(?:\.\d)?[diu])(?P<after>[^%]*?)(?P<range>(?:\s+-?\d{1,9}){0,3})"
)
_LONGEST_PATTERN = 1000  # bounds the time that matching can take
_MOST_HEADER_BYTES = 2**20
_COMPRESSED_SUFFIXES = (".gz", ".Z")
_GZIP_AND_ZLIB_MARKS = (b"\x1f\x8b", b"\x78\x9c")
_LINE_END_BYTES = 2  # some writers end the pixels with a line end


def _header_text(path: Path) -> tuple[str, int]:
    """The header, and the byte at which the pixels follow it. That is 0 if they are in other files."""
    with path.open("rb") as file:
        beginning = file.read(_MOST_HEADER_BYTES)
    local = _LOCAL.search(beginning)
    if local is None:
        return read_text(path), 0
    return decode(beginning[: local.end()]), local.end()


def _check_file_count(path: Path, named: int, needed: int) -> None:
    check_scan_size(needed, 1, 1)
    message = f"{path} names {named} files, and its DimSize needs {needed}"
    if named < needed:
        raise InputError(f"{message}; correct DimSize or ElementDataFile")
    if named > needed:
        warn("ignored", f"{message}; the rest are not read")


def _names_in_list(path: Path, listing: re.Match[str], count: int) -> list[str]:
    """The names on the lines after LIST. Each file holds an image, or with LIST 3D the whole stack."""
    if listing["axes"] == "1":
        raise InputError(f"{path} lists a file for each row; save the stack as one .mha or .npy")
    lines = listing.string[listing.end() :].split("\n")
    names = [line.strip() for line in lines if line.strip()]
    needed = 1 if listing["axes"] == "3" else count
    _check_file_count(path, len(names), needed)
    return names[:needed]


def _names_by_pattern(path: Path, pattern: re.Match[str], count: int) -> list[str]:
    """The names from a pattern, which may be followed by its first number, last number and step."""
    given = [int(word) for word in pattern["range"].split()]
    first = given[0] if len(given) > 0 else 1
    last = given[1] if len(given) > 1 else first + count - 1
    step = given[2] if len(given) > 2 else max(1, (last - first) // count)  # as MetaIO has it
    counters = range(first, last + 1, step) if step > 0 else range(0)
    _check_file_count(path, len(counters), count)
    return [
        pattern["before"] + pattern["format"] % counter + pattern["after"] for counter in counters[:count]
    ]


def _find_data_file(header: Header, name: str) -> Path | None:
    """Like MetaIO, this also looks for the name with the ending of a compressed file."""
    for ending in ("", *_COMPRESSED_SUFFIXES):
        file = header.path.parent / (name.replace("\\", "/") + ending)
        if os.path.isfile(file):  # unlike Path.is_file, this does not raise for a name that is too long
            return file
    return None


def _data_names(header: Header, text: str, count: int) -> list[str]:
    def exists(name: str) -> bool:
        return _find_data_file(header, name) is not None

    name = header.file_name("ElementDataFile", exists)
    if exists(name):
        return [name]
    listing = _LIST.search(text)
    if listing:
        return _names_in_list(header.path, listing, count)
    pattern = _PATTERN.fullmatch(name[:_LONGEST_PATTERN])
    if pattern:
        return _names_by_pattern(header.path, pattern, count)
    return [name]


def _data_files(header: Header, text: str, count: int) -> list[Path]:
    files = []
    for name in _data_names(header, text, count):
        file = _find_data_file(header, name)
        if file is None:
            raise InputError(
                f"cannot read {header.path.parent / name[:200]}, which {header.path} names: no such file"
            )
        files.append(file)
    return files


def _numbers(header: Header, keys: tuple[str, ...], default: np.ndarray) -> np.ndarray:
    """The numbers under the first of these keys that is there, in the shape of `default`."""
    key = next((key for key in keys if key in header), None)
    if key is None:
        return default
    words = header.text(key).split()
    if len(words) != default.size:
        raise InputError(f"{key} in {header.path} needs {default.size} numbers, not {len(words)}")
    return np.reshape([number(word, f"{key} in {header.path}") for word in words], default.shape)


def _is_true(header: Header, key: str, default: str = "False") -> bool:
    return header.text(key, default)[0] in "TtYy1"


def _placement(header: Header, dimensions: int) -> Float[np.ndarray, "2 3"] | None:
    """The matrix from (column, row, 1) to mm on the panel, if the header gives a spacing."""
    if "ElementSpacing" not in header and "ElementSize" not in header:
        return None
    try:
        spacing_mm = _numbers(header, ("ElementSpacing", "ElementSize"), np.ones(dimensions))
        if not spacing_mm[:2].all():
            raise InputError(f"{header.path} has a pixel spacing of zero")
    except InputError as error:  # --pixel-size can stand in
        warn("ignored", f"{error}, so its spacing, origin and direction are not used")
        return None
    origin_mm = _numbers(header, ("Offset", "Origin", "Position"), np.zeros(dimensions))
    directions = _numbers(header, ("TransformMatrix", "Rotation", "Orientation"), np.eye(dimensions))
    steps_mm = directions[:2, :2].T * spacing_mm[:2]
    return np.column_stack([steps_mm, origin_mm[:2]])


def _is_compressed(header: Header, data_file: Path) -> bool:
    with data_file.open("rb") as file:
        mark = file.read(2)
    if data_file.suffix in _COMPRESSED_SUFFIXES and mark in _GZIP_AND_ZLIB_MARKS:
        return True
    return _is_true(header, "CompressedData")


def _open_data_file(
    header: Header,
    data_file: Path,
    start: int,
    shape: tuple[int, int, int],
    stored_type: np.dtype,
    is_only_file: bool,
) -> Stack:
    """The images in one data file, whose pixels start at the byte `start` or later."""
    is_compressed = _is_compressed(header, data_file)
    file_bytes = data_file.stat().st_size
    needed_bytes = math.prod(shape) * stored_type.itemsize
    skip_bytes = int(header.number("HeaderSize", 0))
    if skip_bytes < 0 and not is_compressed:  # this says that the pixels end the file
        skip_bytes = file_bytes - needed_bytes
    start = max(start, skip_bytes)
    present_bytes = file_bytes - start
    if is_compressed:
        declared_bytes = int(header.number("CompressedDataSize", 0))
        needed_bytes = max(declared_bytes if is_only_file else 0, needed_bytes // MAX_DEFLATE_RATIO)
    if present_bytes < needed_bytes:
        raise InputError(
            f"{data_file} is truncated: its header declares {needed_bytes} bytes of pixels but it holds "
            f"{present_bytes}; copy it again"
        )
    if is_compressed:
        open_stream = functools.partial(Inflated, data_file, start)
        read = packed_planes(data_file, 0, shape, stored_type, open_stream, must_end=True)
    elif present_bytes > needed_bytes + _LINE_END_BYTES:
        raise InputError(
            f"{data_file} holds {present_bytes} bytes but {header.path} declares {needed_bytes}; check "
            "DimSize and ElementType"
        )
    else:
        read = packed_planes(data_file, start, shape, stored_type)
    dtype = stored_type.newbyteorder("=")
    return Stack(count=shape[0], shape=shape[1:], dtype=dtype, read=read, files=(data_file,))


def open_metaimage(path: Path) -> Stack:
    """Open the images of the MetaImage whose header is at `path`."""
    text, local_start = _header_text(path)
    header = parse_header(text, path)
    dimensions = header.count("NDims")
    type_name = header.text("ElementType").upper()
    is_supported = dimensions in (2, 3) and type_name in _TYPES
    if not is_supported or header.number("ElementNumberOfChannels", 1) != 1:
        raise InputError(
            f"{path} must be a grey image or stack, not {dimensions}-dimensional {type_name}; save one "
            "channel with two or three axes, as .mha, .npy or TIFF"
        )
    if not _is_true(header, "BinaryData", "True"):
        raise InputError(f"{path} holds its pixels as text; save it as binary")
    sizes = _numbers(header, ("DimSize",), np.zeros(dimensions))
    if (sizes < 1).any() or (sizes % 1).any():
        raise InputError(f"{path} needs a DimSize of {dimensions} positive whole numbers")
    count = int(sizes[2]) if dimensions == 3 else 1
    is_big_endian = _is_true(header, "BinaryDataByteOrderMSB") or _is_true(header, "ElementByteOrderMSB")
    stored_type = np.dtype(_TYPES[type_name]).newbyteorder(">" if is_big_endian else "<")

    files = [path] if local_start else _data_files(header, text, count)
    shape_per_file = (count // len(files), int(sizes[1]), int(sizes[0]))
    stacks = [
        _open_data_file(header, file, local_start, shape_per_file, stored_type, is_only_file=len(files) == 1)
        for file in files
    ]
    return dataclasses.replace(joined(stacks), files=(path, *files), placement=_placement(header, dimensions))
