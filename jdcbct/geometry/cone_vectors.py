"""Cone vectors, which describe a view in any frame.

They are ASTRA's: the source, the panel's centre, and the steps to the next column and the next row, in mm.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_MAGNITUDE
from jdcbct.geometry.panel_pose import PanelPose, pixel_rays

Vectors = Float[np.ndarray, "views 4 3"]
Pose = Float[np.ndarray, "3 4"]
"""A rotation and then a shift in mm, that act on (x, y, z, 1)."""

# A calibration leaves a pixel a little skewed, and lets its size vary a little from view to view.
_MAX_SKEW_COSINE = 0.03
_MAX_SIZE_CHANGE = 0.1
# Three vectors lie in one plane if they span a smaller share of the volume that they could.
_FLAT = 1e-9
# The first two cone vectors are points, which a shift moves. The others are steps.
_IS_POINT = np.array([1, 1, 0, 0])


def unit(vectors: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 3"]:
    """Return the vectors scaled to a length of one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def central_rays(vectors: Vectors) -> Float[np.ndarray, "views 3"]:
    """Return the ray from the source to the panel's centre, in mm."""
    return vectors[:, 1] - vectors[:, 0]


def moved(vectors: Vectors, pose: Pose) -> Vectors:
    """Return the vectors after a rigid map."""
    return vectors @ pose[:, :3].T + np.outer(_IS_POINT, pose[:, 3])


def view_axes(angles_deg: Float[Any, "*views"]) -> Float[np.ndarray, "*views 3 3"]:
    """Return each view's z axis, column axis and normal, as rows of x, y and z."""
    theta = np.deg2rad(np.asarray(angles_deg, float))
    zero = np.zeros_like(theta)
    up = np.stack([zero, zero, np.ones_like(theta)], -1)
    across = np.stack([np.cos(theta), np.sin(theta), zero], -1)
    normal = np.stack([-np.sin(theta), np.cos(theta), zero], -1)
    return np.stack([up, across, normal], -2)


def vectors_of_views(angles_deg: Any, source_to_axis: Any, source_offset: Any, panel: PanelPose) -> Vectors:
    """Return the cone vectors, in our world, of a geometry's views."""
    row_step, column_step, _ = np.moveaxis(pixel_rays(panel), -1, 0)
    source = np.concatenate([source_offset, -np.asarray(source_to_axis)[..., None]], -1)
    in_view_axes = np.stack([source, source + panel.centre_mm, column_step, row_step], -2)
    return (in_view_axes @ view_axes(angles_deg)).reshape(-1, 4, 3)


def twelve_a_view(values: Any, shape: tuple[int, int], name: str) -> Float[np.ndarray, "views _ _"]:
    """Return twelve finite numbers for each view, in this shape. A refusal calls them `name`."""
    array = np.asarray(values, float)
    if array.shape[-1:] != (12,) and array.shape[-2:] != shape:
        raise InputError(f"the {name} must have shape (views, 12) or {('views', *shape)}, not {array.shape}")
    if array.size == 0 or not (np.abs(array) < MAX_MAGNITUDE).all():
        raise InputError(f"the {name} must be finite numbers, for one view or more")
    return array.reshape(-1, *shape)


def check_spans(bases: Float[np.ndarray, "views 3 3"], fault: str) -> None:
    """Refuse the first view whose three vectors lie in one plane, and say that it has this fault."""
    largest_volume = np.linalg.norm(bases, axis=-1).prod(-1)
    flat = np.abs(np.linalg.det(bases)) <= _FLAT * largest_volume + 1e-200
    if flat.any():
        raise InputError(f"view {flat.argmax() + 1} {fault}")


def _are_one_rectangle(sides: Float[np.ndarray, "views 2 3"]) -> bool:
    """Whether the two sides are at right angles, and in one proportion, in all views."""
    first, second = np.linalg.norm(sides, axis=-1).T
    overlap = np.einsum("vi,vi->v", sides[:, 0], sides[:, 1])
    square = np.abs(overlap) < _MAX_SKEW_COSINE * first * second
    return bool(square.all() and np.ptp(np.log(first / second)) < _MAX_SIZE_CHANGE)


def are_cone_vectors(numbers: Vectors) -> bool:
    """Whether twelve numbers for each view are cone vectors, and not projection matrices.

    Cone vectors end in the sides of a pixel. By chance, so do the matrices of an orbit about z. These are
    known by the rectangular pixels that they also have when they are read as matrices.
    """
    matrix_rows = numbers.reshape(-1, 3, 4)[..., :3]
    matrix_pixel = np.cross(matrix_rows[:, :2], matrix_rows[:, 2:])
    if len(numbers) > 2 and _are_one_rectangle(matrix_pixel):
        return False
    pixel = numbers[:, 2:]
    lengths = np.linalg.norm(pixel, axis=-1)
    one_size = (np.ptp(lengths, axis=0) < _MAX_SIZE_CHANGE * lengths[0]).all()
    return bool(one_size and _are_one_rectangle(pixel))
