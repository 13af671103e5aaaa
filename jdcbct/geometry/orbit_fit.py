"""The rotation axis and the isocentre that fit cone vectors in any frame."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct.geometry.cone_vectors import Pose, Vectors, central_rays, unit

Direction = Float[np.ndarray, " 3"]

# An orbit that wobbles fixes its axis only roughly, so the user's own axis and origin are kept if they are
# this near to the fitted ones. The centre's limit is a share of the source's distance.
_SAME_AXIS_DEG = 1.2
_SAME_CENTRE = 0.025
# An orbit that is a circle to within this share of its size has no wobble, and its fit is trusted.
_RIGID = 1e-4
_SAME_RIGID_AXIS_DEG = 0.01
# Sources whose plane leans more than this from the beam's plane are on a helix.
_MAX_PLANE_LEAN_DEG = 3.0
# The beam's directions show an axis if they curve by this much (RMS), and by several times their wobble.
_MIN_CURVE_RAD = 0.02
_MIN_CURVE_OVER_WOBBLE = 3
# On a shorter arc, a steady climb cannot be told from a leaning plane.
_MIN_ARC_FOR_CLIMB_DEG = 300
# Our axes in frames whose own z, y or x is the rotation axis. The second is RTK's.
_SQUARE_AXES = np.array([np.eye(3), [[1, 0, 0], [0, 0, 1], [0, -1, 0]], [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]])


def fitted_axis(vectors: Vectors) -> Direction | None:
    """Return the rotation axis, or None if the views turn too little to show it.

    A helix's climb is left for the geometry to refuse.
    """
    # The beam sweeps a cone about the axis, on a circle and on a helix alike.
    beam = unit(central_rays(vectors))
    if len(beam) < 3:
        return None
    _, (_, curve, wobble), directions = np.linalg.svd(beam - beam.mean(0), full_matrices=False)
    if curve < max(_MIN_CURVE_RAD * np.sqrt(len(beam)), _MIN_CURVE_OVER_WOBBLE * wobble):
        return None
    axes = _axes_about(directions[2])

    # The sources' plane is known more exactly: fit z = a·x + b·y + c·heading to them.
    x, y, z = (vectors[:, 0] @ axes).T
    beam_x, beam_y, _ = (beam @ axes).T
    heading_rad = np.unwrap(np.arctan2(beam_x, beam_y))
    if np.ptp(heading_rad) <= np.deg2rad(_MIN_ARC_FOR_CLIMB_DEG):
        heading_rad = np.zeros_like(heading_rad)
    terms = np.column_stack([x, y, heading_rad])
    slopes = np.linalg.lstsq(terms - terms.mean(0), z - z.mean(), rcond=1e-9)[0]
    normal = axes @ unit(np.array([-slopes[0], -slopes[1], 1]))
    return normal if _angle_deg(normal, axes[:, 2]) < _MAX_PLANE_LEAN_DEG else axes[:, 2]


def candidate_poses(
    vectors: Vectors, axis: Direction, shape: tuple[int, ...], keep_height: bool
) -> list[Pose]:
    """Return maps from our world to the vectors' frame: any that keeps its axes, and then the best fit.

    The isocentre is where the beam's middle crosses the axis. The frame's own origin is kept if it is on the
    axis to within the wobble, and if it is in the beam or `keep_height` is set.
    """
    source = vectors[:, 0]
    rigid = np.ptp(source @ axis) < _RIGID * np.linalg.norm(np.ptp(source, axis=0))
    same_axis_deg = _SAME_RIGID_AXIS_DEG if rigid else _SAME_AXIS_DEG
    fitted = _axes_about(axis)
    square = np.round(fitted)
    choices = [square, fitted] if _angle_deg(axis, square[:, 2]) < same_axis_deg else [fitted]
    poses = []
    for axes in choices:
        isocentre = _isocentre(vectors @ axes, shape, keep_height)
        poses.append(np.column_stack([axes, axes @ isocentre]))
    return poses


def _axes_about(axis: Direction) -> Float[np.ndarray, "3 3"]:
    """Return our axes as columns, with z along this line, and as near as they can be to the frame's own."""
    square = _SQUARE_AXES[np.abs(_SQUARE_AXES[:, :, 2] @ axis).argmax()]
    axis = axis * np.sign(axis @ square[:, 2])
    rotation = Rotation.align_vectors([axis], [square[:, 2]])[0]
    return rotation.as_matrix() @ square


def _angle_deg(first: Direction, second: Direction) -> float:
    """Return the angle between two lines."""
    cosine = np.clip(abs(first @ second), 0, 1)
    return float(np.rad2deg(np.arccos(cosine)))


def _isocentre(vectors: Vectors, shape: tuple[int, ...], keep_height: bool) -> Float[np.ndarray, " 3"]:
    """Return the isocentre of views that turn about z."""
    centre = _centre_of_rotation(vectors)
    source = vectors[:, 0]
    ray = central_rays(vectors)
    scale_at_axis = np.linalg.norm(source[:, :2] - centre, axis=1) / np.linalg.norm(ray[:, :2], axis=1)
    beam_middle_mm = np.mean(source[:, 2] + scale_at_axis * ray[:, 2])
    panel_height_mm = np.abs(vectors[:, 2:, 2]) @ shape[::-1]
    origin_in_beam = abs(beam_middle_mm) < np.mean(scale_at_axis * panel_height_mm) / 2
    height_mm = 0.0 if origin_in_beam or keep_height else beam_middle_mm
    return np.array([*centre, height_mm])


def _centre_of_rotation(vectors: Vectors) -> Float[np.ndarray, " 2"]:
    """For views about z, return the origin if the orbit fits it, or else the sources' circle's centre."""
    source = vectors[:, 0, :2]
    beam = unit(central_rays(vectors))[:, :2]
    origin = np.zeros(2)
    centre = _centre_of_circle(source)
    radius = np.linalg.norm(source - centre, axis=1)

    # A source may change its distance. The beam then still passes the true axis at one distance.
    def spread_of_misses(point: np.ndarray) -> float:
        x, y = (source - point).T
        return np.ptp(x * beam[:, 1] - y * beam[:, 0])

    rigid = max(np.ptp(radius), spread_of_misses(centre)) < _RIGID * radius.mean()
    near_enough = (_RIGID if rigid else _SAME_CENTRE) * radius.mean()
    if np.hypot(*centre) < near_enough or spread_of_misses(origin) < spread_of_misses(centre):
        return origin
    return centre


def _centre_of_circle(points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " 2"]:
    """Fit a circle by linear least squares: |p|² = 2 p·c + a constant."""
    mean = points.mean(0)
    squares = ((points - mean) ** 2).sum(1)
    return mean + np.linalg.lstsq(2 * (points - mean), squares - squares.mean())[0]
