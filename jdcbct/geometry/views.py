"""Where the source and the panel are in each view."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct._util.describe import describe_cells
from jdcbct._util.errors import InputError, emit
from jdcbct._util.fusion import materialise
from jdcbct._util.precision import is_traced
from jdcbct.geometry.circular import circular_fields
from jdcbct.geometry.cone_vectors import moved, twelve_a_view, vectors_of_views
from jdcbct.geometry.description import describe_distances, describe_views
from jdcbct.geometry.frames import Frame, as_frame
from jdcbct.geometry.grid import Numbers, centred, finite_numbers, whole_numbers
from jdcbct.geometry.matrices import matrices_of_vectors, panel_units, vectors_of_matrices
from jdcbct.geometry.panel_pose import UPRIGHT_AXES, PanelPose, Tilt, panel_pose, upright_panel
from jdcbct.geometry.placement import fields_of_vectors
from jdcbct.geometry.plausibility import check_distances, check_wobble

# Matrices in mm that are read as pixels put the isocentre at a corner, half the panel from its middle.
_NEAR_A_CORNER = 0.4


class Geometry(eqx.Module):
    """The source and the flat panel in each view. Pairs are (row, column), and lengths are in mm.

    Every array has the views on its first axis, so a geometry can be indexed, scanned and sharded.
    Build one with `circular`, `from_matrices` or `from_cone_vectors`. The source may wobble about a circle,
    but a helix is refused.

    Args:
        angles_deg: The gantry angle of each view, in degrees.
        source_to_axis: The source's distance from the rotation axis in each view (SOD), in mm.
        source_to_detector: The source's distance from the panel in each view (SDD), in mm.
        detector_offset: The offset of the panel's centre toward higher rows and columns in each view, in mm.
        source_offset: The offset of the source along the same axes in each view, in mm.
        shape: The panel's rows and columns.
        pixel_size: The row and column pitch, in mm.
        cone_slope: A bound on the rise of any ray per mm of depth. The projector sizes its work by it.
        tilt: How the panel lies, or None if it is upright. `project`, `backproject`, `fdk` and `Scan` take a
            tilted geometry as it is, and the physics takes its `upright()`.
        user_frame: Three rows of four that take (x, y, z, 1) to the frame of the matrices or vectors that the
            geometry was made from, or None if that frame is ours. Exports land in that frame.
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
        check_distances(self.source_to_axis, self.source_to_detector)
        check_wobble(self.source_to_axis, self.source_offset)

    def __repr__(self) -> str:
        phrases = [
            describe_views(self.angles_deg),
            describe_cells(self.shape, self.pixel_size, "pixels"),
            *describe_distances(self.source_to_axis, self.source_to_detector, self.detector_offset),
        ]
        if self.tilt is not None:
            phrases.append("tilted panel")
        if is_traced(self):
            phrases.append("traced")
        return f"Geometry({', '.join(phrases)})"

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
        """Make a circular orbit. Distances and offsets are given once or for each view, and may be traced.

        Unless they are traced, angles that look like radians are refused, and so is a source that climbs.

        Args:
            angles_deg: The gantry angle of each view, in degrees.
            source_to_axis: The source's distance from the rotation axis, in mm.
            source_to_detector: The source's distance from the panel, in mm.
            shape: The panel's rows and columns.
            pixel_size: The pixels' size in mm, as one number or as the row and column pitch.
            detector_offset: The offset of the panel's centre toward higher rows and columns, in mm.
            source_offset: The offset of the source along the same axes, in mm.
        """
        fields = circular_fields(
            angles_deg=angles_deg,
            source_to_axis=source_to_axis,
            source_to_detector=source_to_detector,
            shape=shape,
            pixel_size=pixel_size,
            detector_offset=detector_offset,
            source_offset=source_offset,
        )
        return cls(**fields)

    @classmethod
    def from_cone_vectors(cls, vectors: Any, shape: Numbers) -> Geometry:
        """Make a geometry from ASTRA's `cone_vec`, which has twelve numbers for each view, in any frame.

        The axis and the isocentre are found from the orbit, and `user_frame` keeps the way back.

        Args:
            vectors: [view, 12], in mm: the source, the panel's centre, the step to the next column, and the
                step to the next row.
            shape: The panel's rows and columns.
        """
        shape = whole_numbers(shape, 2, "the panel's shape")
        vectors = twelve_a_view(vectors, (4, 3), "cone vectors")
        return Geometry(**fields_of_vectors(vectors, shape))

    @classmethod
    def from_matrices(
        cls, matrices: Any, shape: Numbers, pixel_size: Numbers, units: str = "pixels"
    ) -> Geometry:
        """Make a geometry from projection matrices of any scale, sign and handedness, in any frame.

        The axis and the isocentre are found from the orbit, and `user_frame` keeps the way back.

        Args:
            matrices: [view, 3, 4]. Each takes a point (x, y, z, 1), in mm, to a multiple of (u, v, 1).
            shape: The panel's rows and columns.
            pixel_size: The pixels' size on the panel in mm, as one number or as the row and column pitch.
            units: "pixels" if u and v are the column and the row, counted from 0; "mm" if they are
                distances from the panel's centre toward higher columns and rows.
        """
        shape = whole_numbers(shape, 2, "the panel's shape")
        pixel_size = finite_numbers(pixel_size, 2, "the pixel size")
        vectors = vectors_of_matrices(matrices, panel_units(units, shape, pixel_size), shape, pixel_size)
        geometry = Geometry(**fields_of_vectors(vectors, shape))
        if (np.abs(orbit_shadow(geometry)) > _NEAR_A_CORNER).all():
            emit(
                "geometry",
                f"the isocentre falls near or past a corner of the panel; check that the units are {units!r}",
            )
        return geometry

    def to_cone_vectors(self) -> Float[np.ndarray, "views 12"]:
        """Return the vectors that `from_cone_vectors` takes, in the user's frame."""
        vectors = vectors_of_views(self.angles_deg, self.source_to_axis, self.source_offset, pose_of(self))
        if self.user_frame is not None:
            vectors = moved(vectors, np.array(self.user_frame))
        return vectors.reshape(-1, 12)

    def to_matrices(self, units: str = "pixels") -> Float[np.ndarray, "views 3 4"]:
        """Return the matrices that `from_matrices` takes, in the user's frame.

        Their last row gives the depth from the source, in mm.

        Args:
            units: "pixels" or "mm", as for `from_matrices`.
        """
        to_panel = panel_units(units, self.shape, self.pixel_size)
        return matrices_of_vectors(self.to_cone_vectors().reshape(-1, 4, 3), to_panel, self.shape)

    def upright(self) -> Geometry:
        """Return the same views on an upright panel, as large as this one's shadow is through its middle."""
        if self.tilt is None:
            return self
        panel = upright_panel(pose_of(self))
        return with_panel(self, panel.shape, panel.pixel_size, self.detector_offset + panel.shift_mm)

    @property
    def views(self) -> int:
        """The number of views."""
        return self.angles_deg.shape[0]

    def __getitem__(self, index: Any) -> Geometry:
        """Return the chosen views. An integer gives one view with no view axis."""
        if isinstance(index, jax.Array):  # it may be traced, and then cannot index NumPy's arrays
            return jax.tree.map(lambda array: jnp.asarray(array)[index], self)
        return jax.tree.map(lambda array: array[index], self)

    def resampled(self, shape: Sequence[int]) -> Geometry:
        """Return the same panel divided into another number of pixels.

        Args:
            shape: The new rows and columns.
        """
        pitch = tuple(size / n for size, n in zip(self.panel_size, shape, strict=True))
        return dataclasses.replace(self, shape=tuple(shape), pixel_size=pitch)

    @property
    def panel_size(self) -> tuple[float, ...]:
        """The panel's height and width, in mm."""
        return tuple(n * pitch for n, pitch in zip(self.shape, self.pixel_size, strict=True))

    @property
    def scale_at_axis(self) -> Any:
        """The length at the rotation axis of 1 mm on the panel: one over the magnification, as a median."""
        scale = self.source_to_axis / self.source_to_detector
        return jnp.median(scale) if is_traced(scale) else float(np.median(scale))

    @property
    def pixel_at_axis(self) -> Float[Any, " 2"]:
        """The row and column pitch in mm, scaled back to the rotation axis."""
        scale = self.scale_at_axis
        pitch = jnp.array(self.pixel_size, scale.dtype) if is_traced(scale) else np.array(self.pixel_size)
        return pitch * scale

    def pixel_offsets(self, axis: int) -> Float[Any, "*views n"]:
        """Return the pixels' centres, in mm from the point of the panel that is nearest to the source.

        Args:
            axis: 0 for rows or 1 for columns.
        """
        require_upright(self)
        shift = self.detector_offset[..., axis] - self.source_offset[..., axis]
        return shift[..., None] + centred(self.shape[axis], self.pixel_size[axis]).astype(shift.dtype)

    def frame(self) -> tuple[Float[Array, "3 *views"], Float[Array, "3 *views"], Float[Array, "3 *views"]]:
        """Return the source's position, the column axis and the panel's normal, each as x, y and z.

        The normal points away from the source.
        """
        require_upright(self)
        theta = jnp.deg2rad(self.angles_deg)
        sin = jnp.sin(theta)
        cos = jnp.cos(theta)
        zero = jnp.zeros_like(theta)
        across = jnp.stack([cos, sin, zero])
        normal = jnp.stack([-sin, cos, zero])
        in_plane = self.source_offset[..., 1] * across - self.source_to_axis * normal
        source = jnp.stack([in_plane[0], in_plane[1], self.source_offset[..., 0]])
        return materialise((source, across, normal))


