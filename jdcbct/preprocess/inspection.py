"""One pass over the counts on the host: masked pixels, noise, tube output, and where the shadows fall."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import NODES, shrink
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import CountTolerances, TruncationTolerances
from jdcbct.physics.tabulate import in_field
from jdcbct.preprocess.masks import finite_flat, saturation_level, usable_pixels, valid_pixels
from jdcbct.preprocess.noise import noise_of
from jdcbct.preprocess.tube_output import find_tube_output

_CHUNK_PIXELS = 2**22
_SIDE_COLUMNS = 2
_LIT_COLUMN = 0.5  # a column is lit if it has this share of the usable pixels of the best one
_BRIGHTEST_PERCENTILE = 0.1  # of the line integrals


class Inspection(NamedTuple):
    """What the counts of a scan show. The nodes are the 32 × 32 cells that tile the panel.

    Attributes:
        usable: The pixels that lie in the collimated field and have a flat field.
        saturation: Counts from here up are saturated.
        masked_pixels: How many pixels of the field, over all views, hold no valid count.
        saturated_pixels: How many of those are saturated.
        exposure: Each view's exposure over the flat field's: stated, measured, or one if the tube is steady.
        open_weight: The weight of each node in its view's measurement of the open beam.
        open_ratio: The transmission that those weights give, or else the stated output, or else one.
        tube_moved: Whether the tube's output seems to vary, so that `exposure` is the measured one.
        tube_jitters: Whether it jumps from view to view, which leaves no doubt of that.
        lines: The uncorrected line integrals at the nodes.
        side_lines: The same in the outermost lit columns on either side.
        noise_gain: The variance of a count over its mean.
        line_noise: The typical noise of a pixel's line integral in the shadow.
        node_noise: The noise in a node of the open beam, as a share of its signal.
    """

    usable: Bool[np.ndarray, "rows columns"]
    saturation: float
    masked_pixels: int
    saturated_pixels: int
    exposure: Float[np.ndarray, " views"]
    open_weight: Float[np.ndarray, "views r c"]
    open_ratio: Float[np.ndarray, " views"]
    tube_moved: bool
    tube_jitters: bool
    lines: Float[np.ndarray, "views r c"]
    side_lines: Float[np.ndarray, "views r 2"]
    noise_gain: float
    line_noise: float
    node_noise: float

    @property
    def line_floor(self) -> float:
        """The line integral that noise in the open beam stays below."""
        noise_margin = TruncationTolerances.shadow_noise * self.node_noise
        return TruncationTolerances.shadow_line_integral + noise_margin


class _BinnedViews(NamedTuple):
    """All that is kept from reading every count once. A transmission is NaN where no pixel is valid."""

    transmission: Float[np.ndarray, "views r c"]
    side_transmission: Float[np.ndarray, "views r 2"]
    masked_pixels: int
    saturated_pixels: int


def inspect(scan: Scan) -> Inspection:
    """Measure the scan. Counts that cannot be intensities are refused."""
    flat = finite_flat(scan)
    usable = usable_pixels(scan)
    saturation = saturation_level(scan)
    binned = _bin_views(scan, flat, usable, saturation)

    noise_gain, line_noise = noise_of(scan, flat, usable, saturation)
    pixels_per_node = max(1, flat.size / np.prod(NODES))
    node_noise = float(np.sqrt(noise_gain / np.median(flat[usable]) / pixels_per_node))

    tube = find_tube_output(scan, binned.transmission, node_noise)
    views_are_scaled = tube.varies or scan.tube_output is not None
    exposure = tube.level if views_are_scaled else np.ones_like(tube.level)
    lines = _line_integrals(binned.transmission, exposure)
    _refuse_other_units(lines)
    return Inspection(
        usable=usable,
        saturation=saturation,
        masked_pixels=binned.masked_pixels,
        saturated_pixels=binned.saturated_pixels,
        exposure=exposure,
        open_weight=tube.node_weight,
        open_ratio=tube.level,
        tube_moved=tube.varies,
        tube_jitters=tube.jitters,
        lines=lines,
        side_lines=_line_integrals(binned.side_transmission, exposure),
        noise_gain=noise_gain,
        line_noise=line_noise,
        node_noise=node_noise,
    )


def lines_in_cells(
    scan: Scan, inspection: Inspection, views: slice, shape: tuple[int, ...]
) -> Float[np.ndarray, "n r c"]:
    """The uncorrected line integrals of some `views`, in cells of any `shape` that tile the panel.

    A cell without a valid pixel takes the value of the nearest cell that has one.
    """
    flat = finite_flat(scan)
    lines = []
    for counts, exposure in zip(scan.data[views], inspection.exposure[views], strict=True):
        valid = valid_pixels(counts, inspection.usable, np.inf)
        scaled = (counts / exposure).astype(np.float32)
        cells = -np.log(_transmission(scaled, flat, valid, shape))
        missing = np.isnan(cells)
        if missing.any():
            nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
            cells = cells[tuple(nearest)]
        lines.append(cells)
    return np.nan_to_num(lines)


def _bin_views(
    scan: Scan,
    flat: Float[np.ndarray, "rows columns"],
    usable: Bool[np.ndarray, "rows columns"],
    saturation: float,
) -> _BinnedViews:
    """Read every count once, a few views at a time. A scan with nearly no valid count is refused."""
    field = in_field(scan.geometry, scan.field_mm)
    usable_share = usable.mean(0)
    lit_columns = np.flatnonzero(usable_share > _LIT_COLUMN * usable_share.max())
    sides = [lit_columns[:_SIDE_COLUMNS], lit_columns[-_SIDE_COLUMNS:]]
    side_shape = (NODES[0], 1)

    at_nodes = []
    at_sides = []
    masked = 0
    saturated = 0
    chunk_views = max(1, _CHUNK_PIXELS // flat.size)
    for first in range(0, len(scan.data), chunk_views):
        counts = np.asarray(scan.data[first : first + chunk_views], np.float32)
        valid = valid_pixels(counts, usable, saturation)
        masked += int(np.count_nonzero(field & ~valid))
        saturated += int(np.count_nonzero((counts >= saturation) & usable))
        at_nodes.append(_transmission(counts, flat, valid, NODES))
        both = [
            _transmission(counts[..., side], flat[:, side], valid[..., side], side_shape) for side in sides
        ]
        at_sides.append(np.concatenate(both, -1))

    if masked > CountTolerances.max_masked_share * field.sum() * len(scan.data):
        raise InputError(
            "nearly all pixels are zero, negative or not finite; the data must be intensities above the "
            "dark field"
        )
    return _BinnedViews(
        transmission=np.concatenate(at_nodes),
        side_transmission=np.concatenate(at_sides),
        masked_pixels=masked,
        saturated_pixels=saturated,
    )


def _transmission(
    counts: Float[np.ndarray, "*views rows columns"],
    flat: Float[np.ndarray, "rows columns"],
    valid: Bool[np.ndarray, "*views rows columns"],
    shape: tuple[int, ...],
) -> Float[np.ndarray, "*views r c"]:
    """The counts over the flat field, both summed over the valid pixels of each cell; NaN if it has none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        signal = shrink(np.where(valid, counts, 0), shape)
        open_signal = shrink(np.where(valid, flat, 0), shape)
        return signal / open_signal


def _line_integrals(
    transmission: Float[np.ndarray, "views r c"], exposure: Float[np.ndarray, " views"]
) -> Float[np.ndarray, "views r c"]:
    """−ln(transmission / exposure), and zero where nothing was measured."""
    return np.nan_to_num(-np.log(transmission / exposure[:, None, None]))


def _refuse_other_units(lines: Float[np.ndarray, "views r c"]) -> None:
    median = np.median(lines)
    too_bright = median < CountTolerances.min_median_line_integral
    too_dark = np.percentile(lines, _BRIGHTEST_PERCENTILE) > CountTolerances.max_lowest_line_integral
    if too_bright or too_dark:
        raise InputError(
            f"the data are typically {np.exp(-median):.3g} times the flat field; both must be "
            "intensities in the same units, not line integrals"
        )
