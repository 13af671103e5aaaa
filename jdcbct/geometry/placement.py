"""From cone vectors in any frame to the arrays of an orbit about our z axis."""

import contextlib

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.geometry.circular import GeometryFields, circular_fields
from jdcbct.geometry.cone_vectors import (
    Pose,
    Vectors,
    are_cone_vectors,
    central_rays,
    check_spans,
    moved,
    unit,
    view_axes,
)
from jdcbct.geometry.frames import as_frame
from jdcbct.geometry.orbit_fit import candidate_poses, fitted_axis
from jdcbct.geometry.panel_pose import LEEWAY_DEG, MAX_TILT_DEG, panel_pose, tilt_fields

# A panel this near to the axis, as a share of the source's distance, was put on it.
_AT_THE_AXIS = 1e-5


def fields_of_vectors(vectors: Vectors, shape: tuple[int, ...], keep_height: bool = False) -> GeometryFields:
    """Return a geometry's fields: in the vectors' own axes if the orbit is a circle there, or in fitted ones.

    With `keep_height`, z = 0 stays at the height of the vectors' origin even if that is outside the beam.
    """
    bases = np.stack([central_rays(vectors), vectors[:, 2], vectors[:, 3]], 1)
    check_spans(bases, "has a pixel of no size, or its source in the panel's plane; check the vectors' order")
    if not are_cone_vectors(vectors):
        raise InputError(
            "the pixels would be skewed, or change their size from view to view; check that cone vectors and "
            "matrices are not mixed up, and that each matrix is written row by row"
        )
    axis = fitted_axis(vectors)
    if axis is None:
        try:
            return _fields_in_pose(vectors, shape, np.eye(3, 4))
        except InputError as error:
            raise InputError(f"the views turn too little to show their axis, and about z, {error}") from None
    *preferred, best_fit = (_rounded(pose, 9) for pose in candidate_poses(vectors, axis, shape, keep_height))
    for pose in preferred:
        with contextlib.suppress(InputError):  # in these axes a slow sag can look like a helix
            return _fields_in_pose(vectors, shape, pose)
    return _fields_in_pose(vectors, shape, best_fit)


def _fields_in_pose(vectors: Vectors, shape: tuple[int, ...], pose: Pose) -> GeometryFields:
    """Return a geometry's fields, given the map from our world to the vectors' frame."""
    back = pose[:, :3].T
    in_world = moved(vectors, np.column_stack([back, -back @ pose[:, 3]]))
    _check_slant(in_world)
    angles_deg = _gantry_angles_deg(in_world)
    in_view_axes = in_world @ view_axes(angles_deg).mT
    source = _rounded(in_view_axes[:, 0], 6)
    centre = _rounded(in_view_axes[:, 1], 6)
    row_and_column_steps = in_view_axes[:, [3, 2]]
    pitch_mm = [float(f"{length:.6g}") for length in np.linalg.norm(row_and_column_steps, axis=-1).mean(0)]

    sod_mm = -source[:, 2]
    past_axis_mm = np.where(np.abs(centre[:, 2]) < _AT_THE_AXIS * np.abs(sod_mm), 0, centre[:, 2])
    sdd_mm = sod_mm + past_axis_mm
    if (past_axis_mm < 0).any() and (sod_mm > 0).all():
        raise InputError(
            f"the panel lies {sdd_mm.min():.4g} mm from the source, short of the axis at "
            f"{sod_mm.mean():.4g} mm; give all lengths in mm, and the pixel size on the panel"
        )
    fields = circular_fields(
        angles_deg=angles_deg,
        source_to_axis=sod_mm,
        source_to_detector=sdd_mm,
        shape=shape,
        pixel_size=pitch_mm,
        detector_offset=centre[:, :2],
        source_offset=source[:, :2],
    )
    panel = panel_pose(
        fields["detector_offset"],
        fields["source_offset"],
        fields["source_to_detector"],
        axes=row_and_column_steps / np.array(pitch_mm)[:, None],
        shape=fields["shape"],
        pixel_size=fields["pixel_size"],
    )
    return fields | tilt_fields(panel) | {"user_frame": as_frame(pose)}


def _check_slant(vectors: Vectors) -> None:
    rise = unit(central_rays(vectors))[:, 2]
    slant_deg = np.rad2deg(np.arcsin(np.abs(rise).mean()))
    if slant_deg > MAX_TILT_DEG + LEEWAY_DEG:
        raise InputError(
            f"the beam meets the rotation axis {slant_deg:.0f}° from square, as in laminography, which "
            f"leaves densities undetermined; scan within {MAX_TILT_DEG:g}° of square, or use ASTRA or CIL "
            "for structure"
        )


def _gantry_angles_deg(vectors: Vectors) -> Float[np.ndarray, " views"]:
    """Each view's angle is that of its panel's normal, so that only pitch and roll remain as tilt."""
    normal = unit(np.cross(vectors[:, 2], vectors[:, 3]))
    away_from_source = np.sign(np.einsum("vi,vi->v", normal, central_rays(vectors)))
    normal *= away_from_source[:, None]
    angles_rad = np.unwrap(np.arctan2(-normal[:, 0], normal[:, 1]))
    return _rounded(np.rad2deg(angles_rad), 9)


def _rounded(values: np.ndarray, decimals: int) -> np.ndarray:
    """Round off the noise of the arithmetic. Adding zero turns -0 into 0."""
    return values.round(decimals) + 0.0
