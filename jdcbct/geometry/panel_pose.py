"""How a panel lies as seen from the source, and the upright panels that stand for a tilted one.

Vectors here are in each view's own axes: along z, along an upright panel's rows, and along its normal.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.geometry.circular import cone_slope

MAX_TILT_DEG = 30.0
LEEWAY_DEG = 1.5  # for wobble on top of a tilt
UPRIGHT_AXES = np.eye(2, 3)

_NO_TILT_RAD = 2e-5  # less than this is the rounding of an upright panel's vectors
_SAME_SIZE = 0.02  # a tilt that changes the panel's shadow by a smaller share keeps its pixels
_ROUNDING_PIXELS = 0.01  # a shadow that passes the panel by less adds no pixel
# Points of the panel, from its centre, over its height and width.
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 2
_MIDDLES_OF_EDGES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]) / 2


class Tilt(eqx.Module):
    """How a panel lies that is tilted, turned or mirrored about its centre."""

    axes: Float[Any, "*views 2 3"]
    """The steps to the next row and column over their pitch, along z, the column axis and the normal."""
    cover_shape: tuple[int, ...] = eqx.field(static=True)
    """The rows and columns of the cover: an upright panel with the same centre that takes all the rays."""
    cover_pixel_size: tuple[float, ...] = eqx.field(static=True)
    """The cover's row and column pitch, in mm."""


class PanelPose(NamedTuple):
    """A panel in each view. Its arrays are NumPy's, or JAX's where they may be traced."""

    centre_mm: Any
    """The ray from the source to the panel's centre, [..., 3]."""
    axes: Any
    """As in `Tilt`."""
    shape: tuple[int, ...]
    pixel_size: tuple[float, ...]

    @property
    def size_mm(self) -> Float[np.ndarray, " 2"]:
        """The panel's height and width."""
        return np.multiply(self.shape, self.pixel_size)


class UprightPanel(NamedTuple):
    """An upright panel that stands for a tilted one."""

    shape: tuple[int, ...]
    pixel_size: tuple[float, ...]
    shift_mm: Float[np.ndarray, " 2"]
    """From the tilted panel's centre to this one's, along rows and columns."""


def panel_pose(
    detector_offset: Any,
    source_offset: Any,
    source_to_detector: Any,
    *,
    axes: Any,
    shape: tuple[int, ...],
    pixel_size: tuple[float, ...],
    xp: Any = np,
) -> PanelPose:
    """Make a pose from a geometry's arrays. `xp` is NumPy, for double precision on the host, or JAX's."""
    dtype = float if xp is np else None
    offset_mm = xp.asarray(detector_offset, dtype) - xp.asarray(source_offset, dtype)
    depth_mm = xp.asarray(source_to_detector, dtype)
    centre_mm = xp.concatenate([offset_mm, depth_mm[..., None]], -1)
    return PanelPose(centre_mm, xp.asarray(axes, depth_mm.dtype), shape, pixel_size)


def pixel_rays(pose: PanelPose) -> Float[Any, "*views 3 3"]:
    """Return the matrices that take (row, column, 1) to the ray from the source to that pixel, in mm."""
    xp = pose.centre_mm.__array_namespace__()
    rows, columns = pose.shape
    row_step = xp.broadcast_to(pose.axes[..., 0, :] * pose.pixel_size[0], pose.centre_mm.shape)
    column_step = xp.broadcast_to(pose.axes[..., 1, :] * pose.pixel_size[1], pose.centre_mm.shape)
    first_pixel = pose.centre_mm - (rows - 1) / 2 * row_step - (columns - 1) / 2 * column_step
    return xp.stack([row_step, column_step, first_pixel], -1)


def shadow_mm(pose: PanelPose, points_mm: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "views n 2"]:
    """Return where the rays through points of the panel meet an upright one, both from their one centre."""
    pixels = points_mm / pose.pixel_size + (np.array(pose.shape) - 1) / 2
    rays_mm = np.column_stack([pixels, np.ones(len(pixels))]) @ pixel_rays(pose).mT
    centre_mm = pose.centre_mm[:, None]
    to_upright = centre_mm[..., 2:] / rays_mm[..., 2:]
    return rays_mm[..., :2] * to_upright - centre_mm[..., :2]