def require_upright(geometry: Geometry) -> None:
    """Refuse a geometry whose panel is tilted."""
    if geometry.tilt is not None:
        raise InputError(
            "this needs an upright panel, and the geometry's is tilted, turned or mirrored; give "
            "`geometry.upright()`, or the geometry of a `Scan`, which resamples its views onto that"
        )


def pose_of(geometry: Geometry, xp: Any = np) -> PanelPose:
    """Return how the panel lies. `xp` is NumPy, for double precision on the host, or `jax.numpy`."""
    return panel_pose(
        geometry.detector_offset,
        geometry.source_offset,
        geometry.source_to_detector,
        axes=UPRIGHT_AXES if geometry.tilt is None else geometry.tilt.axes,
        shape=geometry.shape,
        pixel_size=geometry.pixel_size,
        xp=xp,
    )


def with_panel(geometry: Geometry, shape: Numbers, pixel_size: Numbers, offset_mm: Any) -> Geometry:
    """Return the same sources with another upright panel, at the same distance."""
    upright = Geometry.circular(
        geometry.angles_deg,
        geometry.source_to_axis,
        geometry.source_to_detector,
        shape,
        pixel_size,
        detector_offset=offset_mm,
        source_offset=geometry.source_offset,
    )
    return dataclasses.replace(upright, user_frame=geometry.user_frame)


def orbit_shadow(geometry: Geometry) -> Float[np.ndarray, " 2"]:
    """Return where the centre of the source's orbit falls, from the panel's middle, over the panel's size."""
    upright = geometry.upright()
    shadow_mm = np.array(upright.source_offset - upright.detector_offset)
    shadow_mm[:, 1] -= upright.source_offset[:, 1] * upright.source_to_detector / upright.source_to_axis
    return shadow_mm.mean(0) / upright.panel_size
