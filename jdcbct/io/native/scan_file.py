"""Scan files, version 1. docs/files.md is the specification."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct._util.memory import aligned_empty, require_memory
from jdcbct._util.precision import as_float32
from jdcbct._util.validation import validated
from jdcbct.data.scan import FlatFields, Scan, ScanLabel
from jdcbct.geometry.tilt import with_panel
from jdcbct.geometry.views import Geometry
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam, store_beam
from jdcbct.io.native.hdf5_writer import created
from jdcbct.io.native.panel_group import load_panel, store_panel
from jdcbct.io.native.scan_names import check_names
from jdcbct.io.text.dates import stated_date
from jdcbct.preprocess.defects import bad_pixels_in, doubts_about_pixels
from jdcbct.preprocess.pixels import sampled_views

_READ_BYTES = 64 * 2**20
_BLOCK_PIXELS = 2**18
_FLAT_STEP_DEG = 10.0


def read_geometry(path: PathLike) -> Geometry:
    """A scan file's geometry alone; no projection is read."""
    with hdf5.opened(path, "jdcbct-scan") as file:
        return _geometry(file)


@validated
def read_scan(path: PathLike, binning: int = 1) -> Scan:
    """Read a scan file.

    Args:
        path: The scan file, as `convert` or `write_scan` makes it.
        binning: Pixels along a side of the blocks that are averaged as the views are read. Leftover rows and
            columns are dropped at the far end. Bad pixels are left out of their bins, and named in `doubts`.

    Returns:
        The scan, in dark-subtracted counts, with +inf at saturated pixels, and named as the file is.
    """
    with hdf5.opened(path, "jdcbct-scan") as file:
        stored = _geometry(file)
        if binning < 1 or binning > min(stored.shape):
            raise InputError(f"the binning must be from 1 to {min(stored.shape)}, not {binning}")
        dark, flat, turning = load_flats(file, stored.shape)
        if np.isnan(flat).all():
            raise InputError("the flat field is nowhere above the dark field; check exchange/data_white")
        # Checked at full size, before the long read.
        header = Scan(
            np.broadcast_to(np.float32(0), (stored.views, *stored.shape)),
            flat,
            stored,
            load_beam(file),
            load_panel(file),
            np.atleast_1d(hdf5.numbers(file, "beam/tube_output")) if "beam/tube_output" in file else None,
            hdf5.numbers(file, "geometry/field_mm", None),
            flats_by_angle=turning,
            coherent_scatter=load_coherent_scatter(file),
            # A result must store the name as UTF-8.
            label=ScanLabel(os.fsencode(Path(path).name).decode(errors="replace"), load_date(file)),
        )
        doubts = []
        if binning > 1:  # a bad pixel spoils its bin, and is hard to find there
            bad = bad_pixels_in(_sampled_views(file, dark), header)
            flat, doubts = np.where(bad, np.float32(np.nan), flat), doubts_about_pixels(bad)
        header = _binned_header(dataclasses.replace(header, flat=flat), binning)
        data = _projections(file, dark, flat, header.flat, binning)
        return dataclasses.replace(header, data=data, doubts=tuple(doubts))


def _geometry(file: h5py.File) -> Geometry:
    check_names(file)
    shape = hdf5.dataset(file, "exchange/data").shape
    if len(shape) != 3:
        raise InputError(f"exchange/data must have the axes views, rows, columns, not shape {shape}")
    check_scan_size(*shape)
    theta = np.atleast_1d(hdf5.numbers(file, "exchange/theta"))
    if theta.shape != shape[:1]:
        raise InputError(f"exchange/theta has {theta.size} angles but exchange/data has {shape[0]} views")
    geometry = Geometry.circular(
        angles_in_degrees(theta, hdf5.text(file["exchange/theta"].attrs.get("units", "")), "exchange/theta"),
        hdf5.numbers(file, "geometry/source_to_axis_mm"),
        hdf5.numbers(file, "geometry/source_to_detector_mm"),
        shape[1:],
        hdf5.numbers(file, "geometry/pixel_size_mm"),
        _pairs(file, "geometry/detector_offset_mm"),
        _pairs(file, "geometry/source_offset_mm", np.zeros(2)),
    )
    return dataclasses.replace(geometry, user_frame=hdf5.numbers(file, "geometry/user_frame", None))


