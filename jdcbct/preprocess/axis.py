"""The rotation axis on the panel, its lean, and the direction of rotation."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jdcbct._util.validation import validated
from jdcbct.data.scan import Scan
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.opposite import Match, band_sinogram, match_opposite_rays, moving_part

_MAX_TILT_DEG = 5.0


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


def _midplane_mm(geometry: Geometry) -> float:
    """Where the plane of the source's orbit meets the panel, from the panel's centre."""
    height = np.mean(np.asarray(geometry.source_offset)[:, 0] - np.asarray(geometry.detector_offset)[:, 0])
    return float(np.clip(height, -0.45 * geometry.panel_size[0], 0.45 * geometry.panel_size[0]))


def _central_bands(scan: Scan, spread: float, tilt_rad: float = 0.0) -> list[np.ndarray]:
    size = scan.geometry.panel_size[0]
    heights = np.clip(
        _midplane_mm(scan.geometry) + size * np.linspace(-spread, spread, 5), -size / 2, size / 2
    )
    return [band_sinogram(scan, height, tilt_rad) for height in heights]


def _attempts(scan: Scan) -> Iterator[list[np.ndarray]]:
    """Sets of bands, best first: rays are truly opposite only near the midplane, but it may be empty."""
    angles = np.sort(np.asarray(scan.geometry.angles_deg) % 360)
    whole_turn = np.diff(angles, append=angles[0] + 360).max() < 15
    for spread in (0.06, 0.35):
        yield (bands := _central_bands(scan, spread))
        if whole_turn:
            yield [moving_part(band) for band in bands]


def _offset_mm(geometry: Geometry, match: Match) -> float:
    return float(np.mean(np.asarray(geometry.detector_offset)[:, 1]) + match.shift_mm)


def find_axis_offset(scan: Scan) -> float | None:
    """The panel's column offset in mm that the data support, or None when they cannot tell.

    Where the offset differs from view to view, this is its mean. The scan needs some opposite rays: a
    full turn, with a centred or an offset panel, or half a turn plus part of the fan.
    """
    scan = scan.select_views(slice(None, None, max(1, scan.geometry.views // 360)))
    for bands in _attempts(scan):
        if (match := match_opposite_rays(bands, scan.geometry)) is not None:
            return _offset_mm(scan.geometry, match)
    return None


def _direction(scan: Scan) -> tuple[Geometry, Match | None, bool | None]:
    """Opposite rays lie 180° less twice the fan angle apart, and the sign of that tells the direction."""
    forward = scan.geometry
    backward = dataclasses.replace(forward, angles_deg=-forward.angles_deg)
    for bands in _attempts(scan):
        matches = [match_opposite_rays(bands, geometry) for geometry in (forward, backward)]
        if any(matches):
            break
    else:
        return forward, None, None
    ahead, back = (0.5 if match is None else match.mismatch for match in matches)
    if ahead > 1.2 * back + 0.003:
        return backward, matches[1], True
    return forward, matches[0], False if back > 1.2 * ahead + 0.003 else None


def _axis_slope(scan: Scan, tilt_rad: float) -> tuple[float, float] | None:
    """The lean of a line through the axis's position in bands up the panel, and its standard error."""
    heights = scan.geometry.panel_size[0] * np.linspace(-0.42, 0.42, 13)
    matches = {h: match_opposite_rays([band_sinogram(scan, h, tilt_rad)], scan.geometry) for h in heights}
    found = np.array([(h, *match) for h, match in matches.items() if match is not None]).reshape(-1, 3)
    if len(found):
        found = found[np.abs(found[:, 1] - np.median(found[:, 1])) < 0.1 * heights[-1]]
    if len(found) < 5:
        return None
    line, covariance = np.polyfit(found[:, 0], found[:, 1], 1, w=1 / np.sqrt(found[:, 2] + 0.01), cov=True)
    return -float(np.arctan(line[0])), float(np.sqrt(covariance[0, 0]))


def _tilt_rad(scan: Scan) -> float | None:
    """The tilt at which bands square to the axis find that same axis."""
    # Chords of a round shadow are bisected square to themselves at any tilt, so a band tells only
    # part of the truth. Two probes measure that part, and Newton steps make up the rest.
    probe = np.deg2rad(2.0)
    left, right = _axis_slope(scan, -probe), _axis_slope(scan, probe)
    if left is None or right is None or (told := 1 - (right[0] - left[0]) / (2 * probe)) < 0.1:
        return None
    tilt = (left[0] + right[0]) / 2 / told
    if abs(tilt) > np.deg2rad(_MAX_TILT_DEG) or (last := _axis_slope(scan, tilt)) is None:
        return None
    tilt, error = tilt + (last[0] - tilt) / told, last[1] / told
    if abs(tilt) > np.deg2rad(_MAX_TILT_DEG):
        return None
    pixel = 2 * scan.geometry.pixel_size[1] / scan.geometry.panel_size[0]  # moves the top row by one column
    if abs(tilt) > max(4 * error, 0.15 * pixel):
        return float(tilt)
    return 0.0 if error < 0.5 * pixel else None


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
    geometry, match, backward = _direction(scan)
    if match is None:
        return Alignment(None, None, None)
    scan = dataclasses.replace(scan, geometry=geometry)
    lean = _tilt_rad(scan) if tilt else None
    if lean:
        match = match_opposite_rays(_central_bands(scan, 0.06, lean), geometry) or match
        # The tilt turns the panel about its centre, so the offset is wanted at that height.
        offset = (_offset_mm(geometry, match) + np.tan(lean) * _midplane_mm(geometry)) * np.cos(lean)
        return Alignment(float(offset), float(np.rad2deg(lean)), backward)
    return Alignment(_offset_mm(geometry, match), lean, backward)
