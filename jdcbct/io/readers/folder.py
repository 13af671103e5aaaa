"""Which files of a folder are the projections, in what order, and which are flats and darks."""

import collections
import glob
import itertools
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.readers.arrays import ARRAY_SUFFIXES, open_array
from jdcbct.io.readers.dicom_projections import is_dicom, open_dicom
from jdcbct.io.readers.exchange import open_flats
from jdcbct.io.readers.images import open_png, open_tiff
from jdcbct.io.readers.metaimage import open_metaimage
from jdcbct.io.readers.nxtomo import is_nxtomo, open_nxtomo_frames
from jdcbct.io.readers.raw import OTHER_ROUTES, has_counter_ending, may_be_raw, open_raw
from jdcbct.io.readers.source import Source, Stack, joined
from jdcbct.io.text.decoding import existing_file

_OPENERS = {
    ".tif": open_tiff, ".tiff": open_tiff, ".png": open_png, ".mha": open_metaimage, ".mhd": open_metaimage,
}  # fmt: skip
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
_FORMATS = "TIFF, PNG, MetaImage, DICOM, NumPy or MATLAB"
_NUMBER = re.compile(r"(-?)(\d+(?:[.,]\d+)?)")
_ROLES = {
    "dark": re.compile(r"dark|offset|^d[if]?(?![a-z])"),
    "flat": re.compile(r"flat|white|bright|gain|blank|^(air|open|io|ff)(?![a-z])"),
}


def listed(path: Path) -> list[Path]:
    """The files that a file name, a folder or a pattern with * stands for, less hidden ones."""
    if path.is_dir():
        found = list(path.iterdir())
    elif not path.exists() and re.search(r"[*?[]", str(path)):
        found = [Path(name) for name in glob.glob(str(path))]
    else:
        return [existing_file(path)]
    return sorted(file for file in found if not file.name.startswith(".") and not file.is_dir())


def _parts(file: Path) -> tuple[str, str]:
    """The name and its ending. A counter, as in raw.0007, belongs to the name."""
    return (file.name, "") if has_counter_ending(file) else (file.stem, file.suffix)


def _pattern(file: Path) -> str:
    stem, ending = _parts(file)
    return _NUMBER.sub("*", stem.lower()) + ending.lower().replace(".tiff", ".tif")


def _counters(files: Sequence[Path]) -> np.ndarray:
    """The numbers that differ between the names of one pattern, as [file, number]."""
    columns = []
    for found in zip(*(_NUMBER.findall(_parts(file)[0]) for file in files), strict=True):
        signed = not all(sign for sign, _ in found)  # a hyphen in every name is a separator
        columns.append([float((sign if signed else "") + digits.replace(",", ".")) for sign, digits in found])
    return np.array([column for column in columns if len(set(column)) > 1]).reshape(-1, len(files)).T


def in_natural_order(files: Sequence[Path]) -> tuple[list[Path], np.ndarray]:
    """Files of one pattern by rising number, and those numbers."""
    counters = _counters(files)
    order = sorted(range(len(files)), key=lambda i: tuple(counters[i]))
    for a, b in itertools.pairwise(order):
        if np.array_equal(counters[a], counters[b]):
            raise InputError(f"{files[a]} and {files[b]} carry the same number; move one away")
    return [files[i] for i in order], counters[order]


