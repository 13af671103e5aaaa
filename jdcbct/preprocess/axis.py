"""The rotation axis on the panel, its lean, and the direction of rotation, as opposite rays show them."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jdcbct._util.validation import validated
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import AxisTolerances, DirectionTolerances, OppositeRayTolerances
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.opposite import MirrorFit, band_sinogram, match_opposite_rays, moving_part

# Where the bands lie, as shares of the panel's height.
_NEAR_SPREAD = 0.06  # about the midplane, where rays are truly opposite
_WIDE_SPREAD = 0.35  # about the midplane, in case it is empty
_TILT_SPREAD = 0.42  # about the panel's centre
_FARTHEST_MIDPLANE = 0.45  # from the panel's centre

_OFFSET_BANDS = 5
_TILT_BANDS = 13
_ENOUGH_VIEWS = 360
_PROBE_TILT_DEG = 2.0
_MISMATCH_FLOOR = 0.01  # keeps one perfect band from outweighing all others


class Alignment(NamedTuple):
    """What the data support; a field is None where they cannot tell.

    Attributes:
        offset_mm: The panel's column offset in mm, as a mean over views.
        tilt_deg: The lean in degrees of the axis's image towards higher columns as the row rises; 0 where
            none stands out from the noise.
        reversed: True where the angles need the other sign. The other two fields then assume it.
    """

    offset_mm: float | None
    tilt_deg: float | None
    reversed: bool | None


@validated
def find_alignment(scan: Scan, tilt: bool = True) -> Alignment:
    """Find the axis offset, the in-plane tilt and the direction of rotation from the projections.

    Args:
        scan: A scan with some opposite rays: a full turn, or half a turn plus part of the fan.
        tilt: Whether to look for the tilt, up to 5 degrees.

    Returns:
        The named tuple `(offset_mm, tilt_deg, reversed)`, each None where the data cannot tell: the panel's
        column offset in mm, the lean of the axis in degrees, and whether the angles need the other sign.
    """
    geometry, fit, is_reversed = _find_direction(scan)
    if fit is None:
        return Alignment(offset_mm=None, tilt_deg=None, reversed=None)
    scan = dataclasses.replace(scan, geometry=geometry)
    tilt_rad = _find_tilt_rad(scan) if tilt else None
    if tilt_rad is None:
        return Alignment(_offset_mm(geometry, fit), tilt_deg=None, reversed=is_reversed)
    if tilt_rad == 0:
        return Alignment(_offset_mm(geometry, fit), tilt_deg=0.0, reversed=is_reversed)

    tilted_fit = match_opposite_rays(_central_bands(scan, _NEAR_SPREAD, tilt_rad), geometry)
    if tilted_fit is not None:
        fit = tilted_fit
    # The tilt turns the panel about its centre, so the offset is wanted at that height.
    at_centre_mm = _offset_mm(geometry, fit) + np.tan(tilt_rad) * _midplane_mm(geometry)
    offset_mm = float(at_centre_mm * np.cos(tilt_rad))
    return Alignment(offset_mm, tilt_deg=float(np.rad2deg(tilt_rad)), reversed=is_reversed)


def find_axis_offset(scan: Scan) -> float | None:
    """The panel's column offset in mm that the data support, or None when they cannot tell.

    Where the offset differs from view to view, this is its mean. The scan needs some opposite rays: a
    full turn, with a centred or an offset panel, or half a turn plus part of the fan.
    """
    stride = max(1, scan.geometry.views // _ENOUGH_VIEWS)
    scan = scan.select_views(slice(None, None, stride))
    for bands in _sets_of_bands(scan):
        fit = match_opposite_rays(bands, scan.geometry)
        if fit is not None:
            return _offset_mm(scan.geometry, fit)
    return None


def _offset_mm(geometry: Geometry, fit: MirrorFit) -> float:
    stated_mm = np.mean(np.asarray(geometry.detector_offset)[:, 1])
    return float(stated_mm + fit.shift_mm)


def _midplane_mm(geometry: Geometry) -> float:
    """Where the plane of the source's orbit meets the panel, from the panel's centre."""
    height_mm = np.mean(np.asarray(geometry.source_offset)[:, 0] - np.asarray(geometry.detector_offset)[:, 0])
    farthest_mm = _FARTHEST_MIDPLANE * geometry.panel_size[0]
    return float(np.clip(height_mm, -farthest_mm, farthest_mm))


def _central_bands(scan: Scan, spread: float, tilt_rad: float = 0.0) -> list[np.ndarray]:
    """The sinograms of bands that reach the share `spread` of the panel to either side of the midplane."""
    panel_mm = scan.geometry.panel_size[0]
    heights_mm = _midplane_mm(scan.geometry) + panel_mm * np.linspace(-spread, spread, _OFFSET_BANDS)
    heights_mm = np.clip(heights_mm, -panel_mm / 2, panel_mm / 2)
    return [band_sinogram(scan, height_mm, tilt_rad) for height_mm in heights_mm]


def _sets_of_bands(scan: Scan) -> Iterator[list[np.ndarray]]:
    """The bands to try, best first. Rays are truly opposite only near the midplane, but it may be empty."""
    angles_deg = np.sort(np.asarray(scan.geometry.angles_deg) % 360)
    widest_gap_deg = np.diff(angles_deg, append=angles_deg[0] + 360).max()
    for spread in (_NEAR_SPREAD, _WIDE_SPREAD):
        bands = _central_bands(scan, spread)
        yield bands
        if widest_gap_deg < OppositeRayTolerances.max_gap_in_whole_turn_deg:
            yield [moving_part(band) for band in bands]


def _find_direction(scan: Scan) -> tuple[Geometry, MirrorFit | None, bool | None]:
    """The geometry that fits best, its fit, and whether it is the reversed one; None where that is unclear.

    Opposite rays lie 180° less twice the fan angle apart, and the sign of that tells the direction.
    """
    stated = scan.geometry
    backward = dataclasses.replace(stated, angles_deg=-stated.angles_deg)
    for bands in _sets_of_bands(scan):
        stated_fit = match_opposite_rays(bands, stated)
        backward_fit = match_opposite_rays(bands, backward)
        if stated_fit is None and backward_fit is None:
            continue
        if _is_clearly_worse(stated_fit, backward_fit):
            return backward, backward_fit, True
        if _is_clearly_worse(backward_fit, stated_fit):
            return stated, stated_fit, False
        return stated, stated_fit, None
    return stated, None, None


def _is_clearly_worse(fit: MirrorFit | None, other: MirrorFit | None) -> bool:
    limit = DirectionTolerances.min_mismatch_ratio * _mismatch(other) + DirectionTolerances.mismatch_margin
    return _mismatch(fit) > limit


def _mismatch(fit: MirrorFit | None) -> float:
    """A failed fit counts as the worst one that would have been accepted."""
    return 1 - OppositeRayTolerances.min_correlation if fit is None else fit.mismatch


class _Lean(NamedTuple):
    """The lean of a line on the panel, and its standard error."""

    angle_rad: float
    error_rad: float


def _apparent_lean(scan: Scan, band_tilt_rad: float) -> _Lean | None:
    """The lean of a line through the axis's positions in tilted bands up the panel; None if too few match."""
    heights_mm = scan.geometry.panel_size[0] * np.linspace(-_TILT_SPREAD, _TILT_SPREAD, _TILT_BANDS)
    matched = []
    for height_mm in heights_mm:
        fit = match_opposite_rays([band_sinogram(scan, height_mm, band_tilt_rad)], scan.geometry)
        if fit is not None:
            matched.append((height_mm, fit.shift_mm, fit.mismatch))
    if not matched:
        return None

    band_mm, shift_mm, mismatch = np.array(matched).T
    kept = np.abs(shift_mm - np.median(shift_mm)) < AxisTolerances.max_band_deviation * heights_mm[-1]
    if kept.sum() < AxisTolerances.min_bands:
        return None
    weight = 1 / np.sqrt(mismatch[kept] + _MISMATCH_FLOOR)
    (slope, _), covariance = np.polyfit(band_mm[kept], shift_mm[kept], 1, w=weight, cov=True)
    return _Lean(angle_rad=-float(np.arctan(slope)), error_rad=float(np.sqrt(covariance[0, 0])))


