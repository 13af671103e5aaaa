"""Scatter changes slowly with angle, so it is computed at a few views and interpolated to the rest."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline

from jdcbct.geometry.views import Geometry
from jdcbct.projection.orbit import Orbit, survey
from jdcbct.scatter.smoothing import view_modes


class ScatterViews(eqx.Module):
    """The few views at which scatter is computed, and how to reach all the others from them."""

    views: Int[Any, " k"]
    weights: Float[Any, "views k"]
    modes: tuple

    def to_all_views(self, scatter: Float[Array, "k r c"]) -> Float[Array, "views r c"]:
        return jnp.maximum(jnp.tensordot(self.weights, scatter, 1, precision="highest"), 0)


def along_orbit(geometry: Geometry, orbit: Orbit) -> Float[np.ndarray, " views"]:
    """Each view's angle from the start of the arc, in degrees."""
    return (np.asarray(geometry.angles_deg, float) - np.rad2deg(orbit.start)) % 360


def scatter_views(geometry: Geometry, count: int) -> ScatterViews:
    """Up to `count` evenly spread views, with cubic-spline weights from them to every view."""
    orbit = jax.tree.map(np.asarray, survey(geometry)[0])
    position = along_orbit(geometry, orbit)
    distinct, first = np.unique(np.round(position, 3), return_index=True)
    count = min(count, len(distinct))
    wanted = np.linspace(
        distinct[0], distinct[0] + 360 if orbit.closed else distinct[-1], count, endpoint=not orbit.closed
    )
    # The nearest views, pushed apart where the orbit is too sparse for each to have its own.
    ranks = np.abs(distinct - wanted[:, None]).argmin(1) - np.arange(count)
    ranks = np.minimum(np.maximum.accumulate(ranks), len(distinct) - count) + np.arange(count)
    knots, unit = distinct[ranks], np.eye(count)
    if count == 1:
        weights = np.ones((len(position), 1))
    elif orbit.closed:
        weights = CubicSpline([*knots, knots[0] + 360], [*unit, unit[0]], bc_type="periodic")(position)
    else:
        weights = CubicSpline(knots, unit)(position)
    return ScatterViews(first[ranks].astype(np.int32), weights.astype(np.float32), view_modes(knots))
