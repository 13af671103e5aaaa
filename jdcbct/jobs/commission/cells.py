"""A scan averaged over coarse cells that tile the panel, which is all the resolution that the fit needs."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.nodes import shrink
from jdcbct._util.precision import as_float32
from jdcbct.data.scan import Scan
from jdcbct.preprocess.masks import saturation_level, usable_pixels, valid_pixels
from jdcbct.preprocess.noise import noise_of

INDEPENDENT_PATCHES = 60
"""The model's own errors go together over large patches, so a scan counts as this many measurements."""


class CoarseScan(NamedTuple):
    """The transmission, NaN where a cell has too few valid pixels; its variance; and the flat field."""

    transmission: Float[np.ndarray, "views rows columns"]
    variance: Float[np.ndarray, "views rows columns"]
    flat: Float[np.ndarray, "rows columns"]


def cells_for(shape: tuple[int, ...], most: tuple[int, ...]) -> tuple[int, ...]:
    """The panel's shape after the least binning that leaves at most so many rows and columns."""
    return tuple(pixels // math.ceil(pixels / limit) for pixels, limit in zip(shape, most, strict=True))


def coarsen(scan: Scan, cells: tuple[int, ...]) -> CoarseScan:
    """The scan in so many rows and columns of cells, over its valid pixels."""
    usable = usable_pixels(scan)
    saturation = saturation_level(scan)
    valid = valid_pixels(scan.data, usable, saturation)

    def mean_of_valid(values: np.ndarray | int) -> np.ndarray:
        return shrink(np.where(valid, values, 0).astype(np.float32), cells)

    open_counts = np.where(mean_of_valid(1) > 0.5, mean_of_valid(scan.flat), np.nan)
    transmission = mean_of_valid(scan.data) / open_counts
    if scan.tube_output is not None:
        transmission = transmission / scan.tube_output[:, None, None]
    variance_per_count, _ = noise_of(scan, np.nan_to_num(scan.flat), usable, saturation)
    pixels_per_cell = usable.size / math.prod(cells)
    variance = variance_per_count * transmission / open_counts / pixels_per_cell

    # A dead pixel does not dim its cell's flat field, but the collimator does.
    usable_share = shrink(np.float32(usable), cells)
    mean_flat = shrink(np.where(usable, scan.flat, 0), cells) / np.maximum(usable_share, 1e-9)
    lit_share = shrink(np.float32(np.outer(usable.any(1), usable.any(0))), cells)
    return CoarseScan(transmission, variance, as_float32(mean_flat * lit_share))
