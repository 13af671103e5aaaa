"""Where a phantom's body lies, from its outline, whatever else touches it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct.jobs.qa.sampling import BodyCylinder, MaskedVolume

_LEAST_RED = 0.15  # above foam and noise
_MOST_SLICES = 48
_LEAST_RADIUS_PIXELS = 6

# The edge is sought along spokes from the centre, at these shares of the guessed radius.
_SPOKES = np.exp(2j * np.pi * np.arange(72) / 72)
_SPOKE_RADII = np.linspace(0.75, 1.35, 61)

# An edge point is on a circle if it misses by less than the sum of these shares of a pixel and the radius.
_MISS_PIXELS = 0.3
_MISS_RADII = 0.005
_ROUND_SHARE = 0.45  # of the outline; a cradle or the edge of the field of view may take the rest
_SAME_RADIUS = 0.02  # the share by which the circles of one cylinder may differ

_FIT_ITERATIONS = 12
# On the shift in x and y, the tilt in x and y, and the radius. It holds the tilt if too few slices tell it.
_DAMPING = np.diag([1e-6, 1e-6, 0.05**2, 0.05**2, 1e-6])


class _RoundSlice(NamedTuple):
    """The circle in one slice, and the edge points that lie on it."""

    circle: BodyCylinder
    points_mm: Float[np.ndarray, "_ 3"]


def find_body(volume: MaskedVolume, diameter_mm: float | None, diameter_slack: float) -> BodyCylinder:
    """The cylinder, roughly along z, that the most slices show.

    Args:
        volume: The image.
        diameter_mm: The body's described diameter, or None if any will do.
        diameter_slack: The share by which the diameter may differ from that.
    """
    slices = _round_slices(volume)
    radii_mm = np.array([round_slice.circle.radius_mm for round_slice in slices])
    if diameter_mm is None:
        has_diameter = np.ones(len(slices), bool)
    else:
        has_diameter = np.abs(2 * radii_mm / diameter_mm - 1) <= diameter_slack
    if not has_diameter.any():
        raise InputError(
            f"the cylinder in the image is {2 * np.median(radii_mm):.0f} mm wide, not {diameter_mm:g}; check "
            "the phantom's name, and the scan's distances and pixel size"
        )
    same_radius = np.abs(radii_mm[:, None] / radii_mm - 1) < _SAME_RADIUS
    commonest = np.where(has_diameter, same_radius.sum(1), 0).argmax()
    body_slices = [slices[index] for index in np.flatnonzero(same_radius[commonest])]
    outline_mm = np.vstack([round_slice.points_mm for round_slice in body_slices])
    middle_slice = body_slices[len(body_slices) // 2]
    body, _ = _fit_cylinder(middle_slice.circle, outline_mm, volume.pixel_mm)
    return body


def _round_slices(volume: MaskedVolume) -> list[_RoundSlice]:
    """Those, among evenly spaced slices, in which enough of the outline lies on a circle."""
    is_matter = volume.red > _LEAST_RED
    if not is_matter.any():
        raise InputError(f"no voxel that the scan determines has an RED over {_LEAST_RED}; check the scan")
    edge_red = float(np.median(volume.red[is_matter])) / 2
    filled_slices = np.flatnonzero(is_matter.any((1, 2)))
    stride = int(np.ceil(len(filled_slices) / _MOST_SLICES))
    slices = []
    for index in filled_slices[::stride]:
        guess = _inscribed_circle(volume, int(index), edge_red)
        if guess.radius_mm < _LEAST_RADIUS_PIXELS * volume.pixel_mm:
            continue
        points_mm = _edge_points(volume, guess, edge_red)
        circle, misses_mm = _fit_cylinder(guess, points_mm, volume.pixel_mm)
        on_circle = misses_mm < _MISS_PIXELS * volume.pixel_mm + _MISS_RADII * guess.radius_mm
        if on_circle.sum() >= _ROUND_SHARE * len(_SPOKES):
            slices.append(_RoundSlice(circle, points_mm[on_circle]))
    if not slices:
        raise InputError(
            "no slice shows a round outline. The phantom must lie along the rotation axis, mostly inside the "
            "field of view and the grid"
        )
    return slices


def _inscribed_circle(volume: MaskedVolume, index: int, edge_red: float) -> BodyCylinder:
    """The widest circle in a slice's matter. It is the phantom's, since a couch or a stand is thinner."""
    grid = volume.grid
    solid = ndimage.binary_fill_holes(volume.red[index] > edge_red)
    padded_depth_mm = ndimage.distance_transform_edt(np.pad(solid, 1), grid.voxel_size[1:])
    depth_mm = padded_depth_mm[1:-1, 1:-1]
    row, column = np.unravel_index(depth_mm.argmax(), depth_mm.shape)
    center_mm = [grid.coordinates(2)[column], grid.coordinates(1)[row], grid.coordinates(0)[index]]
    return BodyCylinder(np.array(center_mm, float), np.array([0.0, 0.0, 1.0]), float(depth_mm[row, column]))


def _edge_points(volume: MaskedVolume, guess: BodyCylinder, edge_red: float) -> Float[np.ndarray, "points 3"]:
    """On each spoke that has one, the fall to air that is nearest to the guessed radius."""
    radii_mm = guess.radius_mm * _SPOKE_RADII
    excess = volume.at(guess.points_mm(np.outer(_SPOKES, radii_mm), 0.0)) - edge_red
    falls = (excess[:, :-1] > 0) & (excess[:, 1:] <= 0)
    spokes = np.flatnonzero(falls.any(1))
    from_guess_mm = np.where(falls[spokes], np.abs(radii_mm[1:] - guess.radius_mm), np.inf)
    steps = from_guess_mm.argmin(1)
    # Interpolate between the last sample inside and the first outside.
    inner = excess[spokes, steps]
    outer = excess[spokes, steps + 1]
    edge_mm = radii_mm[steps] + (radii_mm[1] - radii_mm[0]) * inner / (inner - outer)
    return guess.points_mm(_SPOKES[spokes] * edge_mm, 0.0)


def _fit_cylinder(
    guess: BodyCylinder, points_mm: Float[np.ndarray, "points 3"], pixel_mm: float
) -> tuple[BodyCylinder, Float[np.ndarray, " points"]]:
    """The cylinder through most of the points, and how far each is from it.

    It takes Gauss-Newton steps with Cauchy's weights, 1 / (1 + (miss / scale)²). The scale shrinks from a
    pixel to a quarter of one, so that points on a couch or a stand soon count for nothing.
    """
    center_mm = guess.center_mm
    axis = guess.axis
    radius_mm = guess.radius_mm
    for scale_mm in np.geomspace(pixel_mm, pixel_mm / 4, _FIT_ITERATIONS):
        along_mm = (points_mm - center_mm) @ axis
        outward_mm = points_mm - center_mm - np.outer(along_mm, axis)
        distance_mm = np.linalg.norm(outward_mm, axis=1)
        misses_mm = distance_mm - radius_mm

        normal = outward_mm[:, :2] / distance_mm[:, None]
        jacobian = np.column_stack([normal, normal * along_mm[:, None] / radius_mm, np.ones(len(points_mm))])
        weighted = jacobian.T / (1 + (misses_mm / scale_mm) ** 2)
        step_mm = np.linalg.solve(weighted @ jacobian + _DAMPING, weighted @ misses_mm)
        shift_x, shift_y, tilt_x, tilt_y, growth = step_mm

        center_mm = center_mm + np.array([shift_x, shift_y, 0])
        axis = axis + np.array([tilt_x, tilt_y, 0]) / radius_mm
        axis = axis / np.linalg.norm(axis)
        radius_mm = radius_mm + growth
    return BodyCylinder(center_mm, axis, float(radius_mm)), np.abs(misses_mm)