def _pairs(file: h5py.File, name: str, default: Any = ...) -> np.ndarray:
    value = hdf5.numbers(file, name, default)
    if value.shape[-1:] != (2,):
        raise InputError(
            f"{name} must be a (row, column) pair, or one for each view, not shape {value.shape}"
        )
    return value


def angles_in_degrees(
    theta: Float[np.ndarray, " views"], units: str, name: str
) -> Float[np.ndarray, " views"]:
    """Convert angles, refusing a unit that is missing or that their range belies."""
    span = np.ptp(theta)
    if units.lower() in ("deg", "degree", "degrees"):
        if len(theta) > 8 and span <= 2.05 * np.pi:
            raise InputError(
                f"{name} spans only {span:.3g} degrees; if these are radians, set the units to rad"
            )
        return theta
    if units.lower() in ("rad", "radian", "radians"):
        if span > 8 * np.pi:
            raise InputError(f"{name} spans {span:.4g} radians; if these are degrees, set the units to deg")
        return np.rad2deg(theta)
    raise InputError(f"{name} needs `units` of deg or rad, not {units or 'none'}")


def _mean_frame(file: h5py.File, name: str, shape: tuple[int, ...]) -> Float[np.ndarray, "rows columns"]:
    frames = hdf5.dataset(file, name)
    if frames.shape[-2:] != shape or frames.ndim > 3:
        raise InputError(f"{name} has shape {frames.shape} but the projections are {shape[0]} × {shape[1]}")
    if frames.ndim == 2:
        return frames[()].astype(np.float32)
    check_scan_size(*frames.shape)
    return np.asarray(sum(frame.astype(float) for frame in frames) / len(frames), np.float32)


def load_coherent_scatter(file: h5py.File) -> str:
    return hdf5.text(file.attrs.get("coherent_scatter", "molecular")).lower()


def load_date(file: h5py.File, settings: Mapping[str, Any] = {}) -> str:
    text = hdf5.text(file.attrs.get("date", ""))
    return stated_date(text, f"the attribute `date` of {file.filename}", settings)


def load_flats(file: h5py.File, shape: tuple[int, ...]) -> tuple[Any, np.ndarray, FlatFields | None]:
    """The dark field; the flat field above it, with NaN in dead pixels; and its change with the angle."""
    require_memory(32 * math.prod(shape), "reading the flat field", "bin the images with other software")
    dark = _mean_frame(file, "exchange/data_dark", shape) if "exchange/data_dark" in file else 0.0
    flat = _mean_frame(file, "exchange/data_white", shape) - dark
    with np.errstate(invalid="ignore"):
        flat[~(np.isfinite(flat) & (flat > 0))] = np.nan
    return dark, flat, _flats_by_angle(file, dark, flat)


def _flats_by_angle(file: h5py.File, dark: Any, flat: np.ndarray) -> FlatFields | None:
    """Frames at much the same angle are averaged."""
    if "exchange/theta_white" not in file or file["exchange/data_white"].ndim != 3:
        return None
    frames, theta = file["exchange/data_white"], np.atleast_1d(hdf5.numbers(file, "exchange/theta_white"))
    if np.ptp(theta) < 0.1:
        return None
    if theta.shape != frames.shape[:1]:
        raise InputError(
            f"exchange/theta_white has {theta.size} angles but there are {len(frames)} flat fields"
        )
    units = hdf5.text(
        file["exchange/theta_white"].attrs.get("units", file["exchange/theta"].attrs.get("units", ""))
    )
    angles = (angles_in_degrees(theta, units, "exchange/theta_white") + _FLAT_STEP_DEG / 2) % 360
    sector = angles // _FLAT_STEP_DEG
    groups = [np.flatnonzero(sector == each) for each in np.unique(sector)]
    if len(groups) < 2:
        return None
    require_memory(20 * len(groups) * flat.size, "reading the flat fields", "remove exchange/theta_white")
    ratio = as_float32([(sum(frames[k].astype(float) for k in g) / len(g) - dark) / flat for g in groups])
    angles = np.array([angles[group].mean() for group in groups]) - _FLAT_STEP_DEG / 2
    return FlatFields(angles, np.where((ratio > 0.5) & (ratio < 2), ratio, np.float32(1)))


