"""Scan files, version 1. docs/files.md is the specification."""

import dataclasses
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct._util.memory import aligned_empty, require_memory
from jdcbct._util.validation import validated
from jdcbct.data.doubts import Doubt, collected
from jdcbct.data.scan import Scan, ScanLabel
from jdcbct.geometry.bins import NO_BINNING, Bins, checked_bins
from jdcbct.geometry.views import Geometry
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.angles import angles_in_degrees
from jdcbct.io.native.beam_file import load_beam, store_beam
from jdcbct.io.native.binning import ProjectionBinner, binned_description, no_projections
from jdcbct.io.native.flat_fields import load_flats, store_flats
from jdcbct.io.native.hdf5_writer import Writer, created
from jdcbct.io.native.panel_group import load_panel, store_panel
from jdcbct.io.native.scan_names import check_names
from jdcbct.io.text.dates import stated_date
from jdcbct.preprocess.defects import bad_pixels_in, doubts_about_pixels
from jdcbct.preprocess.pixels import sampled_views

_KIND = "jdcbct-scan"
_READ_BYTES = 64 * 2**20  # the most that is read at once, unless one view is larger
_CACHED_PIXELS = 2**18  # so many stay in the processor's cache


def read_geometry(path: PathLike) -> Geometry:
    """The geometry of the scan file at `path`. No projection is read."""
    with hdf5.opened(path, _KIND) as file:
        return _load_geometry(file)


def read_geometry_and_date(path: PathLike) -> tuple[Geometry, str]:
    """The same, and the date of the scan at `path` in ISO 8601, or empty text."""
    with hdf5.opened(path, _KIND) as file:
        return _load_geometry(file), load_date(file)


@validated
def read_scan(path: PathLike, binning: int | Sequence[int] = 1) -> Scan:
    """Read a scan file.

    Args:
        path: The scan file, as `convert` or `write_scan` makes it.
        binning: Pixels along a side of the blocks that are averaged as the views are read; or two numbers,
            the rows and the columns of a block. Leftover rows and columns are dropped at the far end. Bad
            pixels are left out of their bins, and named in `doubts`.

    Returns:
        The scan, in dark-subtracted counts, with +inf at saturated pixels, and named as the file is. Its
        `doubts` keep every warning that was raised while it was read.
    """
    with collected() as raised, hdf5.opened(path, _KIND) as file:
        geometry = _load_geometry(file)
        bins = checked_bins(binning, geometry.shape)
        # All else is checked at full size, before the long read of the projections.
        stored, dark = _load_description(file, geometry, Path(path))
        of_pixels: list[Doubt] = []
        if bins != NO_BINNING:  # a bad pixel spoils its bin, and is hard to find there
            bad = bad_pixels_in(_load_sampled_views(file, dark), stored)
            stored = dataclasses.replace(stored, flat=np.where(bad, np.float32(np.nan), stored.flat))
            of_pixels = list(doubts_about_pixels(bad))
        scan = binned_description(stored, bins)
        data = _load_projections(file, dark, stored.flat, scan.flat, bins)
        doubts = tuple(dict.fromkeys([*raised, *of_pixels]))
        return dataclasses.replace(scan, data=data, doubts=doubts)


def _load_description(file: h5py.File, geometry: Geometry, path: Path) -> tuple[Scan, Any]:
    """The scan with `no_projections`, and its dark field."""
    dark, flat, flats_by_angle = load_flats(file, geometry.shape)
    if np.isnan(flat).all():
        raise InputError("the flat field is nowhere above the dark field; check exchange/data_white")
    tube_output = None
    if "beam/tube_output" in file:
        tube_output = np.atleast_1d(hdf5.numbers(file, "beam/tube_output"))
    name = os.fsencode(path.name).decode(errors="replace")  # a result must store it as UTF-8
    scan = Scan(
        data=no_projections(geometry),
        flat=flat,
        geometry=geometry,
        beam=load_beam(file),
        panel=load_panel(file),
        tube_output=tube_output,
        field_mm=hdf5.numbers(file, "geometry/field_mm", None),
        flats_by_angle=flats_by_angle,
        coherent_scatter=load_coherent_scatter(file),
        label=ScanLabel(name, load_date(file)),
    )
    return scan, dark


