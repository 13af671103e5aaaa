"""Scatter for a simulated scan: the Monte Carlo at some views, with its noise smoothed away."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import ndimage
from tqdm import tqdm

from jdcbct._util.nodes import NODES, expand, mean_matrix, shrink, spline_matrix
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.scatter.monte_carlo import CELLS, Tally, monte_carlo
from jdcbct.scatter.single import single_scatter
from jdcbct.scatter.smoothing import smooth

_RAYS_PER_NODE = 256
# The Gaussian widths that take the speckle out of Compton scatter, in nodes, and that turn the mean view
# of multiple scatter into its rough shape, in the Monte Carlo's cells.
_SPECKLE_NODES = 1
_ENVELOPE_CELLS = 2.0
# A spline's mean over a cell is taken from so many points along each axis.
_POINTS_PER_CELL = 8

_smooth = jax.jit(smooth)


def _tally_view(
    red: Float[Array, "z y x"], grid: Grid, view: Geometry, model: Model, key: PRNGKeyArray, histories: float
) -> Tally:
    """The Monte Carlo's scatter in one view, on the host."""
    # As an array the number is traced, so that a new one compiles nothing.
    tally = monte_carlo(red, grid, view, model, key, photons=np.asarray(histories, np.float32))
    return jax.device_get(tally)


def _analytic_view(
    red: Float[Array, "z y x"], grid: Grid, view: Geometry, model: Model, key: PRNGKeyArray
) -> Float[np.ndarray, "2 1 r c"]:
    """The analytic model's single Compton and Rayleigh scatter in one view, on the host."""
    return np.stack(single_scatter(red, grid, view, model, key, rays=_RAYS_PER_NODE))


def _smooth_ratio(
    tallied: np.ndarray, error: np.ndarray, rough_shape: np.ndarray, modes: tuple
) -> Float[np.ndarray, "k r c"]:
    """A tally over its rough shape, smoothed. That ratio has about the same noise everywhere, as it must."""
    rough_shape = np.maximum(rough_shape, 1e-30)
    variance = np.mean((error / rough_shape) ** 2)
    return np.asarray(_smooth(tallied / rough_shape, variance, modes))


def _spline_values_from_means(cells: int) -> Float[np.ndarray, "n n"]:
    """The matrix from a spline's means over cells to its values at their centres."""
    points = _POINTS_PER_CELL * cells
    return np.linalg.inv(mean_matrix(points, cells) @ spline_matrix(cells, points))


def _at_nodes(cell_means: Float[np.ndarray, "k r c"]) -> Float[np.ndarray, "k R C"]:
    """The spline that has these means, at the nodes. A spline through the means would flatten the peak."""
    over_rows = _spline_values_from_means(CELLS[0])
    over_columns = _spline_values_from_means(CELLS[1])
    return expand(over_rows @ cell_means @ over_columns.T, NODES)


def _without_speckle(compton: Float[np.ndarray, "k r c"]) -> Float[np.ndarray, "k r c"]:
    """Sparse rays leave speckle. The mean view is kept, as it has little, and most of the sharp detail."""
    mean_view = np.maximum(compton.mean(0), 1e-30)
    widths = (0, _SPECKLE_NODES, _SPECKLE_NODES)
    return mean_view * ndimage.gaussian_filter(compton / mean_view, widths, mode="nearest")


def _denoised(
    tallies: list[Tally], singles: list[Float[np.ndarray, "2 1 r c"]], modes: tuple
) -> Float[np.ndarray, "3 k r c"]:
    """Single Compton, single Rayleigh and multiple scatter at the nodes of the simulated views.

    The Monte Carlo sets the magnitude of all three. Single scatter, whose Rayleigh peak is narrower than a
    tally cell, takes its fine shape from the analytic model.
    """
    tally = jax.tree.map(lambda *views: np.concatenate(views), *tallies)
    compton, rayleigh = np.concatenate(singles, 1)
    compton = _without_speckle(compton)
    tallied_over_analytic = _smooth_ratio(
        tallied=tally.compton + tally.rayleigh,
        error=np.hypot(tally.compton_error, tally.rayleigh_error),
        rough_shape=shrink(compton + rayleigh, CELLS),
        modes=modes,
    )
    correction = expand(tallied_over_analytic, NODES)
    envelope = ndimage.gaussian_filter(tally.multiple.mean(0), _ENVELOPE_CELLS, mode="nearest")
    multiple = envelope * _smooth_ratio(tally.multiple, tally.multiple_error, envelope, modes)
    return np.stack([compton * correction, rayleigh * correction, _at_nodes(multiple)])


class ScatterJobs(NamedTuple):
    """The work of both scatter models on each view, which other threads are doing."""

    tallies: list[Future]
    singles: list[Future]

    def denoised(self, modes: tuple, progress: bool) -> Float[np.ndarray, "3 k r c"]:
        """Wait for the work, and give single Compton, single Rayleigh and multiple scatter at the nodes."""
        tallies = [job.result() for job in tqdm(self.tallies, "scatter", unit="view", disable=not progress)]
        singles = [job.result() for job in self.singles]
        return _denoised(tallies, singles, modes)


@contextlib.contextmanager
def _worker() -> Iterator[ThreadPoolExecutor]:
    """One thread that drops its queue on leaving, so that an interrupt is prompt."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def scatter_in_background(
    red: Float[Array, "z y x"],
    grid: Grid,
    views: list[Geometry],
    model: Model,
    key: PRNGKeyArray,
    histories: float,
) -> Iterator[ScatterJobs]:
    """Run the Monte Carlo and the analytic model on these views, each in a thread, while the block lasts."""
    tally_keys, single_keys = jax.random.split(key, (2, len(views)))
    jobs = ScatterJobs(tallies=[], singles=[])
    with _worker() as tally_worker, _worker() as single_worker:
        for view, tally_key, single_key in zip(views, tally_keys, single_keys, strict=True):
            jobs.tallies.append(
                tally_worker.submit(_tally_view, red, grid, view, model, tally_key, histories)
            )
            jobs.singles.append(single_worker.submit(_analytic_view, red, grid, view, model, single_key))
        yield jobs
