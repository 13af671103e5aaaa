"""The flat and dark fields of a scan file."""

import math
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct._util.memory import require_memory
from jdcbct._util.precision import as_float32
from jdcbct.data.scan import FlatFields, Scan
from jdcbct.io.native import hdf5
from jdcbct.io.native.angles import angles_in_degrees

_SECTOR_DEG = 10.0  # flat fields within one sector are averaged, which lowers their noise
_LEAST_ANGLE_SPAN = 0.1  # in either unit; flat fields within it were all taken at one angle
_PLAUSIBLE_RATIOS = (0.5, 2.0)  # a pixel that changes more with the angle is faulty


def load_flats(file: h5py.File, shape: tuple[int, ...]) -> tuple[Any, np.ndarray, FlatFields | None]:
    """Read the flat and dark fields.

    Args:
        file: An open scan file.
        shape: The rows and columns of its projections.

    Returns:
        The mean dark field, or 0 if there is none; the mean flat field less the dark field, with NaN in dead
        pixels; and how the flat field changes with the gantry angle, if that was measured.
    """
    require_memory(32 * math.prod(shape), "reading the flat field", "bin the images with other software")
    dark = _mean_frame(file, "exchange/data_dark", shape) if "exchange/data_dark" in file else 0.0
    flat = _mean_frame(file, "exchange/data_white", shape) - dark
    with np.errstate(invalid="ignore"):
        alive = np.isfinite(flat) & (flat > 0)
    flat[~alive] = np.nan
    return dark, flat, _flats_by_angle(file, dark, flat)


def _mean_of(frames: h5py.Dataset, indices: Iterable[Any]) -> Float[np.ndarray, "rows columns"]:
    """The mean of some frames in float64, read one at a time."""
    indices = list(indices)
    total = sum(frames[index].astype(float) for index in indices)
    return np.asarray(total / len(indices))


def _mean_frame(file: h5py.File, name: str, shape: tuple[int, ...]) -> Float[np.ndarray, "rows columns"]:
    frames = hdf5.dataset(file, name)
    if frames.shape[-2:] != shape or frames.ndim > 3:
        raise InputError(f"{name} has shape {frames.shape} but the projections are {shape[0]} × {shape[1]}")
    if frames.ndim == 2:
        return frames[()].astype(np.float32)
    check_scan_size(*frames.shape)
    return _mean_of(frames, range(len(frames))).astype(np.float32)


def _flat_angles_deg(file: h5py.File) -> Float[np.ndarray, " frames"] | None:
    """The angle of each flat field, or None unless they were taken at several."""
    frames = file["exchange/data_white"]
    if "exchange/theta_white" not in file or frames.ndim != 3:
        return None
    theta = np.atleast_1d(hdf5.numbers(file, "exchange/theta_white"))
    if np.ptp(theta) < _LEAST_ANGLE_SPAN:
        return None
    if theta.shape != frames.shape[:1]:
        raise InputError(
            f"exchange/theta_white has {theta.size} angles but there are {len(frames)} flat fields"
        )
    units_of_views = hdf5.attribute(file["exchange/theta"], "units")
    units = hdf5.attribute(file["exchange/theta_white"], "units", units_of_views)
    return angles_in_degrees(theta, units, "exchange/theta_white")


def _flats_by_angle(file: h5py.File, dark: Any, flat: np.ndarray) -> FlatFields | None:
    """The mean flat field of each sector of the orbit, over the mean of all."""
    angles_deg = _flat_angles_deg(file)
    if angles_deg is None:
        return None
    # Round angles then lie in the middle of a sector, and not on the border between two.
    shifted_deg = (angles_deg + _SECTOR_DEG / 2) % 360
    sector_of_frame = shifted_deg // _SECTOR_DEG
    sectors = [np.flatnonzero(sector_of_frame == sector) for sector in np.unique(sector_of_frame)]
    if len(sectors) < 2:
        return None
    require_memory(20 * len(sectors) * flat.size, "reading the flat fields", "remove exchange/theta_white")
    frames = file["exchange/data_white"]
    ratio = as_float32([(_mean_of(frames, members) - dark) / flat for members in sectors])
    lowest, highest = _PLAUSIBLE_RATIOS
    ratio = np.where((ratio > lowest) & (ratio < highest), ratio, np.float32(1))
    sector_angles_deg = np.array([shifted_deg[members].mean() for members in sectors]) - _SECTOR_DEG / 2
    return FlatFields(sector_angles_deg, ratio)


def store_flats(file: h5py.File, scan: Scan) -> None:
    """Add a scan's flat field to a new file, or one for each angle if it has those."""
    flats = np.asarray(scan.flat, np.float32)[None]
    if scan.flats_by_angle is not None:
        flats = as_float32(flats * scan.flats_by_angle.ratio)
        file["exchange/theta_white"] = np.asarray(scan.flats_by_angle.angles_deg, float)
        file["exchange/theta_white"].attrs["units"] = "deg"
    file["exchange/data_white"] = flats
