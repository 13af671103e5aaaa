"""Scatter for a simulated scan: the Monte Carlo at some views, with its noise smoothed away."""

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import ndimage

from jdcbct._util.nodes import NODES, expand, mean_matrix, shrink, spline_matrix
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.scatter.monte_carlo import CELLS, Tally, monte_carlo
from jdcbct.scatter.single import single_scatter
from jdcbct.scatter.smoothing import smooth

_RAYS = 256
_smooth = jax.jit(smooth)


def tally_view(
    red: Float[Array, "z y x"], grid: Grid, view: Geometry, model: Model, key: PRNGKeyArray, histories: float
) -> Tally:
    return jax.device_get(monte_carlo(red, grid, view, model, key, np.asarray(histories, np.float32)))


def analytic_view(
    red: Float[Array, "z y x"], grid: Grid, view: Geometry, model: Model, key: PRNGKeyArray
) -> Float[np.ndarray, "2 1 r c"]:
    return np.stack(single_scatter(red, grid, view, model, key, _RAYS))


def _smooth_ratio(
    mean: np.ndarray, error: np.ndarray, shape: np.ndarray, modes: tuple
) -> Float[np.ndarray, "k r c"]:
    """A tally over its rough shape has about the same noise everywhere, as the smoothing assumes."""
    shape = np.maximum(shape, 1e-30)
    return np.asarray(_smooth(mean / shape, np.mean((error / shape) ** 2), modes))


def _at_nodes(cell_means: Float[np.ndarray, "k r c"]) -> Float[np.ndarray, "k R C"]:
    """The spline that has these means; one through them would flatten the peak."""
    rows, columns = (np.linalg.inv(mean_matrix(8 * n, n) @ spline_matrix(n, 8 * n)) for n in CELLS)
    return expand(rows @ cell_means @ columns.T, NODES)


def denoised(
    tallies: list[Tally], singles: list[Float[np.ndarray, "2 1 r c"]], modes: tuple
) -> Float[np.ndarray, "3 k r c"]:
    """Single Compton, single Rayleigh and multiple scatter at the nodes of the sampled views.

    The Monte Carlo sets every level. Single scatter, whose Rayleigh peak is narrower than a tally cell,
    takes its fine shape from the analytic model.
    """
    tally = jax.tree.map(lambda *parts: np.concatenate(parts), *tallies)
    analytic = np.concatenate(singles, 1)
    # Compton's sparse rays leave speckle. The mean view has little, and holds most of the sharp detail.
    common = np.maximum(analytic[0].mean(0), 1e-30)
    analytic[0] = common * ndimage.gaussian_filter(analytic[0] / common, (0, 1, 1), mode="nearest")
    correction = _smooth_ratio(
        tally.compton + tally.rayleigh,
        np.hypot(tally.compton_error, tally.rayleigh_error),
        shrink(analytic.sum(0), CELLS),
        modes,
    )
    envelope = ndimage.gaussian_filter(tally.multiple.mean(0), 2.0, mode="nearest")
    multiple = envelope * _smooth_ratio(tally.multiple, tally.multiple_error, envelope, modes)
    return np.stack([*(analytic * expand(correction, NODES)), _at_nodes(multiple)])
