"""The slices of one DICOM CT series, found among whatever else a clinic's folder holds."""

import collections
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pydicom
from pydicom import uid

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.damage import decoding
from jdcbct.io.dicom.frames import DicomFrame, frames_of

_CT_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
_MOST_FILES = 20_000  # more is an archive, which would take minutes to search
_MOST_LISTED_SERIES = 12
_PREAMBLE_BYTES = 132  # with the closing "DICM"
_FIRST_GROUPS = (b"\x02\0", b"\x08\0")  # an older file has no preamble, and starts with one of these

PixelStarts = dict[Path, int]
"""The byte at which each file's pixels start."""


def _files_in(folder: Path, with_subfolders: bool) -> Iterator[Path]:
    """The files in order of name, without hidden ones."""
    count = 0
    for parent, subfolders, names in os.walk(folder):
        subfolders[:] = sorted(name for name in subfolders if with_subfolders and not name.startswith("."))
        count += len(names)
        if count > _MOST_FILES:
            raise InputError(f"{folder} holds over {_MOST_FILES} files; name the folder of the CT itself")
        paths = [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
        yield from filter(Path.is_file, paths)


def _slices_in(path: Path, pixel_starts: PixelStarts) -> list[DicomFrame]:
    """The CT slices in a file, whose start is added to `pixel_starts`.

    There are none in a plan, a dose, a scout or a file that is not DICOM.
    """
    with decoding(path), path.open("rb") as file:
        first_bytes = file.read(_PREAMBLE_BYTES)
        has_preamble = first_bytes[128:] == b"DICM"
        if not has_preamble and not first_bytes.startswith(_FIRST_GROUPS):
            if path.suffix.lower() == ".dcm":
                raise ValueError("it does not start as DICOM does")
            if len(first_bytes) < _PREAMBLE_BYTES and not any(first_bytes):
                warn("ct", f"{path} is empty; if it was the CT's first or last slice, copy the series again")
            return []
        file.seek(0)
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        sop_class = header.file_meta.get("MediaStorageSOPClassUID")
        if not sop_class:
            sop_class = header.get("SOPClassUID")
        if has_preamble and not (sop_class and len(header)):
            raise ValueError("it ends in its header")
        if sop_class not in _CT_CLASSES or "LOCALIZER" in (header.get("ImageType") or ()):
            return []
        if "BitsAllocated" not in header:
            raise ValueError("it ends before its pixels")
        pixel_starts[path] = file.tell()
    return frames_of(header, path)


def lies_beside_slices(path: Path) -> bool:
    """Whether another file in the folder of `path` is a CT's. Empty and damaged files are passed over."""
    for other in _files_in(path.parent, with_subfolders=False):
        if other == path or other.stat().st_size < _PREAMBLE_BYTES:
            continue
        with contextlib.suppress(InputError):
            if _slices_in(other, {}):
                return True
    return False


def _count_images(slices: list[DicomFrame]) -> int:
    """A second copy of a file does not count."""
    return len(
        {
            (frame.get("SOPInstanceUID") or frame.path, frame.index, str(frame.get("ImagePositionPatient")))
            for frame in slices
        }
    )


def _series_in(folder: Path, pixel_starts: PixelStarts, with_subfolders: bool) -> list[list[DicomFrame]]:
    """The slices of each series that has two or more."""
    by_series: dict[Any, list[DicomFrame]] = collections.defaultdict(list)
    for path in _files_in(folder, with_subfolders):
        for frame in _slices_in(path, pixel_starts):
            by_series[frame.get("SeriesInstanceUID")].append(frame)
    return [slices for slices in by_series.values() if _count_images(slices) > 1]


def _candidates(path: Path, pixel_starts: PixelStarts) -> list[list[DicomFrame]]:
    """Each series that the path may stand for."""
    if path.is_dir() or path.name.upper() == "DICOMDIR":
        folder = path if path.is_dir() else path.parent
        at_top = _series_in(folder, pixel_starts, with_subfolders=False)
        if at_top:
            return at_top
        return _series_in(folder, pixel_starts, with_subfolders=True)
    slices = _slices_in(path, pixel_starts)
    if not slices:
        return []
    if len(slices) > 1:  # a multi-frame file holds its whole series
        return [slices]
    wanted = slices[0].get("SeriesInstanceUID")
    in_folder = _series_in(path.parent, pixel_starts, with_subfolders=False)
    return [series for series in in_folder if series[0].get("SeriesInstanceUID") == wanted]


def _describe(series: list[DicomFrame]) -> str:
    first = series[0]
    description = str(first.get("SeriesDescription") or "")
    return f"{str(first.path)!r} (series {first.get('SeriesNumber')}, {description!r}, {len(series)} slices)"


def find_series(path: Path) -> tuple[list[DicomFrame], PixelStarts]:
    """The slices of the one CT series at a path, in no order, and where their files' pixels start.

    Args:
        path: A folder, a DICOMDIR, or one file of the series.
    """
    pixel_starts: PixelStarts = {}
    candidates = _candidates(path, pixel_starts)
    if not candidates:
        raise InputError(
            f"found no CT of two or more slices in {path}; give a DICOM CT's folder or one of its slices, or "
            "an MHA, NRRD or NIfTI file"
        )
    if len(candidates) > 1:
        listed = "; ".join(map(_describe, candidates[:_MOST_LISTED_SERIES]))
        raise InputError(
            f"{path} holds {len(candidates)} CT series; name one file of the one to use: {listed}"
        )
    return candidates[0], pixel_starts
