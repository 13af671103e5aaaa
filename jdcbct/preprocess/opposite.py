"""Opposite rays cross the same matter, so a sinogram matches its mirror image half a turn later."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry

_MAX_DIRECTIONS = 360
_MIN_CORRELATION = 0.5
_MIN_SAMPLES = 200


class Match(NamedTuple):
    """The shift of the panel along its rows that fits best, and what is left: 1 − correlation."""

    shift_mm: float
    mismatch: float


def band_sinogram(scan: Scan, height_mm: float, tilt_rad: float = 0.0) -> Float[np.ndarray, "views columns"]:
    """Line integrals along a thin band of the panel, `height_mm` from its centre and square to the axis."""
    (rows, columns), (row_pitch, column_pitch) = scan.geometry.shape, scan.geometry.pixel_size
    middle = (height_mm - np.tan(tilt_rad) * centred(columns, column_pitch)) / row_pitch + (rows - 1) / 2
    width = max(1.0, rows / 100)
    first, last = np.clip([int(middle.min() - 2 * width), int(middle.max() + 2 * width) + 2], 0, rows)
    weight = np.exp(-0.5 * ((np.arange(first, last)[:, None] - middle) / width) ** 2).astype(np.float32)
    with np.errstate(all="ignore"):
        lines = -np.log(np.asarray(scan.data[:, first:last], np.float32) / np.asarray(scan.flat)[first:last])
        good = np.isfinite(lines)
        total, share = (np.einsum("vrc,rc->vc", a, weight) for a in (np.where(good, lines, 0), good))
        sinogram = total / share
    index = np.arange(columns)
    for view in np.flatnonzero(np.isnan(sinogram).any(1) & np.isfinite(sinogram).any(1)):
        known = np.isfinite(sinogram[view])
        sinogram[view] = np.interp(index, index[known], sinogram[view, known])
    return sinogram


def _fan_angles(geometry: Geometry, shift_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's angle from the ray through the axis, and that central ray's angle in the room."""
    source = np.asarray(geometry.source_offset, float)[:, 1]
    centre = np.asarray(geometry.detector_offset, float)[:, 1] + shift_mm - source
    across = centre[:, None] + centred(geometry.shape[1], geometry.pixel_size[1])
    to_axis = np.arctan2(-source, np.asarray(geometry.source_to_axis, float))
    fan = np.arctan2(across, np.asarray(geometry.source_to_detector, float)[:, None]) - to_axis[:, None]
    return fan, np.deg2rad(np.asarray(geometry.angles_deg, float)) - to_axis


def _parallel(
    sinogram: np.ndarray, fan: np.ndarray, central: np.ndarray, grid: np.ndarray
) -> Float[np.ndarray, "directions columns"]:
    """Rebin to rays of one direction in each row, over a whole turn; NaN where none was measured."""
    even = np.array([np.interp(grid, f, s, np.nan, np.nan) for f, s in zip(fan, sinogram, strict=True)])
    angles, order = np.unique(np.round(central % (2 * np.pi), 6), return_index=True)
    angles, order = np.append(angles, angles[0] + 2 * np.pi), np.append(order, order[0])
    gaps = np.diff(angles)
    count = 2 * int(np.clip(np.pi / np.median(gaps), 2, _MAX_DIRECTIONS))
    wanted = (np.arange(count)[:, None] * 2 * np.pi / count + grid - angles[0]) % (2 * np.pi) + angles[0]
    before = np.clip(np.searchsorted(angles, wanted, "right") - 1, 0, len(gaps) - 1)
    share, column = (wanted - angles[before]) / gaps[before], np.arange(len(grid))
    rebinned = (1 - share) * even[order[before], column] + share * even[order[before + 1], column]
    return np.where(gaps[before] < min(max(3 * np.median(gaps), 0.09), 0.3), rebinned, np.nan)


def _mirror_sums(parallel: np.ndarray, blur: float) -> Float[np.ndarray, "4 positions"]:
    """For a mirror at every half column: Σab, Σa², Σb² and the number of pairs."""
    # Slopes, since scatter and drift differ between opposite views but vary slowly.
    slope = ndimage.gaussian_filter1d(parallel, blur, order=1, mode="constant", cval=np.nan, truncate=3.0)
    (a, b), (has_a, has_b) = np.split(np.nan_to_num(slope), 2), np.split(np.isfinite(slope) * 1.0, 2)
    size = 2 * parallel.shape[1] - 1
    padded = fft.next_fast_len(size, real=True)
    pairs = ((a, -b), (a * a, has_b), (has_a, b * b), (has_a, has_b))
    return fft.irfft([(fft.rfft(p, padded) * fft.rfft(q, padded)).sum(0) for p, q in pairs], padded)[:, :size]


def _best_mirror(sums: np.ndarray, blur: float) -> tuple[float, float] | None:
    """The column about which the match is best and its mismatch, if that match is sharp and has no rival."""
    product, left, right, count = sums
    energy = np.sqrt(np.maximum(left, 0) * np.maximum(right, 0))
    usable = (count > max(_MIN_SAMPLES, 0.04 * count.max())) & (energy > max(1e-7 * energy.max(), 1e-12))
    mismatch = np.where(usable, 1 - product / np.where(usable, energy, 1), np.nan)
    dips = 1 + np.flatnonzero(mismatch[1:-1] < np.minimum(mismatch[:-2], mismatch[2:]))
    if not len(dips):
        return None
    best, reach = dips[np.argmin(mismatch[dips])], round(4 * blur)
    least = max(mismatch[best], 0.0)
    others = mismatch[np.abs(np.arange(len(mismatch)) - best) >= 2 * reach]
    if least > 1 - _MIN_CORRELATION or (others < 1.3 * least + 0.02).any():
        return None
    low, middle, high = mismatch[best - 1 : best + 2]
    return (best + (low - high) / (2 * (low - 2 * middle + high))) / 2, least


def moving_part(sinogram: Float[np.ndarray, "views columns"]) -> Float[np.ndarray, "views columns"]:
    """Without what stands still on the panel, such as a collimator's edge. Needs a whole turn."""
    known = np.isfinite(sinogram)
    return sinogram - np.where(known, sinogram, 0).sum(0) / np.maximum(known.sum(0), 1)


def match_opposite_rays(sinograms: list[np.ndarray], geometry: Geometry) -> Match | None:
    """Fit one shift to some bands of a scan. None where no rays are opposite, or they show no detail."""
    columns = geometry.shape[1]
    if columns < 16 or geometry.views < 8:
        return None
    blur, shift = max(1.0, columns / 256), 0.0
    for _ in range(3):  # a shift is only nearly a turn of the fan, so a large one is refined
        fan, central = _fan_angles(geometry, shift)
        grid = np.linspace(np.median(fan[:, 0]), np.median(fan[:, -1]), columns)
        sums = sum(_mirror_sums(_parallel(s, fan, central, grid), blur) for s in sinograms)
        if (found := _best_mirror(np.asarray(sums), blur)) is None:
            return None
        angle = np.interp(found[0], np.arange(columns), grid)
        step = -float(np.median(geometry.source_to_detector) * np.tan(angle))
        shift, mismatch = shift + step, found[1]
        if abs(step) < geometry.pixel_size[1]:
            break
    return Match(shift, float(mismatch))