def _block_sum(images: np.ndarray, binning: int) -> np.ndarray:
    rows, columns = (n // binning for n in images.shape[-2:])
    images = images[..., : rows * binning, : columns * binning]
    by_row = images.reshape(*images.shape[:-2], rows, binning, -1).sum(-2, dtype=np.float32)
    return np.asarray(sum(by_row[..., k::binning] for k in range(binning)))


def _binned_header(scan: Scan, binning: int) -> Scan:
    if binning == 1:
        return scan
    stored = scan.geometry
    shape = tuple(n // binning for n in stored.shape)
    # Leftover rows and columns are dropped at the far end, which moves the panel's centre.
    shift = -np.mod(stored.shape, binning) * np.array(stored.pixel_size) / 2
    pitch = [p * binning for p in stored.pixel_size]
    geometry = with_panel(stored, shape, pitch, stored.detector_offset + shift)
    with np.errstate(invalid="ignore"):
        flat = _block_sum(np.nan_to_num(scan.flat), binning) / _block_sum(np.isfinite(scan.flat), binning)
    beam = scan.beam
    if beam.bowtie_mm is not None:
        beam = dataclasses.replace(
            beam, bowtie_mm=beam.bowtie_mm[: shape[1] * binning].reshape(-1, binning).mean(1)
        )
    field = None if scan.field_mm is None else scan.field_mm - np.repeat(shift, 2)
    data = np.broadcast_to(np.float32(0), (stored.views, *shape))
    panel, turning = scan.panel, scan.flats_by_angle
    if panel.gain is not None:
        panel = dataclasses.replace(panel, gain=_block_sum(panel.gain, binning) / binning**2)
    if turning is not None:
        turning = FlatFields(turning.angles_deg, _block_sum(turning.ratio, binning) / binning**2)
    binned = {"data": data, "flat": flat, "geometry": geometry, "beam": beam, "panel": panel}
    return dataclasses.replace(
        scan, **binned, field_mm=field, stored_shape=stored.shape, flats_by_angle=turning
    )


def _ceiling(file: h5py.File) -> float:
    kind = file["exchange/data"].dtype
    return hdf5.scalar(file, "panel/saturation", np.iinfo(kind).max if kind.kind in "ui" else np.inf)


def _sampled_views(file: h5py.File, dark: Any) -> Float[np.ndarray, "n rows columns"]:
    raw = file["exchange/data"]
    chosen = sampled_views(len(raw))
    require_memory(24 * len(chosen) * raw.size / len(raw), "checking the pixels", "use a machine with more")
    views = raw[chosen]
    return np.where(views >= _ceiling(file), np.float32(np.inf), views.astype(np.float32) - dark)


def _projections(
    file: h5py.File, dark: Any, flat: np.ndarray, binned_flat: np.ndarray, binning: int
) -> Float[np.ndarray, "views rows columns"]:
    raw, ceiling = file["exchange/data"], _ceiling(file)
    shape = (len(raw), *binned_flat.shape)
    needed = 4 * math.prod(shape) + 4 * max(min(_READ_BYTES, 4 * raw.size), 4 * flat.size)
    require_memory(needed, "holding the projections", f"bin the panel, with --bin {2 * binning}")
    data = aligned_empty(shape)
    whole_flat = _block_sum(flat, binning)
    # Small blocks stay in the processor's cache, but a chunk that spans views should be read once.
    step = max(
        1, min(max(_BLOCK_PIXELS // flat.size, (raw.chunks or [1])[0]), _READ_BYTES // (4 * flat.size))
    )
    whole = np.isfinite(flat).all()
    for first in range(0, len(raw), step):
        block = raw[first : first + step]
        saturated = block >= ceiling
        block = block.astype(np.float32)
        if np.ndim(dark):
            block -= dark
        if binning == 1:
            block[saturated] = np.inf
        else:
            # Each bin keeps the transmission of its good pixels.
            clean = whole and block.min() > 0 and not saturated.any()
            good = clean or (block > 0) & ~saturated & np.isfinite(flat)
            lit = whole_flat if clean else _block_sum(np.where(good, flat, 0), binning)
            with np.errstate(invalid="ignore", divide="ignore"):
                block = _block_sum(block if clean else np.where(good, block, 0), binning) / lit * binned_flat
            if not clean:
                block[_block_sum(saturated, binning) > binning**2 / 4] = np.inf
        data[first : first + step] = block
    return data


@validated
def write_scan(path: PathLike, scan: Scan, views: Iterable[np.ndarray] | None = None) -> None:
    """Write a scan file atomically.

    Args:
        path: The HDF5 file to write or replace.
        scan: The scan to store. Its panel must have no `effects`, which a file cannot hold. Its `name`
            is not stored.
        views: For a scan too large to hold, the projections one by one, in counts and in their own numeric
            type. `scan.data` is then not read, and may be a broadcast zero.
    """
    if scan.panel.effects:
        raise InputError(
            "a scan file cannot store the panel's effects; write the scan with "
            "`dataclasses.replace(scan.panel, effects=())` as its panel"
        )
    geometry = scan.geometry
    with created(path, "jdcbct-scan") as file:
        count = 0
        for count, view in enumerate(scan.data if views is None else views, 1):
            if count == 1:
                shape = (geometry.views, *geometry.shape)
                data = file.create_dataset("exchange/data", shape, view.dtype)
            if count > geometry.views:
                raise InputError(
                    f"there are more projections than the {geometry.views} angles; they must agree"
                )
            file.store_view(data, count - 1, view)
        if count != geometry.views:
            raise InputError(f"there are {count} projections but {geometry.views} angles; they must agree")
        flats = np.asarray(scan.flat, np.float32)[None]
        if (turning := scan.flats_by_angle) is not None:
            flats = as_float32(flats * turning.ratio)
            file["exchange/theta_white"] = np.asarray(turning.angles_deg, float)
            file["exchange/theta_white"].attrs["units"] = "deg"
        file["exchange/data_white"] = flats
        file["exchange/theta"] = np.asarray(geometry.angles_deg, float)
        file["exchange/theta"].attrs["units"] = "deg"
        file["geometry/pixel_size_mm"] = geometry.pixel_size
        for name in ("source_to_axis", "source_to_detector", "detector_offset", "source_offset"):
            value = np.asarray(getattr(geometry, name), float)
            if name != "source_offset" or value.any():
                file[f"geometry/{name}_mm"] = value[0] if (value == value[0]).all() else value
        store_beam(file, scan.beam)
        _store_options(file, scan)


def _store_options(file: h5py.File, scan: Scan) -> None:
    if scan.tube_output is not None:
        file["beam/tube_output"] = scan.tube_output
    if scan.field_mm is not None:
        file["geometry/field_mm"] = scan.field_mm
    if scan.geometry.user_frame is not None:
        file["geometry/user_frame"] = scan.geometry.user_frame
    if scan.coherent_scatter != "molecular":
        file.attrs["coherent_scatter"] = scan.coherent_scatter
    if scan.label.date:
        file.attrs["date"] = scan.label.date
    store_panel(file, scan.panel)