def _fit_lean(scan: Scan) -> _Lean | None:
    """The tilt at which bands square to the axis find that same axis; None if the bands cannot tell.

    The chords of a round shadow are bisected square to themselves at any tilt, so a band shows only a part
    of the true tilt. Two probes measure that part, and two Newton steps make up the rest.
    """
    probe_rad = np.deg2rad(_PROBE_TILT_DEG)
    max_tilt_rad = np.deg2rad(AxisTolerances.max_searched_tilt_deg)
    below = _apparent_lean(scan, -probe_rad)
    above = _apparent_lean(scan, probe_rad)
    if below is None or above is None:
        return None
    sensitivity = 1 - (above.angle_rad - below.angle_rad) / (2 * probe_rad)
    if sensitivity < AxisTolerances.min_tilt_sensitivity:
        return None

    tilt_rad = (below.angle_rad + above.angle_rad) / 2 / sensitivity
    if abs(tilt_rad) > max_tilt_rad:
        return None
    last = _apparent_lean(scan, tilt_rad)
    if last is None:
        return None
    tilt_rad += (last.angle_rad - tilt_rad) / sensitivity
    if abs(tilt_rad) > max_tilt_rad:
        return None
    return _Lean(angle_rad=float(tilt_rad), error_rad=float(last.error_rad / sensitivity))


def _find_tilt_rad(scan: Scan) -> float | None:
    """The tilt of the axis; zero if it is surely negligible, and None if the data cannot tell."""
    lean = _fit_lean(scan)
    if lean is None:
        return None
    # This tilt moves the top row by one column.
    one_pixel_rad = 2 * scan.geometry.pixel_size[1] / scan.geometry.panel_size[0]
    is_significant = abs(lean.angle_rad) > AxisTolerances.min_tilt_significance * lean.error_rad
    is_visible = abs(lean.angle_rad) > AxisTolerances.min_tilt_pixels * one_pixel_rad
    if is_significant and is_visible:
        return lean.angle_rad
    if lean.error_rad < AxisTolerances.max_tilt_error_pixels * one_pixel_rad:
        return 0.0
    return None
