"""One pass over the counts on the host: bad pixels, noise, tube output, and where the shadows fall."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import NODES, shrink
from jdcbct.data.scan import Scan
from jdcbct.physics.tabulate import in_field

_CHUNK_PIXELS = 2**22
_NOISE_VIEWS = 16
_THINNEST_COUCH = 0.04  # the share of the beam that it stops
_DIMMEST_FLAT = 0.01  # of the brightest; dimmer pixels lie behind a collimator


class Inspection(NamedTuple):
    usable: Bool[np.ndarray, "rows columns"]
    saturation: float
    """Counts from here up are saturated."""
    masked_pixels: int
    saturated_pixels: int
    exposure: Float[np.ndarray, " views"]
    """Stated, measured, or one if the tube seems steady."""
    open_weight: Float[np.ndarray, "views r c"]
    beside: Float[np.ndarray, " views"]
    """The transmission at the nodes of that weight."""
    tube_moved: bool
    lines: Float[np.ndarray, "views r c"]
    """Uncorrected line integrals at the nodes."""
    side_lines: Float[np.ndarray, "views r 2"]
    """The same in the outermost usable columns."""
    noise_gain: float
    line_noise: float
    node_noise: float
    """In a node of the open beam, as a share of its signal."""

    @property
    def line_floor(self) -> float:
        """The line integral that noise in the open beam stays below."""
        return 0.01 + 6 * self.node_noise


def valid_pixels(data: np.ndarray, usable: np.ndarray, saturation: float) -> np.ndarray:
    return (data > 0) & (data < saturation) & usable


def _finite_flat(scan: Scan) -> np.ndarray:
    return np.nan_to_num(scan.flat, posinf=0).astype(np.float32)


def usable_pixels(scan: Scan) -> Bool[np.ndarray, "rows columns"]:
    flat = _finite_flat(scan)
    usable = in_field(scan.geometry, scan.field_mm) & (flat > _DIMMEST_FLAT * np.percentile(flat, 99))
    if not usable.any():
        raise InputError("no pixel inside the field has a positive flat field; check the flat and field_mm")
    return usable


def saturation_level(scan: Scan) -> float:
    """An unstated saturation level: many pixels share the top value although their flat field is brighter."""
    data, flat = (
        np.nan_to_num(scan.data[:: max(1, len(scan.data) // _NOISE_VIEWS)], posinf=0),
        _finite_flat(scan),
    )
    top = 0.9999 * float(data.max(0)[flat > 0].max(initial=0))
    clipped = (data >= top) & (flat > 1.002 * top) & (top > 0.3 * flat)
    return top if clipped.mean() > 0.005 else np.inf


def _transmission(
    data: np.ndarray, flat: np.ndarray, valid: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Over each cell's valid pixels; NaN where it has none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return shrink(np.where(valid, data, 0), shape) / shrink(np.where(valid, flat, 0), shape)


def lines_in_cells(
    scan: Scan, inspection: Inspection, views: slice, shape: tuple[int, ...]
) -> Float[np.ndarray, "n r c"]:
    """Uncorrected line integrals in cells that tile the panel. One with no valid pixel has its nearest's."""
    flat, lines = _finite_flat(scan), []
    for view, exposure in zip(scan.data[views], inspection.exposure[views], strict=True):
        valid = valid_pixels(view, inspection.usable, np.inf)
        cells = -np.log(_transmission((view / exposure).astype(np.float32), flat, valid, shape))
        if (missing := np.isnan(cells)).any():
            cells = cells[tuple(ndimage.distance_transform_edt(missing, None, False, True))]
        lines.append(cells)
    return np.nan_to_num(lines)