def _load_geometry(file: h5py.File) -> Geometry:
    check_names(file)
    shape = hdf5.dataset(file, "exchange/data").shape
    if len(shape) != 3:
        raise InputError(f"exchange/data must have the axes views, rows, columns, not shape {shape}")
    check_scan_size(*shape)
    theta = np.atleast_1d(hdf5.numbers(file, "exchange/theta"))
    if theta.shape != shape[:1]:
        raise InputError(f"exchange/theta has {theta.size} angles but exchange/data has {shape[0]} views")
    units = hdf5.attribute(file["exchange/theta"], "units")
    geometry = Geometry.circular(
        angles_deg=angles_in_degrees(theta, units, "exchange/theta"),
        source_to_axis=hdf5.numbers(file, "geometry/source_to_axis_mm"),
        source_to_detector=hdf5.numbers(file, "geometry/source_to_detector_mm"),
        shape=shape[1:],
        pixel_size=hdf5.numbers(file, "geometry/pixel_size_mm"),
        detector_offset=_load_offset(file, "geometry/detector_offset_mm"),
        source_offset=_load_offset(file, "geometry/source_offset_mm", default=np.zeros(2)),
    )
    return dataclasses.replace(geometry, user_frame=hdf5.numbers(file, "geometry/user_frame", None))


def _load_offset(file: h5py.File, name: str, default: Any = ...) -> np.ndarray:
    offset_mm = hdf5.numbers(file, name, default)
    if offset_mm.shape[-1:] != (2,):
        raise InputError(
            f"{name} must be a (row, column) pair, or one for each view, not shape {offset_mm.shape}"
        )
    return offset_mm


def load_coherent_scatter(file: h5py.File) -> str:
    """Whether an open scan file's Rayleigh scatter is "molecular" or "free-atom"."""
    return hdf5.attribute(file, "coherent_scatter", "molecular").lower()


def load_date(file: h5py.File) -> str:
    """The date of an open scan file in ISO 8601, or empty text."""
    return stated_date(hdf5.attribute(file, "date"), f"the attribute `date` of {file.filename}")


def _saturation_level(file: h5py.File) -> float:
    """The raw value from which a pixel is saturated. By default it is the largest of an integer type."""
    dtype = file["exchange/data"].dtype
    largest = np.iinfo(dtype).max if dtype.kind in "ui" else np.inf
    return hdf5.scalar(file, "panel/saturation", largest)


def _load_sampled_views(file: h5py.File, dark: Any) -> Float[np.ndarray, "n rows columns"]:
    """A few views at full size, in which to look for bad pixels."""
    stack = file["exchange/data"]
    chosen = sampled_views(len(stack))
    pixels = len(chosen) * math.prod(stack.shape[1:])
    require_memory(24 * pixels, "checking the pixels", "use a machine with more")
    raw = stack[chosen]
    return np.where(raw >= _saturation_level(file), np.float32(np.inf), raw.astype(np.float32) - dark)