def check_no_gap(files: Sequence[Path], numbers: np.ndarray) -> None:
    steps = np.diff(numbers)
    if len(steps) < 2 or (usual := np.median(steps)) == 0:
        return
    # Whole degrees in names step unevenly, as 0, 1, 3, 4, 6: only a rare long step is a gap.
    long = np.flatnonzero(steps > 1.6 * usual)
    if 0 < len(long) <= max(1, len(steps) // 4):
        raise InputError(
            f"an image is missing between {files[long[0]]} and {files[long[0] + 1].name}; restore it, or "
            "give --allow-gaps with angles from the names or from a file"
        )


def open_files(files: Sequence[Path], settings: Mapping[str, Any] = {}, role: str = "views") -> Stack:
    check_scan_size(len(files), 1, 1)
    stacks, several = [], None
    for file in map(existing_file, files):
        if opener := _OPENERS.get(file.suffix.lower()):
            stacks.append(opener(file))
        elif file.suffix.lower() in ARRAY_SUFFIXES:
            stacks.append(open_array(file, settings, role))
        elif is_dicom(file):
            stacks.append(open_dicom(file))
        elif may_be_raw(file, settings):
            stacks.append(open_raw(file, settings))
            several = stacks[-1] if stacks[-1].count > 1 else several
        else:
            raise InputError(f"{file} is not a {_FORMATS} file, nor named as HDF5; {OTHER_ROUTES}")
    if several and len(files) > 1:  # too small a type or shape divides a file evenly too
        message = (
            f"{several.files[0]} is taken as {several.count} images; if it is one, check --raw-shape and "
            "--raw-type"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return joined(stacks)


def image_files(path: Path) -> list[Path]:
    files = listed(path)
    return files if path.is_file() else [f for f in files if f.suffix.lower() in _OPENERS]


def _pixel_files(path: Path, settings: Mapping[str, Any], known: Collection[Path] = ()) -> list[Path]:
    """The files of one kind. Arrays and raw files beside pictures are something else, unless the pictures
    are a preview or two beside a series.
    """
    taken = {file.resolve() for file in known}
    files = [f for f in listed(path) if f.resolve() not in taken and f.suffix.lower() not in HDF5_SUFFIXES]
    pictures = [f for f in files if f.suffix.lower() in _OPENERS]
    arrays = [f for f in files if f.suffix.lower() in ARRAY_SUFFIXES]
    raw = [
        f for f in files if f.suffix.lower() not in (*_OPENERS, *ARRAY_SUFFIXES) and may_be_raw(f, settings)
    ]
    if "raw_shape" not in settings and (pictures or arrays):
        raw = []
    series = max(arrays, raw, key=len)
    return series if not pictures or (len(pictures) < 3 and len(series) > 8) else pictures


def open_frames(path: Path, role: str, settings: Mapping[str, Any] = {}) -> Stack:
    """The flat or dark frames in a file, a folder or a pattern."""
    if path.suffix.lower() in HDF5_SUFFIXES:
        return open_nxtomo_frames(path, role, settings) if is_nxtomo(path) else open_flats(path, role)
    if not (files := image_files(path) or [*filter(is_dicom, listed(path))] or _pixel_files(path, settings)):
        raise InputError(f"{path} holds no images for the {role} field; {OTHER_ROUTES}")
    return open_files(files, settings, role)


def _is_aside(file: Path, view: Path) -> bool:
    """Whether a file is plainly no part of a series of arrays or raw files, whose endings say little."""
    return view.suffix.lower() not in _OPENERS and (
        _parts(file)[1].lower() != _parts(view)[1].lower() or bool(re.search("(?i)angle|theta", file.name))
    )


def read_images(path: Path, known: Collection[Path] = (), settings: Mapping[str, Any] = {}) -> Source:
    """A stack file, or a folder or pattern of numbered images. Files in `known` are flats or darks."""
    if path.is_file():
        return Source(open_files([path], settings))
    groups = collections.defaultdict(list)
    for file in _pixel_files(path, settings, known):
        groups[_pattern(file)].append(file)
    if not groups:
        raise InputError(
            f"{path} holds no {_FORMATS} images; name the top folder of a linac's export, or an HDF5 file "
            f"itself, or {OTHER_ROUTES}"
        )
    main = max(groups, key=lambda name: (len(groups[name]), not any(w.search(name) for w in _ROLES.values())))
    frames: dict[str, list[Path]] = {}
    for name, files in groups.items():
        if name == main:
            continue
        role = next((r for r, words in _ROLES.items() if words.search(name) and not words.search(main)), None)
        if role is None and len(files) == 1 < len(groups[main]) and _is_aside(files[0], groups[main][0]):
            continue
        if role is None:
            stem, ending = _parts(groups[main][0])
            raise InputError(
                f"{path} holds images named both {main} and {name}; move the strays away, or choose with a "
                f"quoted pattern such as '{groups[main][0].with_name(_NUMBER.sub('*', stem) + ending)}'"
            )
        frames[role] = frames.get(role, []) + files
        warnings.warn(f"the images named {name} are taken as {role} fields", DataWarning, stacklevel=2)
    files, counters = in_natural_order(groups[main])
    if counters.shape[1] and not settings.get("allow_gaps"):
        check_no_gap(files, counters[:, 0])
    images = open_files(files, settings)
    steps = np.diff(counters[:, -1:], axis=0)
    one_way = counters.size and images.count == len(files) and ((steps > 0).all() or (steps < 0).all())
    flat, dark = (open_files(frames[r], settings, r) if r in frames else None for r in ("flat", "dark"))
    return Source(images, flat=flat, dark=dark, name_numbers=counters[:, -1] if one_way else None)


def starts_a_name(folder: Path, prefix: str) -> bool:
    return folder.is_dir() and any(file.name.startswith(prefix) for file in folder.iterdir())


def numbered_images(
    folder: Path, prefix: str, counts: tuple[int, ...], shape: tuple[int, int], header: Path
) -> Stack:
    """The images that a vendor's header names by a prefix and a counter, checked against that header."""
    present = listed(folder) if folder.is_dir() else []

    def matching(start: str) -> list[tuple[int, Path]]:
        name = re.compile(start + r"(\d+)\.(?:tiff?|png)", re.IGNORECASE)
        return sorted((int(match[1]), file) for file in present if (match := name.fullmatch(file.name)))

    found = matching(re.escape(prefix))
    if not found and not prefix.isascii():  # the header's code page is unknown, so its letters may be misread
        found = matching(r".*[^\0-\x7f].*?" + re.escape(re.split(r"[^\0-\x7f].?(?=[\0-\x7f]*$)", prefix)[-1]))
    files = [file for _, file in found]
    if len(files) not in counts:
        raise InputError(
            f"{header} declares {counts[0]} images named {prefix}<number>.tif, but {folder} holds "
            f"{len(files)}; keep the header beside all its images"
        )
    if len(gaps := np.flatnonzero(np.diff([number for number, _ in found]) != 1)):
        raise InputError(f"an image is missing or repeated after {files[gaps[0]]}; restore the folder")
    images = open_files(files)
    if images.shape != shape:
        raise InputError(
            f"{header} declares images of {shape[0]} × {shape[1]} pixels but they are {images.shape[0]} × "
            f"{images.shape[1]}; if they were cropped or binned, convert them by a pattern without the header"
        )
    return images
