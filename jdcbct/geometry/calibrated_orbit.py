"""From views in any frame, as cone vectors, to an orbit about our z axis, and back.

Cone vectors are ASTRA's: the source, the panel's centre, and the steps to the next column and the next row.
"""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError
from jdcbct.geometry.tilt import LEEWAY_DEG, MAX_TILT_DEG, pixel_rays, tilted
from jdcbct.geometry.views import Geometry, as_frame

Vectors = Float[np.ndarray, "views 4 3"]
Pose = Float[np.ndarray, "3 4"]

_SAME_AXIS_DEG, _SAME_CENTRE = 1.2, 0.025  # the centre's is a share of the source's distance
_RIGID = 1e-4  # of that distance: an orbit that fits so well has no wobble to hide its frame in
_PLANE_DEG = 3.0  # sources whose plane leans more from the beam's are on a helix
_MOST_SKEW = 0.03  # the cosine between a panel's rows and columns
# Our axes in frames whose own z, y or x is the rotation axis. The second is RTK's.
_SQUARE = np.array([np.eye(3), [[1, 0, 0], [0, 0, 1], [0, -1, 0]], [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]])


def _view_frames(angles_deg: Float[Any, "*views"]) -> Float[np.ndarray, "*views 3 3"]:
    """Each view's z, column axis and normal, as rows of x, y, z."""
    theta = np.deg2rad(np.asarray(angles_deg, float))
    sin, cos, zero = np.sin(theta), np.cos(theta), np.zeros_like(theta)
    return np.moveaxis(
        np.array([[zero, zero, zero + 1], [cos, sin, zero], [-sin, cos, zero]]), (0, 1), (-2, -1)
    )


def _moved(vectors: Vectors, pose: Pose) -> Vectors:
    return vectors @ pose[:, :3].T + np.outer([1, 1, 0, 0], pose[:, 3])


