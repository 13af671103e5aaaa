"""Choose the reader for what the user named."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jdcbct._util.errors import InputError
from jdcbct.io.readers.arrays import ARRAY_SUFFIXES, read_arrays
from jdcbct.io.readers.dicom_projections import is_dicom, read_dicom_projections
from jdcbct.io.readers.exchange import read_exchange
from jdcbct.io.readers.folder import HDF5_SUFFIXES, image_files, listed, open_frames, read_images
from jdcbct.io.readers.linacs import find_export
from jdcbct.io.readers.nikon import read_nikon
from jdcbct.io.readers.nxtomo import is_nxtomo, read_nxtomo
from jdcbct.io.readers.rtk import placed_by_rtk
from jdcbct.io.readers.skyscan import read_skyscan
from jdcbct.io.readers.source import Source
from jdcbct.io.readers.view_geometry import TEXT_SUFFIXES, placed_by_file
from jdcbct.io.text.decoding import decode, existing_file

_VENDORS = {".xtekct": read_nikon, ".log": read_skyscan}


def _is_vendor_header(file: Path) -> bool:
    if file.suffix.lower() != ".log":
        return file.suffix.lower() == ".xtekct"
    with file.open("rb") as log:
        return "[acquisition]" in decode(log.read(8192)).lower() and not file.stem.lower().endswith("_rec")


def _projections(
    path: Path, geometry: Path | None, frames: list[Path], settings: Mapping[str, Any]
) -> Source:
    allow_gaps = settings.get("allow_gaps", False)
    if geometry is not None and geometry.suffix.lower() in _VENDORS:
        if not path.is_dir():
            raise InputError(f"with {geometry}, the projections must be a folder, which {path} is not")
        return _VENDORS[geometry.suffix.lower()](geometry, settings, path)
    if path.is_dir() and geometry is None and (headers := list(filter(_is_vendor_header, listed(path)))):
        if len(headers) > 1:
            names = ", ".join(header.name for header in headers[:5])
            raise InputError(f"{path} holds several headers ({names}); name one in place of the folder")
        path = headers[0]
    if path.suffix.lower() in _VENDORS and not path.is_dir():
        return _VENDORS[path.suffix.lower()](path, settings)
    if path.suffix.lower() in HDF5_SUFFIXES and not path.is_dir():
        return (read_nxtomo if is_nxtomo(path) else read_exchange)(path, settings)
    if path.suffix.lower() in ARRAY_SUFFIXES and path.is_file():
        return read_arrays(path, settings, geometry is not None)
    if path.is_file() or not image_files(path):
        taken = {file.resolve() for file in frames}
        if dicom := [file for file in listed(path) if is_dicom(file) and file.resolve() not in taken]:
            return read_dicom_projections(dicom, allow_gaps, settings, geometry is not None)
    return read_images(path, frames, settings)


def _linac(read: Callable[..., Source], geometry: Path | None, settings: Mapping[str, Any]) -> Source:
    if geometry is not None:
        raise InputError(
            "a linac's export states its own geometry, and RTK's reading of it mirrors the patient; leave "
            "out --geometry, and correct a value with its flag, such as --detector-offset"
        )
    return read(settings)


def open_source(path: Path, geometry: Path | None, settings: Mapping[str, Any]) -> Source:
    """Read headers only. `geometry` is RTK's XML, a file of matrices or vectors, or a vendor's header."""
    ending = "" if geometry is None else existing_file(geometry).suffix.lower()
    if geometry is not None and ending not in (".xml", *_VENDORS, *TEXT_SUFFIXES, *ARRAY_SUFFIXES):
        raise InputError(
            f"the geometry {geometry} must be RTK's .xml, a .toml, Nikon's .xtekct, Bruker's .log, or "
            f"matrices or cone vectors in one of {', '.join(TEXT_SUFFIXES + ARRAY_SUFFIXES)}"
        )
    source = None if (read := find_export(path)) is None else _linac(read, geometry, settings)
    if source is None and "preset" in settings:
        raise InputError(f"--preset goes with a Varian or Elekta export, which {path} is not; leave it out")
    # A linac's reader has taken the air scans that are in its own format.
    roles = [role for role in ("flat", "dark") if role in settings and getattr(source, role, None) is None]
    frames: dict[str, Any] = {role: open_frames(settings[role], role, settings) for role in roles}
    known = [*(file for stack in frames.values() for file in stack.files), *filter(None, [geometry])]
    frames |= {"flats_by_angle": None} if "flat" in frames else {}
    source = dataclasses.replace(source or _projections(path, geometry, known, settings), **frames)
    if settings.get("invert"):
        stacks = {role: getattr(source, role) for role in ("images", "flat", "dark")}
        full_scale = settings.get("saturation", source.stated.get("saturation"))
        source = dataclasses.replace(source, **{k: v and v.inverted(full_scale) for k, v in stacks.items()})
    if "open_beam" in settings and "flat" not in settings:
        source = dataclasses.replace(source, flat=None)
    for role, stack in (("flat", source.flat), ("dark", source.dark)):
        if stack is not None and stack.shape != source.images.shape:
            raise InputError(
                f"mixed image sizes: the {role} field {stack.files[0]} is {stack.shape} but the projections "
                f"are {source.images.shape}; they need the same binning and crop"
            )
    if geometry is None or ending in _VENDORS:
        return source
    return (placed_by_rtk if ending == ".xml" else placed_by_file)(source, geometry, settings)
