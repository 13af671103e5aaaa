"""Where the source and the panel are in each view."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.fusion import materialise
from jdcbct._util.precision import is_traced
from jdcbct.geometry.grid import Numbers, centred, finite_numbers, whole_numbers

Frame = tuple[tuple[float, ...], ...]

# Shares of the source's distance. A linac's source sags by 0.1%, and a C-arm's wobbles by up to 3%.
_MAX_WOBBLE, _MAX_DRIFT, _HARMLESS_DRIFT = 0.05, 0.01, 0.002


def as_frame(pose: Any) -> Frame | None:
    """A rigid map as a static value; None if it changes nothing."""
    if pose is None:
        return None
    pose = np.asarray(pose, float)
    turn = pose[:, :3] if pose.shape == (3, 4) and np.isfinite(pose).all() else np.zeros((3, 3))
    if not np.allclose(turn @ turn.T, np.eye(3), atol=1e-4) or np.linalg.det(turn) < 0:
        raise InputError("the user's frame must be three rows of four: a rotation, then a shift in mm")
    return None if np.array_equal(pose, np.eye(3, 4)) else tuple(map(tuple, pose.tolist()))


class Tilt(eqx.Module):
    """How a panel lies that is tilted, turned or mirrored about its centre."""

    axes: Float[Any, "*views 2 3"]
    """The steps to the next row and column over their pitch, along z, the column axis and the normal."""
    cover_shape: tuple[int, ...] = eqx.field(static=True)
    """Of an upright panel with the same centre that takes all the rays."""
    cover_pixel_size: tuple[float, ...] = eqx.field(static=True)


class Geometry(eqx.Module):
    """Source and flat panel at each view. Pairs are (row, column); lengths are mm.

    Every array has the views on its first axis, so a geometry can be indexed, scanned and sharded.
    Build one with `circular`, `from_matrices` or `from_cone_vectors`. The source may wobble about a circle,
    but a helix is refused.

    Args:
        angles_deg: The gantry angle of each view, in degrees.
        source_to_axis: In mm, for each view.
        source_to_detector: In mm, for each view.
        detector_offset: Of the panel's centre along rows and columns, in mm, for each view.
        source_offset: Of the source along the same axes, in mm, for each view.
        shape: The panel's rows and columns.
        pixel_size: Row and column pitch, in mm.
        cone_slope: A bound on the rise of any ray per mm of depth; the projector sizes its work by it.
        tilt: How the panel lies, unless it is upright. `project`, `backproject`, `fdk` and `Scan` take such a
            geometry as it is, and the physics takes its `upright()`.
        user_frame: Three rows of four that take (x, y, z, 1) to the frame of the matrices or vectors that it
            was made from, unless that is ours. Exports land in that frame.
    """

    angles_deg: Float[Any, "*views"]
    source_to_axis: Float[Any, "*views"]
    source_to_detector: Float[Any, "*views"]
    detector_offset: Float[Any, "*views 2"]
    source_offset: Float[Any, "*views 2"]
    shape: tuple[int, ...] = eqx.field(static=True)
    pixel_size: tuple[float, ...] = eqx.field(static=True)
    cone_slope: float = eqx.field(static=True)
    tilt: Tilt | None = None
    user_frame: Frame | None = eqx.field(static=True, default=None, converter=as_frame)

    def __check_init__(self) -> None:
        sod, source = self.source_to_axis, self.source_offset
        if _known(sod, self.source_to_detector):
            _check_distances(np.asarray(sod), np.asarray(self.source_to_detector))
        if _known(sod, source) and source.ndim > 1:
            _check_height(np.asarray(source)[..., 0], _MAX_WOBBLE * float(np.asarray(sod).max()))

    @classmethod
    def circular(
        cls,
        angles_deg: Any,
        source_to_axis: Any,
        source_to_detector: Any,
        shape: Numbers,
        pixel_size: Numbers,
        detector_offset: Any = (0.0, 0.0),
        source_offset: Any = (0.0, 0.0),
    ) -> Geometry:
        """Distances and offsets are given once or for each view. Any of the arrays may be traced.

        Unless they are traced, angles that look like radians are refused, and so is a source that climbs.

        Args:
            angles_deg: The gantry angle of each view, in degrees.
            source_to_axis: In mm.
            source_to_detector: In mm.
            shape: The panel's rows and columns.
            pixel_size: In mm; one number, or the row and column pitch.
            detector_offset: Of the panel's centre along rows and columns, in mm.
            source_offset: Of the source along the same axes, in mm.
        """
        shape, pixel_size = (
            whole_numbers(shape, 2, "the panel's shape"),
            finite_numbers(pixel_size, 2, "the pixel size"),
        )
        angles = _per_view(angles_deg, None, "the angles")
        views = len(angles)
        sod = _per_view(source_to_axis, (views,), "the source-to-axis distance")
        sdd = _per_view(source_to_detector, (views,), "the source-to-detector distance")
        panel = _per_view(detector_offset, (views, 2), "the detector offset")
        source = _per_view(source_offset, (views, 2), "the source offset")
        slope = 1.0
        if _known(angles):
            _check_degrees(angles.astype(float))
        if _known(sod, sdd, panel, source):
            _check_distances(sod, sdd)
            if _known(angles):
                cone = shape[0] * pixel_size[0] / float(sdd.mean())
                _check_drift(source[:, 0], angles, float(sod.mean()), cone)
            rise = shape[0] * pixel_size[0] / 2 + np.abs(panel[:, 0] - source[:, 0])
            # Rounded up, so that scans from one scanner share their compiled code.
            slope = 2.0 ** (math.ceil(2 * math.log2((rise / sdd).max())) / 2)
        return cls(angles, sod, sdd, panel, source, shape, pixel_size, slope)

    @classmethod
    def from_cone_vectors(cls, vectors: Any, shape: Numbers) -> Geometry:
        """From the twelve numbers a view of ASTRA's `cone_vec`, in any frame.

        The axis and the isocentre are found from the orbit, and `user_frame` keeps the way back.

        Args:
            vectors: [view, 12], in mm: the source, the panel's centre, the step to the next column, and the
                step to the next row.
            shape: The panel's rows and columns.
        """
        from jdcbct.geometry.calibrated_orbit import (
            geometry_of_vectors,  # which imports this module
            twelve_a_view,  # which imports this module
        )

        shape = whole_numbers(shape, 2, "the panel's shape")
        return geometry_of_vectors(twelve_a_view(vectors, (4, 3), "cone vectors"), shape)

    @classmethod
    def from_matrices(
        cls, matrices: Any, shape: Numbers, pixel_size: Numbers, units: str = "pixels"
    ) -> Geometry:
        """From projection matrices of any scale, sign and handedness, in any frame.

        The axis and the isocentre are found from the orbit, and `user_frame` keeps the way back.

        Args:
            matrices: [view, 3, 4]. Each takes a point (x, y, z, 1), in mm, to a multiple of (u, v, 1).
            shape: The panel's rows and columns.
            pixel_size: On the panel, in mm; one number, or the row and column pitch.
            units: "pixels" if u and v are the column and the row, counted from 0; "mm" if they are
                distances from the panel's centre toward higher columns and rows.
        """
        from jdcbct.geometry.calibrated_orbit import geometry_of_vectors
        from jdcbct.geometry.matrices import panel_units, vectors_of_matrices
        from jdcbct.geometry.tilt import orbit_shadow

        shape, pitch = (
            whole_numbers(shape, 2, "the panel's shape"),
            finite_numbers(pixel_size, 2, "the pixel size"),
        )
        vectors = vectors_of_matrices(matrices, panel_units(units, shape, pitch), shape, pitch)
        if (np.abs(orbit_shadow(geometry := geometry_of_vectors(vectors, shape))) > 0.4).all():
            message = (
                f"the isocentre falls near or past a corner of the panel; check that the units are {units!r}"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return geometry

    def to_cone_vectors(self) -> Float[np.ndarray, "views 12"]:
        """The vectors that `from_cone_vectors` takes, in the user's frame."""
        from jdcbct.geometry.calibrated_orbit import vectors_of_geometry

        return vectors_of_geometry(self).reshape(-1, 12)

    def to_matrices(self, units: str = "pixels") -> Float[np.ndarray, "views 3 4"]:
        """The matrices that `from_matrices` takes, in the user's frame. Their last row gives the depth in mm.

        Args:
            units: "pixels" or "mm", as there.
        """
        from jdcbct.geometry.matrices import matrices_of_vectors, panel_units

        to_panel = panel_units(units, self.shape, self.pixel_size)
        return matrices_of_vectors(self.to_cone_vectors().reshape(-1, 4, 3), to_panel, self.shape)

    def upright(self) -> Geometry:
        """The same views on an upright panel, as tall and as wide as this one's shadow is in its middle."""
        from jdcbct.geometry.tilt import stand_in

        return self if self.tilt is None else stand_in(self, self.tilt)

    @property
    def views(self) -> int:
        """The number of views."""
        return self.angles_deg.shape[0]

    def __getitem__(self, index: Any) -> Geometry:
        """The chosen views; an integer gives one view with no view axis."""
        traced = isinstance(index, jax.Array)
        return jax.tree.map(lambda a: jnp.asarray(a)[index] if traced else a[index], self)

    def resampled(self, shape: Sequence[int]) -> Geometry:
        """The same panel divided into another number of pixels.

        Args:
            shape: The new rows and columns.
        """
        pitch = tuple(size / n for size, n in zip(self.panel_size, shape, strict=True))
        return dataclasses.replace(self, shape=tuple(shape), pixel_size=pitch)

    @property
    def panel_size(self) -> tuple[float, ...]:
        """Height and width in mm."""
        return tuple(n * pitch for n, pitch in zip(self.shape, self.pixel_size, strict=True))

    @property
    def scale_at_axis(self) -> Any:
        """The length at the rotation axis of 1 mm on the panel: one over the magnification, as a median."""
        scale = self.source_to_axis / self.source_to_detector
        return jnp.median(scale) if is_traced(scale) else float(np.median(scale))

    @property
    def pixel_at_axis(self) -> Float[Any, " 2"]:
        """Row and column pitch in mm, scaled back to the rotation axis."""
        scale = self.scale_at_axis
        pitch = jnp.array(self.pixel_size, scale.dtype) if is_traced(scale) else np.array(self.pixel_size)
        return pitch * scale

    def pixel_offsets(self, axis: int) -> Float[Any, "*views n"]:
        """Pixel centres in mm from the point of the panel nearest the source.

        Args:
            axis: 0 for rows or 1 for columns.
        """
        require_upright(self)
        shift = self.detector_offset[..., axis] - self.source_offset[..., axis]
        return shift[..., None] + centred(self.shape[axis], self.pixel_size[axis]).astype(shift.dtype)

    def frame(self) -> tuple[Float[Array, "3 *views"], Float[Array, "3 *views"], Float[Array, "3 *views"]]:
        """Source position, column axis and the panel's normal (away from the source), as x, y, z."""
        require_upright(self)
        theta = jnp.deg2rad(self.angles_deg)
        sin, cos, zero = jnp.sin(theta), jnp.cos(theta), jnp.zeros_like(theta)
        across, normal = jnp.stack([cos, sin, zero]), jnp.stack([-sin, cos, zero])
        source = self.source_offset[..., 1] * across - self.source_to_axis * normal
        return materialise((jnp.stack([source[0], source[1], self.source_offset[..., 0]]), across, normal))