def squared_up(
    axes: Float[np.ndarray, "views 2 3"],
) -> tuple[bool, tuple[bool, ...], Float[np.ndarray, "views 2 3"]]:
    """Take the quarter turns and mirrors, which only reorder pixels, out of a panel's axes.

    Returns:
        Whether the stored pixels lie sideways, which of their axes then run backwards, and the axes with
        only the tilt that remains.

    Raises:
        InputError: That tilt is too large.
    """
    sideways = bool(np.abs(axes[:, 0, 1]).mean() > np.abs(axes[:, 1, 1]).mean())
    if sideways:
        axes = axes[:, ::-1]
    backwards = np.diag(axes[0]) < 0
    axes = np.where(backwards[:, None], -axes, axes)
    normal = np.cross(axes[:, 0], axes[:, 1])
    pitch_rad = np.arctan2(np.abs(normal[:, 0]), normal[:, 2])
    roll_rad = np.arctan2(np.hypot(axes[:, 1, 0], axes[:, 1, 2]), axes[:, 1, 1])
    tilt_deg = np.rad2deg(np.maximum(pitch_rad, roll_rad)).max()
    if tilt_deg > MAX_TILT_DEG + LEEWAY_DEG:
        raise InputError(
            f"the panel is tilted by {tilt_deg:.1f}°, and up to {MAX_TILT_DEG:g}° is resampled; check the "
            "geometry, or resample the views onto an upright panel first"
        )
    return sideways, tuple(backwards.tolist()), axes


def _upright_order(axes: Float[np.ndarray, "views 2 3"]) -> slice:
    """Return the index that puts a pair for the stored rows and columns in an upright panel's order."""
    sideways, _, _ = squared_up(axes)
    return slice(None, None, -1) if sideways else slice(None)


def tilt_fields(pose: PanelPose) -> dict[str, Any]:
    """Return the fields of a `Geometry` that a tilt changes. An upright panel changes none."""
    axes = np.broadcast_to(pose.axes, (len(pose.centre_mm), 2, 3)).astype(np.float32)
    if np.abs(axes - UPRIGHT_AXES).max() < _NO_TILT_RAD:
        return {}
    order = _upright_order(axes)
    shape = np.array(pose.shape[order])
    pitch_mm = pose.pixel_size[order]
    corners_mm = shadow_mm(pose, _CORNERS * pose.size_mm)
    reach_pixels = np.abs(corners_mm).max((0, 1)) / pitch_mm
    margin = np.clip(np.ceil(reach_pixels - shape / 2 - _ROUNDING_PIXELS), 0, 2 * shape.max())
    cover_shape = tuple(int(n) for n in shape + 2 * margin)
    slope = cone_slope(cover_shape[0] * pitch_mm[0], pose.centre_mm[:, 0], pose.centre_mm[:, 2])
    return {"tilt": Tilt(axes, cover_shape, pitch_mm), "cone_slope": slope}


def upright_panel(pose: PanelPose) -> UprightPanel:
    """Return the upright panel that is as tall and as wide as a tilted one's shadow is through its middle."""
    order = _upright_order(pose.axes)
    shape = np.array(pose.shape[order])
    pitch_mm = pose.pixel_size[order]
    edges_mm = shadow_mm(pose, _MIDDLES_OF_EDGES * pose.size_mm).mean(0)
    size_mm = np.linalg.norm(edges_mm[1::2] - edges_mm[::2], axis=1)
    size_pixels = size_mm[order] / pitch_mm
    shift_pixels = edges_mm.sum(0) / 2 / pitch_mm
    change_pixels = np.maximum(np.abs(size_pixels - shape), np.abs(shift_pixels))
    if (change_pixels < _SAME_SIZE * shape + 0.5).all():
        return UprightPanel(pose.shape[order], pitch_mm, np.zeros(2, np.float32))
    new_shape = tuple(max(round(n), 1) for n in size_pixels.tolist())
    return UprightPanel(new_shape, pitch_mm, (shift_pixels.round() * pitch_mm).astype(np.float32))