def unit(vectors: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 3"]:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def twelve_a_view(values: Any, shape: tuple[int, int], name: str) -> Float[np.ndarray, "views _ _"]:
    array = np.asarray(values, float)
    if array.shape[-1:] != (12,) and array.shape[-2:] != shape:
        raise InputError(f"the {name} must have shape (views, 12) or {('views', *shape)}, not {array.shape}")
    if not array.size or not (np.abs(array) < 1e15).all():
        raise InputError(f"the {name} must be finite numbers, for one view or more")
    return array.reshape(-1, *shape)


def check_spans(bases: Float[np.ndarray, "views 3 3"], fault: str) -> None:
    lengths = np.linalg.norm(bases, axis=-1)
    if (flat := np.abs(np.linalg.det(bases)) <= 1e-9 * lengths.prod(-1) + 1e-200).any():
        raise InputError(f"view {flat.argmax() + 1} {fault}")


def _one_rectangle(pairs: Float[np.ndarray, "views 2 3"]) -> bool:
    """At right angles, and in one proportion in all views."""
    first, second = np.linalg.norm(pairs, axis=-1).T
    square = np.abs(np.einsum("vi,vi->v", pairs[:, 0], pairs[:, 1])) < _MOST_SKEW * first * second
    return bool(square.all() and np.ptp(np.log(first / second)) < 0.1)


def are_cone_vectors(numbers: Vectors) -> bool:
    """They end in a pixel's sides. So, by chance, do matrices about z, which their own pixels give away."""
    rows = numbers.reshape(-1, 3, 4)[..., :3]
    if len(numbers) > 2 and _one_rectangle(np.cross(rows[:, :2], rows[:, 2:])):
        return False
    sides = np.linalg.norm(numbers[:, 2:], axis=-1)
    return _one_rectangle(numbers[:, 2:]) and bool((np.ptp(sides, axis=0) < 0.1 * sides[0]).all())


def _turned_onto(axis: Float[np.ndarray, " 3"]) -> Float[np.ndarray, "3 3"]:
    """Our axes, with z along this line, as near as they can be to the frame's own."""
    square = _SQUARE[np.abs(_SQUARE[:, :, 2] @ axis).argmax()]
    axis = axis * np.sign(axis @ square[:, 2])
    return Rotation.align_vectors([axis], [square[:, 2]])[0].as_matrix() @ square


def _angle_deg(a: Float[np.ndarray, " 3"], b: Float[np.ndarray, " 3"]) -> float:
    return float(np.rad2deg(np.arccos(np.clip(abs(a @ b), 0, 1))))


def _fitted_axis(vectors: Vectors) -> Float[np.ndarray, " 3"] | None:
    """None if the views turn too little to tell. A helix's climb is left for the geometry to refuse."""
    # The beam sweeps a cone about the axis, on a circle and on a helix alike.
    beam = unit(vectors[:, 1] - vectors[:, 0])
    _, spread, directions = np.linalg.svd(beam - beam.mean(0), full_matrices=False)
    if len(beam) < 3 or spread[1] < max(0.02 * np.sqrt(len(beam)), 3 * spread[2]):
        return None
    turn = _turned_onto(directions[2])
    (x, y, z), heading = (vectors[:, 0] @ turn).T, np.unwrap(np.arctan2(*(beam @ turn).T[:2]))
    terms = np.column_stack([x, y, heading * (np.ptp(heading) > np.deg2rad(300))])
    slope = np.linalg.lstsq(terms - terms.mean(0), z - z.mean(), rcond=1e-9)[0]
    axis = turn @ unit(np.array([-slope[0], -slope[1], 1]))
    return axis if _angle_deg(axis, turn[:, 2]) < _PLANE_DEG else turn[:, 2]


def _fitted_centre(vectors: Vectors) -> Float[np.ndarray, " 2"]:
    """For views about z: the origin if the orbit fits it, and otherwise the centre of the sources' circle."""
    source, beam = vectors[:, 0, :2], unit(vectors[:, 1] - vectors[:, 0])[:, :2]
    near = source - source.mean(0)
    centre = source.mean(0) + np.linalg.lstsq(2 * near, (near**2).sum(1) - (near**2).sum(1).mean())[0]
    radius = np.linalg.norm(source - centre, axis=1)
    # A source may change its distance; then the beam still passes the axis at one distance.
    passes = [np.ptp((source - c)[:, 0] * beam[:, 1] - (source - c)[:, 1] * beam[:, 0]) for c in (0, centre)]
    rigid = max(np.ptp(radius), passes[1]) < _RIGID * radius.mean()
    fits = np.hypot(*centre) < (_RIGID if rigid else _SAME_CENTRE) * radius.mean() or passes[0] < passes[1]
    return np.zeros(2) if fits else centre


def _poses(
    vectors: Vectors, axis: Float[np.ndarray, " 3"], shape: tuple[int, ...], keep_height: bool
) -> list[Pose]:
    """Maps from our world to the vectors' frame: first any that keeps its axes, then the best fit."""
    source = vectors[:, 0]
    turns = [fitted := _turned_onto(axis)]
    rigid = np.ptp(source @ axis) < _RIGID * np.linalg.norm(np.ptp(source, axis=0))
    if _angle_deg(axis, (square := np.round(fitted))[:, 2]) < (0.01 if rigid else _SAME_AXIS_DEG):
        turns.insert(0, square)
    poses = []
    for turn in turns:
        ours = vectors @ turn
        centre, beam = _fitted_centre(ours), ours[:, 1] - ours[:, 0]
        reach = np.linalg.norm(ours[:, 0, :2] - centre, axis=1) / np.linalg.norm(beam[:, :2], axis=1)
        height = np.mean(ours[:, 0, 2] + reach * beam[:, 2])
        in_beam = abs(height) < np.mean(reach * (np.abs(ours[:, 2:, 2]) @ shape[::-1])) / 2
        poses.append(np.column_stack([turn, turn @ [*centre, 0 if in_beam or keep_height else height]]))
    return poses


def _placed(vectors: Vectors, shape: tuple[int, ...], pose: Pose) -> Geometry:
    """Each view's angle is that of its panel's normal, so that only pitch and roll are left as tilt."""
    ours = _moved(vectors, np.column_stack([pose[:, :3].T, -pose[:, :3].T @ pose[:, 3]]))
    beam, normal = unit(ours[:, 1] - ours[:, 0]), unit(np.cross(ours[:, 2], ours[:, 3]))
    if (slant := np.rad2deg(np.arcsin(np.abs(beam[:, 2]).mean()))) > MAX_TILT_DEG + LEEWAY_DEG:
        raise InputError(
            f"the beam meets the rotation axis {slant:.0f}° from square, as in laminography, which leaves "
            f"densities undetermined; scan within {MAX_TILT_DEG:g}° of square, or use ASTRA or CIL for "
            "structure"
        )
    normal *= np.sign(np.einsum("vi,vi->v", normal, beam))[:, None]
    angles = np.rad2deg(np.unwrap(np.arctan2(-normal[:, 0], normal[:, 1]))).round(9) + 0.0
    local = ours @ _view_frames(angles).mT
    source, centre = local[:, 0].round(6) + 0.0, local[:, 1].round(6) + 0.0
    pitch = [float(f"{np.linalg.norm(ours[:, k], axis=1).mean():.6g}") for k in (3, 2)]
    # A panel that was put at the axis must not fall short of it by rounding.
    depth = np.where(np.abs(centre[:, 2]) < 1e-5 * np.abs(source[:, 2]), 0, centre[:, 2])
    if (depth < 0).any() and (source[:, 2] < 0).all():
        raise InputError(
            f"the panel lies {np.min(depth - source[:, 2]):.4g} mm from the source, short of the axis at "
            f"{-source[:, 2].mean():.4g} mm; give all lengths in mm, and the pixel size on the panel"
        )
    upright = Geometry.circular(
        angles, -source[:, 2], depth - source[:, 2], shape, pitch, centre[:, :2], source[:, :2]
    )
    axes = local[:, :1:-1] / np.array(pitch)[:, None]
    return tilted(dataclasses.replace(upright, user_frame=as_frame(pose)), axes)


def geometry_of_vectors(vectors: Vectors, shape: tuple[int, ...], keep_height: bool = False) -> Geometry:
    """In the vectors' own axes if the orbit is a circle in them, and otherwise in those that fit it.

    The isocentre is where the beam's middle crosses the axis. The vectors' own origin is kept if it is on the
    axis to within the wobble, and either in the beam or `keep_height` is set.
    """
    bases = np.stack([vectors[:, 1] - vectors[:, 0], vectors[:, 2], vectors[:, 3]], 1)
    check_spans(bases, "has a pixel of no size, or its source in the panel's plane; check the vectors' order")
    if not are_cone_vectors(vectors):
        raise InputError(
            "the pixels would be skewed, or change their size from view to view; check that cone vectors and "
            "matrices are not mixed up, and that each matrix is written row by row"
        )
    if (axis := _fitted_axis(vectors)) is None:
        try:
            return _placed(vectors, shape, np.eye(3, 4))
        except InputError as error:
            raise InputError(f"the views turn too little to show their axis, and about z, {error}") from None
    *kept, fitted = (pose.round(9) + 0.0 for pose in _poses(vectors, axis, shape, keep_height))
    for pose in kept:
        with contextlib.suppress(InputError):  # a slow sag can look like a helix
            return _placed(vectors, shape, pose)
    return _placed(vectors, shape, fitted)


def vectors_of_geometry(geometry: Geometry) -> Vectors:
    """In the user's frame."""
    (rows, columns), (row, column, corner) = geometry.shape, np.moveaxis(pixel_rays(geometry), -1, 0)
    source = np.concatenate([geometry.source_offset, -np.asarray(geometry.source_to_axis)[..., None]], -1)
    centre = source + corner + (rows - 1) / 2 * row + (columns - 1) / 2 * column
    vectors = np.stack([source, centre, column, row], -2) @ _view_frames(geometry.angles_deg)
    return _moved(vectors.reshape(-1, 4, 3), np.array(geometry.user_frame or np.eye(3, 4)))