def require_upright(geometry: Geometry) -> None:
    if geometry.tilt is not None:
        raise InputError(
            "this needs an upright panel, and the geometry's is tilted, turned or mirrored; give "
            "`geometry.upright()`, or the geometry of a `Scan`, which resamples its views onto that"
        )


def _known(*arrays: Any) -> bool:
    return all(isinstance(a, np.ndarray | jax.Array) and a.size for a in arrays) and not is_traced(arrays)


def _check_distances(sod: Float[np.ndarray, "*views"], sdd: Float[np.ndarray, "*views"]) -> None:
    if (sod <= 0).any() or (sdd < sod).any():
        raise InputError(
            f"the source-to-axis distance ({sod.min():g} mm) must be positive and not above the "
            f"source-to-detector distance ({sdd.min():g} mm); are the two swapped?"
        )


def _check_height(height_mm: Float[np.ndarray, "*views"], most_mm: float) -> None:
    if (travel := np.ptp(height_mm, axis=-1).max()) > most_mm:
        raise InputError(
            f"the source moves {travel:.3g} mm along the axis, as on a helix, and only a circular orbit is "
            f"supported (within {most_mm:.2g} mm here); scan at one height, or correct the source offsets"
        )


def _check_drift(
    height_mm: Float[np.ndarray, " views"], angles_deg: Float[np.ndarray, " views"], sod: float, cone: float
) -> None:
    """A steady climb is allowed less than a wobble, and less still if the cone (in radians) is thin."""
    if len(height_mm) < 8 or not np.ptp(height_mm):
        return
    orders = [order for order in (np.arange(len(height_mm)), angles_deg) if np.ptp(order)]
    if np.abs(np.corrcoef(height_mm, orders)[0, 1:]).max() > 0.85:
        _check_height(height_mm, sod * float(np.clip(cone / 2, _HARMLESS_DRIFT, _MAX_DRIFT)))