def inspect(scan: Scan) -> Inspection:
    field, flat, usable = in_field(scan.geometry, scan.field_mm), _finite_flat(scan), usable_pixels(scan)
    lit = np.flatnonzero(usable.mean(0) > 0.5 * usable.mean(0).max())
    saturation = saturation_level(scan)
    sides = [lit[:2], lit[-2:]]
    nodes, edges, masked, saturated, step = [], [], 0, 0, max(1, _CHUNK_PIXELS // flat.size)
    for first in range(0, len(scan.data), step):
        data = np.asarray(scan.data[first : first + step], np.float32)
        valid = valid_pixels(data, usable, saturation)
        masked += int(np.count_nonzero(field & ~valid))
        saturated += int(np.count_nonzero((data >= saturation) & usable))
        nodes.append(_transmission(data, flat, valid, NODES))
        edges.append(
            np.concatenate(
                [_transmission(data[..., s], flat[:, s], valid[..., s], (NODES[0], 1)) for s in sides], -1
            )
        )
    if masked > 0.95 * field.sum() * len(scan.data):
        raise InputError(
            "nearly all pixels are zero, negative or not finite; the data must be intensities above the "
            "dark field"
        )
    transmission = np.concatenate(nodes)
    gain, line_noise = noise_of(scan, flat, usable, saturation)
    node_noise = float(np.sqrt(gain / np.median(flat[usable]) / max(1, flat.size / np.prod(NODES))))
    beside, open_weight, moved = _beside_the_object(scan, transmission, node_noise)
    exposure = beside if moved or scan.tube_output is not None else np.ones_like(beside)
    lines, side_lines = (
        np.nan_to_num(-np.log(t / exposure[:, None, None])) for t in (transmission, np.concatenate(edges))
    )
    if np.median(lines) < -0.7 or (np.percentile(lines, 99.9) > 0.7 and np.percentile(lines, 0.1) > 6):
        raise InputError(
            f"the data are typically {np.exp(-np.median(lines)):.3g} times the flat field; both must be "
            "intensities in the same units, not line integrals"
        )
    return Inspection(
        usable,
        saturation,
        masked,
        saturated,
        exposure,
        open_weight,
        beside,
        moved,
        lines,
        side_lines,
        gain,
        line_noise,
        node_noise,
    )


def noise_of(scan: Scan, flat: np.ndarray, usable: np.ndarray, saturation: float) -> tuple[float, float]:
    """Noise from the finest alternation over views, rows and columns, where an object leaves least."""
    order = np.argsort(scan.geometry.angles_deg)
    first = np.unique(np.linspace(0, max(len(order) - 2, 0), _NOISE_VIEWS).astype(int))
    data = np.asarray(scan.data[order[np.minimum(first[:, None] + [0, 1], len(order) - 1)]], np.float32)
    data = np.where(valid_pixels(data, usable, saturation), data, np.nan)
    detail, signal, open_signal, terms = 2 * np.sqrt(data), data, flat[None, None], 1
    for axis in (1, 2, 3):
        if data.shape[axis] > 1:
            keep = (slice(None),) * axis + (slice(1, None),)
            detail, signal, terms = np.diff(detail, axis=axis), signal[keep], 2 * terms
            open_signal = open_signal[keep] if axis > 1 else open_signal
    shadow = np.isfinite(detail) & (signal < 0.9 * open_signal)
    if shadow.sum() < 100:
        return 0.0, 0.0
    gain = float((1.4826 * np.median(np.abs(detail[shadow]))) ** 2 / terms)
    return gain, float(np.sqrt(gain / np.median(signal[shadow])))


def _behind_a_couch(transmission: np.ndarray, level: np.ndarray) -> Bool[np.ndarray, " views"]:
    """The views whose brightest part is only a couch that fills the panel.

    They are dimmer than the rest, in a scan where something passes over a side of the panel and leaves it.
    """
    sides = transmission[..., [0, -1]].max(1) / np.maximum(level, 1e-9)[:, None]
    passes = (((sides > 0.97).mean(0) > 0.1) & ((sides < 0.93).mean(0) > 0.05)).any()
    jitter = np.median(np.abs(np.diff(level))) if len(level) > 1 else 0.0
    return passes & (level < (1 - _THINNEST_COUCH) * np.percentile(level, 90) - 3 * jitter)


def _beside_the_object(
    scan: Scan, transmission: np.ndarray, node_noise: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each view's tube output, as stated or from unshadowed nodes; their weights; and whether it moved."""
    unmeasured = np.zeros(transmission.shape, np.float32)
    if scan.tube_output is not None:
        return np.asarray(scan.tube_output, np.float32), unmeasured, False
    nodes = np.nan_to_num(transmission).reshape(len(transmission), -1)
    top = np.percentile(nodes, 98, axis=1, keepdims=True)
    plateau = np.abs(nodes - top) <= (0.015 + 4 * node_noise) * top
    level = (nodes * plateau).sum(1) / np.maximum(plateau.sum(1), 1)
    # The open beam is a level plateau, and nearly all views show one; a shadow's brightest part is not.
    seen = (plateau.mean(1) >= 0.04) & (level > 0.6 * np.median(level)) & (level > 0)
    covered = _behind_a_couch(np.nan_to_num(transmission), level)
    seen &= ~covered
    if (seen | covered).mean() < 0.8 or seen.mean() < 0.1 or np.median(level) < 0.2:
        return np.ones(len(nodes), np.float32), unmeasured, False
    order = np.argsort(scan.geometry.angles_deg[seen])
    jitter = np.diff(level[seen][order]).std() if seen.sum() > 2 else 0.0
    # Scatter alone lifts the open beam by up to a few percent, and smoothly.
    steady = level[seen].min() > 0.995 and level[seen].max() < 1.04 and jitter < 0.002 + node_noise / 2
    views = np.arange(len(nodes))
    weight = plateau * seen[:, None] / np.maximum(plateau.sum(1, keepdims=True), 1)
    beside = np.interp(views, views[seen], level[seen]).astype(np.float32)
    return beside, weight.reshape(transmission.shape).astype(np.float32), not steady
