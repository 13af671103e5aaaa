"""Scatter changes slowly with angle, so it is computed at a few views and interpolated to the rest."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.interpolate import CubicSpline

from jdcbct._util.fusion import take
from jdcbct.geometry.views import Geometry
from jdcbct.projection.orbit import Orbit, survey
from jdcbct.scatter.smoothing import view_modes

_GUIDE_WIDTHS = (0.06, 0.15, 0.4)  # the standard deviations of the guides' kernels, over the panel's side
_ESCAPE_POWER = 0.8  # of a ray's transmission; its scatter finds shorter ways out than the ray itself
_DARKEST = 1e-5  # transmission
_RIDGE = 0.01  # the guides are much alike, so their shares are held small


class ScatterViews(eqx.Module):
    """The few views at which scatter is computed, and how to reach all the others from them."""

    views: Int[Any, " k"]
    """Their indices in the scan."""
    weights: Float[Any, "views k"]
    """What each of them adds to each view of the scan."""
    modes: tuple
    """For smoothing over them, from `view_modes`."""

    def to_all_views(self, scatter: Float[Array, "k r c"]) -> Float[Array, "views r c"]:
        """Interpolate the scatter of the few views to all of the scan's."""
        return jnp.maximum(jnp.tensordot(self.weights, scatter, 1, precision="highest"), 0)

    def guided_to_all_views(
        self,
        scatter: Float[Array, "k r c"],
        guides: Float[Array, "guides views r c"],
        signal: Float[Array, "views r c"],
    ) -> Float[Array, "views r c"]:
        """The same, with the quick changes between those views taken from rough estimates of every view.

        Scatter changes quickly where a gap opens, as between an arm and the chest. Each guide's share is
        fitted to the bends of the few views' scatter, relative to their `signal`.
        """
        known = take(guides.swapaxes(0, 1), self.views).swapaxes(0, 1)
        weight = scatter / (jnp.maximum(take(signal, self.views), scatter) ** 2 + 1e-20)
        bends = jnp.diff(jnp.concatenate([known, scatter[None]]), 2, axis=1) * weight[1:-1]
        products = jnp.einsum("avrc,bvrc->ab", bends[:-1], bends, precision="highest")
        normal = products[:, :-1]
        normal = normal + jnp.diag(_RIDGE * jnp.diag(normal) + 1e-20)
        shares = jnp.linalg.solve(normal, products[:, -1])
        guide = jnp.tensordot(shares, guides, 1, precision="highest")
        rest = jnp.tensordot(self.weights, scatter - take(guide, self.views), 1, precision="highest")
        return jnp.maximum(guide + rest, 0)


def pencil_guides(
    primary: Float[Array, "views r c"], open_signal: Float[Array, "r c"]
) -> Float[Array, "guides views r c"]:
    """Rough scatter in every view, but for a factor: what each ray sends forward, spread by a few kernels."""
    transmission = jnp.maximum(primary / jnp.maximum(open_signal, 1e-15), _DARKEST)
    sent = -open_signal * jnp.log(transmission) * transmission**_ESCAPE_POWER
    over_rows, over_columns = map(_kernels, open_signal.shape)
    return jnp.einsum("gar,vrc,gcb->gvab", over_rows, sent, over_columns, precision="highest")


def _kernels(count: int) -> Float[np.ndarray, "guides count count"]:
    position = np.arange(count) / count
    in_widths = (position[:, None] - position) / np.array(_GUIDE_WIDTHS)[:, None, None]
    return np.exp(-(in_widths**2) / 2).astype(np.float32)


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