def _check_degrees(angles: Float[np.ndarray, " views"]) -> None:
    """A few degrees of a real orbit are told from radians by their round values."""

    def multiples(values: np.ndarray, step: float) -> bool:
        return bool(np.abs(values - step * np.round(values / step)).max() < 2e-4)

    span, many, is_round = np.ptp(angles), len(angles) > 8, multiples(angles, 0.01)
    if span < 0.01 or np.abs(angles).max() > 4.1 * np.pi:
        return
    message = (
        f"the {len(angles)} angles span only {span:.3g} degrees, and look like radians; give degrees "
        "(numpy.rad2deg), or add 360 to each if they are degrees"
    )
    within_turn = span <= 2.05 * np.pi
    if not is_round and (multiples(np.rad2deg(angles), 1) or (many and within_turn and span > 2.6)):
        raise InputError(message)
    if many and (within_turn or not is_round):
        warnings.warn(message, DataWarning, stacklevel=3)


def _per_view(value: Any, shape: tuple[int, ...] | None, name: str) -> Any:
    traced = is_traced(value)
    xp: Any = jnp if traced else np
    array = xp.asarray(value, xp.float32)
    if shape is None:
        array = xp.atleast_1d(array)
        if array.ndim != 1 or array.size == 0:
            raise InputError(f"{name} must be a list with one number for each view, not shape {array.shape}")
    elif array.shape not in (shape, shape[1:], (1, *shape[1:]), ()):
        raise InputError(f"{name} has shape {array.shape}; give it once or for each of the {shape[0]} views")
    if not traced and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return xp.array(xp.broadcast_to(array, shape or array.shape))