def _views_per_read(stack: h5py.Dataset) -> int:
    """Few views stay in the processor's cache, but a chunk that spans several should be read only once."""
    pixels_per_view = math.prod(stack.shape[1:])
    views_per_chunk = 1 if stack.chunks is None else stack.chunks[0]
    wanted = max(_CACHED_PIXELS // pixels_per_view, views_per_chunk)
    allowed = _READ_BYTES // (4 * pixels_per_view)
    return max(1, min(wanted, allowed))


def _load_projections(
    file: h5py.File, dark: Any, flat: np.ndarray, binned_flat: np.ndarray, bins: Bins
) -> Float[np.ndarray, "views rows columns"]:
    """The dark-subtracted counts after binning, with +inf where they are saturated."""
    stack = file["exchange/data"]
    saturation_level = _saturation_level(file)
    shape = (len(stack), *binned_flat.shape)
    read_bytes = max(min(_READ_BYTES, 4 * stack.size), 4 * flat.size)
    needed_bytes = 4 * math.prod(shape) + 4 * read_bytes  # binning makes a few copies of what is read
    larger_bins = Bins(2 * bins.rows, 2 * bins.columns)
    require_memory(needed_bytes, "holding the projections", f"bin the panel, with --bin {larger_bins}")
    data = aligned_empty(shape)
    binned = ProjectionBinner(flat, binned_flat, bins)
    step = _views_per_read(stack)
    for first in range(0, len(stack), step):
        raw = stack[first : first + step]
        saturated = raw >= saturation_level
        counts = raw.astype(np.float32)
        if np.ndim(dark):
            counts -= dark
        if bins == NO_BINNING:
            counts[saturated] = np.inf
        else:
            counts = binned(counts, saturated)
        data[first : first + step] = counts
    return data


@validated
def write_scan(path: PathLike, scan: Scan, views: Iterable[np.ndarray] | None = None) -> None:
    """Write a scan file atomically.

    Args:
        path: The HDF5 file to write or replace.
        scan: The scan to store. Its panel must have no `effects`, which a file cannot hold. Its name and
            its `doubts` are not stored.
        views: For a scan too large to hold, the projections one by one, in counts and in their own numeric
            type. `scan.data` is then not read, and may be a broadcast zero.
    """
    if scan.panel.effects:
        raise InputError(
            "a scan file cannot store the panel's effects; write the scan with "
            "`dataclasses.replace(scan.panel, effects=())` as its panel"
        )
    with created(path, _KIND) as file:
        _store_projections(file, scan.data if views is None else views, scan.geometry)
        store_flats(file, scan)
        _store_geometry(file, scan.geometry)
        store_beam(file, scan.beam)
        store_panel(file, scan.panel)
        if scan.tube_output is not None:
            file["beam/tube_output"] = scan.tube_output
        if scan.field_mm is not None:
            file["geometry/field_mm"] = scan.field_mm
        if scan.coherent_scatter != "molecular":
            file.attrs["coherent_scatter"] = scan.coherent_scatter
        if scan.label.date:
            file.attrs["date"] = scan.label.date


def _store_projections(file: Writer, views: Any, geometry: Geometry) -> None:
    count = 0
    for view in views:
        if count == 0:  # the first view sets the numeric type
            stack = file.create_dataset("exchange/data", (geometry.views, *geometry.shape), view.dtype)
        if count == geometry.views:
            raise InputError(f"there are more projections than the {geometry.views} angles; they must agree")
        file.store_view(stack, count, view)
        count += 1
    if count != geometry.views:
        raise InputError(f"there are {count} projections but {geometry.views} angles; they must agree")


def _store_for_each_view(file: Writer, name: str, values: Any) -> None:
    """Values that are the same in every view are stored once."""
    values = np.asarray(values, float)
    file[name] = values[0] if (values == values[0]).all() else values


def _store_geometry(file: Writer, geometry: Geometry) -> None:
    file["exchange/theta"] = np.asarray(geometry.angles_deg, float)
    file["exchange/theta"].attrs["units"] = "deg"
    file["geometry/pixel_size_mm"] = geometry.pixel_size
    _store_for_each_view(file, "geometry/source_to_axis_mm", geometry.source_to_axis)
    _store_for_each_view(file, "geometry/source_to_detector_mm", geometry.source_to_detector)
    _store_for_each_view(file, "geometry/detector_offset_mm", geometry.detector_offset)
    if np.asarray(geometry.source_offset).any():
        _store_for_each_view(file, "geometry/source_offset_mm", geometry.source_offset)
    if geometry.user_frame is not None:
        file["geometry/user_frame"] = geometry.user_frame
