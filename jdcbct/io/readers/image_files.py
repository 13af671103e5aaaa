"""Files that hold only images, opened each by its own format. A format's module is imported when needed."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.data.doubts import warn
from jdcbct.io.readers.listing import (
    ARRAY_SUFFIXES,
    METAIMAGE_SUFFIXES,
    PNG_SUFFIXES,
    TIFF_SUFFIXES,
    is_dicom,
    suffix_of,
)
from jdcbct.io.readers.raw import OTHER_ROUTES, may_be_raw, open_raw
from jdcbct.io.readers.settings import NO_SETTINGS, Settings
from jdcbct.io.readers.stack import Stack, joined
from jdcbct.io.text.decoding import existing_file

FORMAT_NAMES = "TIFF, PNG, MetaImage, DICOM, NumPy or MATLAB"


class _ImageFormat(NamedTuple):
    """`recognises` takes a file and the settings. `open` takes the role of its images too."""

    recognises: Callable[[Path, Settings], bool]
    open: Callable[[Path, Settings, str], Stack]


def _ends_in(suffixes: tuple[str, ...]) -> Callable[[Path, Settings], bool]:
    return lambda file, settings: suffix_of(file) in suffixes


def _open_tiff(file: Path, settings: Settings, role: str) -> Stack:
    from jdcbct.io.readers.tiff import open_tiff

    return open_tiff(file)


def _open_png(file: Path, settings: Settings, role: str) -> Stack:
    from jdcbct.io.readers.png import open_png

    return open_png(file)


def _open_metaimage(file: Path, settings: Settings, role: str) -> Stack:
    from jdcbct.io.readers.metaimage import open_metaimage

    return open_metaimage(file)


def _open_array(file: Path, settings: Settings, role: str) -> Stack:
    from jdcbct.io.readers.arrays import open_array

    return open_array(file, settings, role)


def _open_dicom(file: Path, settings: Settings, role: str) -> Stack:
    from jdcbct.io.readers.dicom_projections import open_dicom

    return open_dicom(file)


_RAW = _ImageFormat(may_be_raw, lambda file, settings, role: open_raw(file, settings))
# The first that recognises a file opens it.
_IMAGE_FORMATS = (
    _ImageFormat(_ends_in(TIFF_SUFFIXES), _open_tiff),
    _ImageFormat(_ends_in(PNG_SUFFIXES), _open_png),
    _ImageFormat(_ends_in(METAIMAGE_SUFFIXES), _open_metaimage),
    _ImageFormat(_ends_in(ARRAY_SUFFIXES), _open_array),
    _ImageFormat(lambda file, settings: is_dicom(file), _open_dicom),
    _RAW,
)


def _format_of(file: Path, settings: Settings) -> _ImageFormat:
    for image_format in _IMAGE_FORMATS:
        if image_format.recognises(file, settings):
            return image_format
    raise InputError(f"{file} is not a {FORMAT_NAMES} file, nor named as HDF5; {OTHER_ROUTES}")


def open_files(files: Sequence[Path], settings: Settings = NO_SETTINGS, role: str = "views") -> Stack:
    """Open the images of several files as one stack.

    Args:
        files: The files, in order.
        settings: What the user gave, which raw files and arrays need.
        role: "views", "flat" or "dark". It chooses among the arrays of a file.
    """
    check_scan_size(len(files), 1, 1)
    stacks = []
    raw_stacks = []
    for file in map(existing_file, files):
        image_format = _format_of(file, settings)
        stack = image_format.open(file, settings, role)
        stacks.append(stack)
        if image_format is _RAW and stack.count > 1:
            raw_stacks.append(stack)
    if raw_stacks and len(files) > 1:  # too small a type or shape also divides a file evenly
        example = raw_stacks[-1]
        warn(
            "assumed",
            f"{example.files[0]} is taken as {example.count} images; if it is one, check --raw-shape and "
            "--raw-type",
        )
    return joined(stacks)
