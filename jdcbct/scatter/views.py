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
    """Their indices in the scan."""
    weights: Float[Any, "views k"]
    """What each of them adds to each view of the scan."""
    modes: tuple
    """For smoothing over them, from `view_modes`."""

    def to_all_views(self, scatter: Float[Array, "k r c"], known: Any = 0.0) -> Float[Array, "views r c"]:
        """Interpolate the few views' scatter to all views, and add a part that is `known` in them all."""
        return jnp.maximum(known + jnp.tensordot(self.weights, scatter, 1, precision="highest"), 0)


def along_orbit(geometry: Geometry, orbit: Orbit) -> Float[np.ndarray, " views"]:
    """Each view's angle from the start of the arc, in degrees."""
    return (np.asarray(geometry.angles_deg, float) - np.rad2deg(orbit.start)) % 360


def _evenly_spread(angles_deg: np.ndarray, count: int, closed: bool) -> Int[np.ndarray, " k"]:
    """The indices of `count` different ones among ascending angles, as evenly spread as they can be."""
    end_deg = angles_deg[0] + 360 if closed else angles_deg[-1]
    wanted_deg = np.linspace(angles_deg[0], end_deg, count, endpoint=not closed)
    nearest = np.abs(angles_deg - wanted_deg[:, None]).argmin(1)
    # Where the orbit is sparse two may share their nearest view. The indices are pushed apart by making
    # the number of views that are skipped before each never fall, nor exceed the number that are spare.
    order = np.arange(count)
    skipped = np.maximum.accumulate(nearest - order)
    return np.minimum(skipped, len(angles_deg) - count) + order


def _spline_weights(knots_deg: np.ndarray, angles_deg: np.ndarray, closed: bool) -> Float[np.ndarray, "n k"]:
    """The matrix that takes values at the knots to their cubic spline at the angles."""
    if len(knots_deg) == 1:
        return np.ones((len(angles_deg), 1))
    unit = np.eye(len(knots_deg))
    if closed:
        spline = CubicSpline([*knots_deg, knots_deg[0] + 360], [*unit, unit[0]], bc_type="periodic")
    else:
        spline = CubicSpline(knots_deg, unit)
    return spline(angles_deg)


def scatter_views(geometry: Geometry, count: int) -> ScatterViews:
    """Up to `count` evenly spread views, with cubic-spline weights from them to every view."""
    orbit = jax.tree.map(np.asarray, survey(geometry)[0])
    closed = bool(orbit.closed)
    angles_deg = along_orbit(geometry, orbit)
    distinct_deg, first_view_at = np.unique(np.round(angles_deg, 3), return_index=True)
    chosen = _evenly_spread(distinct_deg, min(count, len(distinct_deg)), closed)
    knots_deg = distinct_deg[chosen]
    return ScatterViews(
        views=first_view_at[chosen].astype(np.int32),
        weights=_spline_weights(knots_deg, angles_deg, closed).astype(np.float32),
        modes=view_modes(knots_deg),
    )
