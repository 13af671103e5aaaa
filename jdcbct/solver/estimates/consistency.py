"""The evidence of the data: the part of a misfit that no change of the image could take up.

A wrong level or a wrong amount of scatter changes the darkest rays most. Unless the object is round, no image
has such line integrals, and none can touch the rays that pass through air. This is tested on the mean of the
rows, where the image is one slice of cells, and few enough to be solved for exactly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from jdcbct._util.fusion import materialise, take
from jdcbct._util.nodes import NODES, shrink
from jdcbct.data.tolerances import ResidualTolerances
from jdcbct.geometry.views import Geometry
from jdcbct.projection.orbit import onto_columns
from jdcbct.solver.estimates.prediction import primary_predictor
from jdcbct.solver.inputs.exposure import Exposure, open_nodes
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State

_MOST_VIEWS = 64
_LIT_SHARE = 0.01  # of the brightest open signal
_LEAST_PRIMARY = 0.05  # of the predicted one
_CELLS = 768
_SPARE_CELLS = 1.35  # the cells cover this much more than the matter, for its outline
_CELLS_ACROSS = 80
_MATTER_SHARE = 0.02  # of the densest pencil
# What a sound scan's line integrals are missed by: in air, for each unit of them, and for each of scatter
# over primary.
_ERROR_IN_AIR = 0.001
_ERROR_PER_LINE = 0.002
_ERROR_PER_SCATTER = 0.01
_CELL_SPREAD = 0.02  # the line integral by which a cell may change
_OUTPUT_SPREAD = 0.005  # the share by which a stated or steady tube may differ from the flat field's


class Sample(NamedTuple):
    """Some of the views at the nodes, in the flat field's units."""

    views: Int[Array, " k"]
    exposure: Exposure
    apparent: Float[Array, "k r c"]
    """The signal as the state holds it."""
    signal: Float[Array, "k r c"]
    """The same, less the drift that has been found so far."""
    scatter: Float[Array, "k r c"]
    predicted: Float[Array, "k r c"]
    """The primary that the image predicts."""
    open_signal: Float[Array, "r c"]
    lit: Bool[Array, "r c"]

    def floored(self, primary: Float[Array, "k r c"]) -> Float[Array, "k r c"]:
        """A measured primary, held above zero."""
        return jnp.maximum(primary, _LEAST_PRIMARY * self.predicted)

    def dark_primary(self) -> Float[Array, ""]:
        """The measured primary of the darkest ray, in a view that is darker than most."""
        primary = jnp.where(self.lit, self.floored(self.signal - self.scatter), self.open_signal.max())
        return jnp.sort(primary.min((1, 2)))[len(primary) // 4]

    def dark_scatter(self) -> Float[Array, ""]:
        """The level that changes the line integrals as much as the scatter does."""
        weight = jnp.where(self.lit, self.open_signal / self.predicted - 1, 0).clip(0)
        return (weight * self.scatter).sum() / (weight.sum() + 1e-20)

    def row_means(self, values: Float[Array, "k r c"]) -> Float[Array, " rays"]:
        """The mean over the lit rows, for each view and column."""
        lit_rows = jnp.maximum(self.lit.sum(0, dtype=jnp.float32), 1)
        return (jnp.where(self.lit, values, 0).sum(1) / lit_rows).ravel()


def sample_of(problem: Problem, state: State) -> Sample:
    """The current image's primary in views that are spread over the scan, beside the data."""
    stride = math.ceil(problem.geometry.views / _MOST_VIEWS)
    views = jnp.arange(0, problem.geometry.views, stride, dtype=jnp.int32)
    primary_in = primary_predictor(problem, state)

    def primary_of(number: Array) -> Float[Array, "r c"]:
        return primary_in(problem.geometry[take(views, number)[None]])

    primary = problem.projections.map_over_devices(primary_of, len(views))
    flat = jnp.maximum(open_nodes(problem.model), 1e-15)
    usable_share = shrink(jnp.float32(problem.projections.usable), NODES)
    exposure = state.exposure(problem).of_views(views)
    open_signal = exposure.without_level(flat)
    apparent = take(state.signal, views)
    scatter = take(state.scatter, views)
    return Sample(
        views=views,
        exposure=exposure,
        apparent=apparent,
        signal=exposure.corrected(apparent, scatter, problem.model),
        scatter=scatter,
        predicted=jnp.maximum(primary / flat, 1e-9) * open_signal,
        open_signal=open_signal,
        lit=(flat > _LIT_SHARE * flat.max()) & (usable_share > ResidualTolerances.min_usable_share_of_node),
    )


class Consistency(NamedTuple):
    """The least-squares fit of a slice to a misfit.

    Attributes:
        weight: One over the error that each ray has in a sound scan.
        basis: Spans the weighted misfits that a slice can take up. But for the prior it is orthonormal.
    """

    weight: Float[Array, " rays"]
    basis: Float[Array, "unknowns rays"]

    def leftovers(self, misfits: Float[Array, "*n rays"]) -> Float[Array, "*n rays"]:
        """The smooth part of what no slice takes up, in units of a sound scan's errors."""
        weighted = misfits * self.weight
        taken_up = jnp.matmul(weighted, self.basis.T, precision="highest")
        left = weighted - jnp.matmul(taken_up, self.basis, precision="highest")
        # The edges of thin things, such as a couch, leave a sharp misfit. A level or scatter does not.
        by_view = left.reshape(*left.shape[:-1], -1, NODES[1])
        over_views, over_columns = map(_blur, by_view.shape[-2:])
        smooth = jnp.einsum("av,...vc,bc->...ab", over_views, by_view, over_columns, precision="highest")
        return smooth.reshape(left.shape)


def _blur(count: int) -> Float[np.ndarray, "count count"]:
    return ndimage.gaussian_filter1d(np.eye(count, dtype=np.float32), 1.0)


def consistency_of(problem: Problem, state: State, sample: Sample) -> Consistency:
    weight = _ray_weights(problem, sample)
    x_mm, y_mm, cell_mm, is_matter = _cells(problem, state.red)
    nodes = problem.geometry[sample.views].resampled(NODES)
    of_cells = jnp.where(is_matter[:, None], _CELL_SPREAD * _footprints(nodes, x_mm, y_mm, cell_mm), 0)
    of_tube = jnp.full_like(of_cells[:1], _OUTPUT_SPREAD)
    columns = materialise(jnp.concatenate([of_cells, of_tube]) * weight)
    normal = jnp.matmul(columns, columns.T, precision="highest") + np.eye(len(columns), dtype=np.float32)
    basis = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(normal), columns, lower=True)
    return Consistency(weight, basis)


