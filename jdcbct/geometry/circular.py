"""The arrays of a circular orbit, checked and given for each view."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.precision import is_traced
from jdcbct.geometry import plausibility
from jdcbct.geometry.grid import Numbers, finite_numbers, whole_numbers

GeometryFields = dict[str, Any]
"""The arguments of `Geometry`, by name."""

# A traced geometry's rays are taken to rise by up to 45°.
_UNKNOWN_CONE_SLOPE = 1.0


def circular_fields(
    *,
    angles_deg: Any,
    source_to_axis: Any,
    source_to_detector: Any,
    shape: Numbers,
    pixel_size: Numbers,
    detector_offset: Any,
    source_offset: Any,
) -> GeometryFields:
    """Check the arguments of `Geometry.circular`, and return the geometry's fields."""
    shape = whole_numbers(shape, 2, "the panel's shape")
    pixel_size = finite_numbers(pixel_size, 2, "the pixel size")
    angles_deg = _listed_angles(angles_deg)
    views = len(angles_deg)
    sod_mm = _for_each_view(source_to_axis, (views,), "the source-to-axis distance")
    sdd_mm = _for_each_view(source_to_detector, (views,), "the source-to-detector distance")
    detector_offset = _for_each_view(detector_offset, (views, 2), "the detector offset")
    source_offset = _for_each_view(source_offset, (views, 2), "the source offset")

    if not is_traced(angles_deg):
        plausibility.check_degrees(angles_deg.astype(float))
    plausibility.check_distances(sod_mm, sdd_mm)
    slope = _UNKNOWN_CONE_SLOPE
    if not is_traced((sod_mm, sdd_mm, detector_offset, source_offset)):
        height_mm = shape[0] * pixel_size[0]
        if not is_traced(angles_deg):
            cone_rad = height_mm / float(sdd_mm.mean())
            plausibility.check_climb(source_offset[:, 0], angles_deg, float(sod_mm.mean()), cone_rad)
        slope = cone_slope(height_mm, detector_offset[:, 0] - source_offset[:, 0], sdd_mm)
    plausibility.check_wobble(sod_mm, source_offset)
    return {
        "angles_deg": angles_deg,
        "source_to_axis": sod_mm,
        "source_to_detector": sdd_mm,
        "detector_offset": detector_offset,
        "source_offset": source_offset,
        "shape": shape,
        "pixel_size": pixel_size,
        "cone_slope": slope,
    }


def cone_slope(
    height_mm: float, centre_height_mm: Float[np.ndarray, " views"], sdd_mm: Float[np.ndarray, " views"]
) -> float:
    """Return a bound on the rise, per mm of depth, of the rays to an upright panel.

    The panel is `height_mm` tall, and its centre is `centre_height_mm` above the source. The bound is rounded
    up to a power of √2, so that scans from one scanner share their compiled code.
    """
    rise_mm = height_mm / 2 + np.abs(centre_height_mm.astype(np.float32))
    steepest = (rise_mm / sdd_mm.astype(np.float32)).max()
    return 2.0 ** (math.ceil(2 * math.log2(steepest)) / 2)


def _listed_angles(angles_deg: Any) -> Any:
    xp: Any = jnp if is_traced(angles_deg) else np
    angles_deg = xp.atleast_1d(xp.asarray(angles_deg, xp.float32))
    if angles_deg.ndim != 1 or angles_deg.size == 0:
        raise InputError(
            f"the angles must be a list with one number for each view, not shape {angles_deg.shape}"
        )
    return _for_each_view(angles_deg, angles_deg.shape, "the angles")


def _for_each_view(value: Any, shape: tuple[int, ...], name: str) -> Any:
    """Return a float32 copy in this shape, whose first axis is the views, of a value that may lack it."""
    traced = is_traced(value)
    xp: Any = jnp if traced else np
    array = xp.asarray(value, xp.float32)
    if array.shape not in (shape, shape[1:], (1, *shape[1:]), ()):
        raise InputError(f"{name} has shape {array.shape}; give it once or for each of the {shape[0]} views")
    if not traced and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return xp.array(xp.broadcast_to(array, shape))
