"""Where a cylinder lies, from its outline, whatever else touches it."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct.jobs.qa.sampling import Cylinder, Volume

_LEAST_RED = 0.15  # above foam and noise
_MOST_SLICES = 48
_RAYS = np.exp(2j * np.pi * np.arange(72) / 72)
_ROUND_SHARE = 0.45  # of the outline; a cradle or the edge of the field of view may take the rest
_LEAST_RADIUS_PIXELS = 6


def _inscribed_circle(volume: Volume, index: int, edge_red: float) -> tuple[complex, float]:
    """A couch or a stand is thinner than the phantom, so the widest circle in a slice is the phantom's."""
    solid = ndimage.binary_fill_holes(volume.red[index] > edge_red)
    depth = ndimage.distance_transform_edt(np.pad(solid, 1), volume.grid.voxel_size[1:])[1:-1, 1:-1]
    j, i = np.unravel_index(depth.argmax(), depth.shape)
    return complex(volume.grid.coordinates(2)[i], volume.grid.coordinates(1)[j]), float(depth[j, i])


def _edge_points(volume: Volume, guess: Cylinder, edge_red: float) -> Float[np.ndarray, "points 3"]:
    """On each ray from the centre, the fall to air that is nearest to the guessed radius."""
    radii = guess.radius_mm * np.linspace(0.75, 1.35, 61)
    over = volume.at(guess.points_mm(np.outer(_RAYS, radii), 0.0)) - edge_red
    falls = (over[:, :-1] > 0) & (over[:, 1:] <= 0)
    ray = np.flatnonzero(falls.any(1))
    step = np.where(falls[ray], np.abs(radii[1:] - guess.radius_mm), np.inf).argmin(1)
    inner, outer = over[ray, step], over[ray, step + 1]
    return guess.points_mm(_RAYS[ray] * (radii[step] + (radii[1] - radii[0]) * inner / (inner - outer)), 0.0)


def _fitted(
    guess: Cylinder, points: Float[np.ndarray, "points 3"], pixel_mm: float
) -> tuple[Cylinder, Float[np.ndarray, " points"]]:
    """The cylinder through most points, and how far each is from it: Gauss-Newton, Cauchy's weights."""
    center, axis, radius = guess.center_mm, guess.axis, guess.radius_mm
    # The lean is held where too few slices tell it.
    damping = np.diag([1e-6, 1e-6, 0.05**2, 0.05**2, 1e-6])
    for scale_mm in np.geomspace(pixel_mm, pixel_mm / 4, 12):
        along = (points - center) @ axis
        outward = points - center - np.outer(along, axis)
        distance = np.linalg.norm(outward, axis=1)
        normal, misses_mm = outward[:, :2] / distance[:, None], distance - radius
        slopes = np.column_stack([normal, normal * along[:, None] / radius, np.ones(len(points))])
        weighted = slopes.T / (1 + (misses_mm / scale_mm) ** 2)
        x, y, lean_x, lean_y, growth = np.linalg.solve(weighted @ slopes + damping, weighted @ misses_mm)
        center, axis = center + np.array([x, y, 0]), axis + np.array([lean_x, lean_y, 0]) / radius
        axis, radius = axis / np.linalg.norm(axis), radius + growth
    return Cylinder(center, axis, float(radius)), np.abs(misses_mm)


def find_cylinder(volume: Volume, diameter_mm: float | None, slack: float) -> Cylinder:
    """The cylinder, roughly along z and within a share `slack` of this diameter, that most slices show."""
    matter = volume.red > _LEAST_RED
    if not matter.any():
        raise InputError(f"no voxel that the scan determines has an RED over {_LEAST_RED}; check the scan")
    edge_red, filled = float(np.median(volume.red[matter])) / 2, np.flatnonzero(matter.any((1, 2)))
    circles = []
    for index in filled[:: -(-len(filled) // _MOST_SLICES)]:
        center, radius = _inscribed_circle(volume, int(index), edge_red)
        if radius < _LEAST_RADIUS_PIXELS * volume.pixel_mm:
            continue
        z = float(volume.grid.coordinates(0)[index])
        guess = Cylinder(np.array([center.real, center.imag, z]), np.array([0.0, 0.0, 1.0]), radius)
        circle, misses_mm = _fitted(guess, points := _edge_points(volume, guess, edge_red), volume.pixel_mm)
        near = misses_mm < 0.3 * volume.pixel_mm + 0.005 * radius
        if near.sum() >= _ROUND_SHARE * len(_RAYS):
            circles.append((circle, points[near]))
    if not circles:
        raise InputError(
            "no slice shows a round outline. The phantom must lie along the rotation axis, mostly inside the "
            "field of view and the grid"
        )
    radii = np.array([circle.radius_mm for circle, _ in circles])
    suits = np.abs(2 * radii / (diameter_mm or 2 * radii) - 1) <= slack
    if not suits.any():
        raise InputError(
            f"the cylinder in the image is {2 * np.median(radii):.0f} mm wide, not {diameter_mm:g}; check "
            "the phantom's name, and the scan's distances and pixel size"
        )
    alike = np.abs(radii[:, None] / radii - 1) < 0.02
    chosen = [circles[n] for n in np.flatnonzero(alike[(alike.sum(1) * suits).argmax()])]
    outline = np.vstack([points for _, points in chosen])
    return _fitted(chosen[len(chosen) // 2][0], outline, volume.pixel_mm)[0]