def _ray_weights(problem: Problem, sample: Sample) -> Float[Array, " rays"]:
    lines = sample.row_means(jnp.log(sample.open_signal / sample.predicted))
    scatter_ratio = sample.row_means(sample.scatter / sample.predicted)
    pixels = math.prod(problem.geometry.shape) / NODES[1]
    of_counting = (
        problem.noise.gain
        * sample.row_means(jnp.abs(sample.signal) / sample.predicted / sample.predicted)
        / pixels
    )
    of_model = _ERROR_IN_AIR**2 + (_ERROR_PER_LINE * lines) ** 2 + (_ERROR_PER_SCATTER * scatter_ratio) ** 2
    is_lit = jnp.tile(sample.lit.any(0), len(sample.views))
    return jnp.where(is_lit, lax.rsqrt(of_counting + of_model), 0)


def _cells(problem: Problem, red: Float[Array, "z y x"]) -> tuple[Array, Array, Array, Array]:
    """The x and y of square cells that cover the matter, their size, and which of them are not padding."""
    domain = problem.domain
    section = red.mean(0)
    is_matter = section > _MATTER_SHARE * section.max()
    area_mm2 = is_matter.sum(dtype=jnp.float32) * domain.voxel_size[1] * domain.voxel_size[2]
    cell_mm = jnp.maximum(
        jnp.sqrt(_SPARE_CELLS * area_mm2 / _CELLS), problem.region.width_mm * 1.3 / _CELLS_ACROSS
    )
    centres_mm = cell_mm * (np.arange(_CELLS_ACROSS, dtype=np.float32) - (_CELLS_ACROSS - 1) / 2)

    def tent(axis: int) -> Array:
        return jnp.maximum(
            1 - jnp.abs(centres_mm[:, None] - np.float32(domain.coordinates(axis))) / cell_mm, 0
        )

    cover = jnp.einsum(
        "jy,yx,ix->ji", tent(1), jnp.where(is_matter, section, 0), tent(2), precision="highest"
    )
    covers, chosen = lax.top_k(cover.ravel(), _CELLS)
    return (
        take(centres_mm, chosen % _CELLS_ACROSS),
        take(centres_mm, chosen // _CELLS_ACROSS),
        cell_mm,
        covers > 0,
    )


def _footprints(nodes: Geometry, x_mm: Array, y_mm: Array, cell_mm: Array) -> Float[Array, "cells rays"]:
    """Each ray's path through each cell, over the cell's size. A cell is a smooth blob."""
    on_panel_mm, magnification = (part.T for part in onto_columns(nodes, x_mm, y_mm, cell_mm))
    shadow_mm = cell_mm * magnification
    sigma_mm = jnp.sqrt((0.6 * shadow_mm) ** 2 + nodes.pixel_size[1] ** 2 / 12)
    on_panel_mm, sigma_mm, peak = materialise(
        (on_panel_mm, sigma_mm, shadow_mm / sigma_mm / math.sqrt(2 * math.pi))
    )
    away = (on_panel_mm[..., None] - nodes.pixel_offsets(1)) / sigma_mm[..., None]
    return (peak[..., None] * jnp.exp(-(away**2) / 2)).reshape(len(x_mm), -1).astype(jnp.float32)
