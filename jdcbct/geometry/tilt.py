"""Geometries whose panel is tilted, turned or mirrored, and the upright panels that stand for it."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jdcbct.geometry.panel_pose import tilt_fields
from jdcbct.geometry.views import Geometry, pose_of


def tilted(geometry: Geometry, axes: Float[np.ndarray, "*views 2 3"]) -> Geometry:
    """Return an upright geometry with its panel turned about its centre, to axes as in `Tilt`."""
    changes = tilt_fields(pose_of(geometry)._replace(axes=axes))
    return dataclasses.replace(geometry, **changes) if changes else geometry


def cover(geometry: Geometry) -> Geometry:
    """Return the geometry with an upright panel that takes all the rays of its own. It may be traced."""
    tilt = geometry.tilt
    if tilt is None:
        return geometry
    return dataclasses.replace(geometry, shape=tilt.cover_shape, pixel_size=tilt.cover_pixel_size, tilt=None)
