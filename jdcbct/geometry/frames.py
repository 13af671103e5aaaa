"""The user's frame: the rigid map from our world to the one in which an orbit was calibrated."""

from typing import Any

import numpy as np

from jdcbct._util.errors import InputError

Frame = tuple[tuple[float, ...], ...]
"""Three rows of four, a rotation and then a shift in mm, that act on (x, y, z, 1)."""


def as_frame(pose: Any) -> Frame | None:
    """Return a rigid map as a static value, or None if it changes nothing."""
    if pose is None:
        return None
    pose = np.asarray(pose, float)
    if not _is_rigid(pose):
        raise InputError("the user's frame must be three rows of four: a rotation, then a shift in mm")
    if np.array_equal(pose, np.eye(3, 4)):
        return None
    return tuple(tuple(row) for row in pose.tolist())


def _is_rigid(pose: np.ndarray) -> bool:
    if pose.shape != (3, 4) or not np.isfinite(pose).all():
        return False
    rotation = pose[:, :3]
    orthogonal = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-4)
    return bool(orthogonal and np.linalg.det(rotation) > 0)
