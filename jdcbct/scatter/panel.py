"""Places on the panel of one view, as (v, u) and as points in space."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model


def panel_centre_mm(view: Geometry) -> Float[Any, " 2"]:
    """The (v, u) of the panel's centre."""
    return view.detector_offset - view.source_offset


def collimated_field_mm(view: Geometry, model: Model) -> Float[Any, "2 2"]:
    """The part of the panel's plane that the beam covers: the lowest and highest v, then those of u."""
    return model.source.field_mm + panel_centre_mm(view)[:, None]


def panel_points(view: Geometry, frame: tuple[Array, ...], v: Array, u: Array) -> Float[Array, "3 n"]:
    """The x, y and z of places on the panel. `frame` is `view.frame()`, which each caller has at hand."""
    source, across, normal = frame
    x = source[0] + view.source_to_detector * normal[0] + u * across[0]
    y = source[1] + view.source_to_detector * normal[1] + u * across[1]
    return jnp.stack([x, y, source[2] + v])
