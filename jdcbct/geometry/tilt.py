"""A panel that is tilted, turned or mirrored, and the upright panels that stand for it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.geometry.grid import Numbers
from jdcbct.geometry.views import Geometry, Tilt

MAX_TILT_DEG = 30.0
LEEWAY_DEG = 1.5  # for wobble on top of a tilt
_UPRIGHT = 2e-5  # radians
_SAME_SIZE = 0.02  # a tilt that changes the panel's shadow by less keeps its pixels


def with_panel(geometry: Geometry, shape: Numbers, pixel_size: Numbers, offset_mm: Any) -> Geometry:
    """The same sources, with another upright panel at the same distance."""
    orbit = geometry.angles_deg, geometry.source_to_axis, geometry.source_to_detector
    made = Geometry.circular(*orbit, shape, pixel_size, offset_mm, geometry.source_offset)
    return dataclasses.replace(made, user_frame=geometry.user_frame)


def pixel_rays(geometry: Geometry, xp: Any = np) -> Float[Any, "*views 3 3"]:
    """From (row, column, 1) to the ray to that pixel, along z, the column axis and the normal.

    `xp` is NumPy, for double precision on the host, or `jax.numpy`.
    """
    parts = geometry.detector_offset, geometry.source_offset, geometry.source_to_detector
    panel, source, depth = (xp.asarray(part, float if xp is np else None) for part in parts)
    axes = xp.asarray(np.eye(2, 3) if geometry.tilt is None else geometry.tilt.axes, depth.dtype)
    row, column = (
        xp.broadcast_to(axes[..., k, :] * geometry.pixel_size[k], (*depth.shape, 3)) for k in (0, 1)
    )
    centre = xp.concatenate([panel - source, depth[..., None]], -1)
    corner = centre - (geometry.shape[0] - 1) / 2 * row - (geometry.shape[1] - 1) / 2 * column
    return xp.stack([row, column, corner], -1)


def shadow_mm(geometry: Geometry, points_mm: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "views n 2"]:
    """Where the rays through points of the panel meet an upright one, both from their common centre."""
    pixels = points_mm / geometry.pixel_size + (np.array(geometry.shape) - 1) / 2
    rays = np.column_stack([pixels, np.ones(len(pixels))]) @ pixel_rays(geometry).mT
    reach = np.asarray(geometry.source_to_detector)[:, None, None] / rays[..., 2:]
    return rays[..., :2] * reach - np.asarray(geometry.detector_offset - geometry.source_offset)[:, None]


def squared_up(
    axes: Float[np.ndarray, "views 2 3"],
) -> tuple[bool, tuple[bool, ...], Float[np.ndarray, "views 2 3"]]:
    """Whether the stored pixels lie sideways, which of their axes then run backwards, and the tilt left.

    Quarter turns and mirrors only reorder pixels.
    """
    sideways = bool(np.abs(axes[:, 0, 1]).mean() > np.abs(axes[:, 1, 1]).mean())
    axes = axes[:, ::-1] if sideways else axes
    backwards = np.diag(axes[0]) < 0
    axes = np.where(backwards[:, None], -axes, axes)
    normal = np.cross(axes[:, 0], axes[:, 1])
    pitch = np.arctan2(np.abs(normal[:, 0]), normal[:, 2])
    roll = np.arctan2(np.hypot(axes[:, 1, 0], axes[:, 1, 2]), axes[:, 1, 1])
    if (tilt := np.rad2deg(np.maximum(pitch, roll)).max()) > MAX_TILT_DEG + LEEWAY_DEG:
        raise InputError(
            f"the panel is tilted by {tilt:.1f}°, and up to {MAX_TILT_DEG:g}° is resampled; check the "
            "geometry, or resample the views onto an upright panel first"
        )
    return sideways, tuple(backwards.tolist()), axes


def tilted(geometry: Geometry, axes: Float[np.ndarray, "*views 2 3"]) -> Geometry:
    """An upright geometry with its panel turned about its centre, to the axes that `Tilt` describes."""
    axes = np.broadcast_to(axes, (geometry.views, 2, 3)).astype(np.float32)
    if np.abs(axes - np.eye(2, 3)).max() < _UPRIGHT:
        return geometry
    order = slice(None, None, -1 if squared_up(axes)[0] else 1)
    shape, pitch = geometry.shape[order], geometry.pixel_size[order]
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 2 * geometry.panel_size
    reach = np.abs(shadow_mm(dataclasses.replace(geometry, tilt=Tilt(axes, shape, pitch)), corners)).max(
        (0, 1)
    )
    added = np.clip(np.ceil(reach / pitch - np.divide(shape, 2) - 0.01), 0, 2 * max(shape))
    whole = with_panel(geometry, shape + 2 * added, pitch, geometry.detector_offset)
    return dataclasses.replace(geometry, cone_slope=whole.cone_slope, tilt=Tilt(axes, whole.shape, pitch))


def cover(geometry: Geometry) -> Geometry:
    """An upright panel that takes all the rays of this one. It works on traced values."""
    if (tilt := geometry.tilt) is None:
        return geometry
    return dataclasses.replace(geometry, shape=tilt.cover_shape, pixel_size=tilt.cover_pixel_size, tilt=None)


def stand_in(geometry: Geometry, tilt: Tilt) -> Geometry:
    """An upright panel that is as tall and as wide as the tilted one's shadow is through its middle."""
    order = slice(None, None, -1 if squared_up(np.asarray(tilt.axes))[0] else 1)
    shape, pitch = np.array(geometry.shape[order]), geometry.pixel_size[order]
    ends = shadow_mm(geometry, np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]) / 2 * geometry.panel_size).mean(0)
    counts = np.linalg.norm(ends[1::2] - ends[::2], axis=1)[order] / pitch
    shift = ends.sum(0) / 2 / pitch
    if (np.maximum(np.abs(counts - shape), np.abs(shift)) < _SAME_SIZE * shape + 0.5).all():
        counts, shift = shape, 0 * shift
    offset = geometry.detector_offset + np.float32(shift.round() * pitch)
    return with_panel(geometry, np.maximum(counts.round(), 1), pitch, offset)


def orbit_shadow(geometry: Geometry) -> Float[np.ndarray, " 2"]:
    """Where the centre of the source's orbit falls, from the panel's middle, over its height and width."""
    panel = geometry.upright()
    shadow = np.array(panel.source_offset - panel.detector_offset)
    shadow[:, 1] -= panel.source_offset[:, 1] * panel.source_to_detector / panel.source_to_axis
    return shadow.mean(0) / panel.panel_size
