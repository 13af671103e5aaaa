"""Smooth fields such as scatter are kept on a coarse lattice of nodes that tiles the panel."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from jdcbct._util.validation import validated

NODES = (32, 32)


@functools.cache
def spline_matrix(coarse: int, fine: int) -> Float[np.ndarray, "fine coarse"]:
    """Return the matrix of cubic interpolation between two sets of cells that tile one interval."""
    coarse_centres = (np.arange(coarse) + 0.5) / coarse
    fine_centres = (np.arange(fine) + 0.5) / fine
    spline = make_interp_spline(coarse_centres, np.eye(coarse), k=min(3, coarse - 1))
    return spline(fine_centres).astype(np.float32)


@functools.cache
def mean_matrix(fine: int, coarse: int) -> Float[np.ndarray, "coarse fine"]:
    """Return the matrix that averages fine cells over each coarse cell, weighted by their overlap."""
    edges = np.arange(coarse + 1)[:, None] * fine / coarse
    share_before_edge = np.clip(edges - np.arange(fine), 0, 1)
    overlap = np.diff(share_before_edge, axis=0)
    return (overlap * coarse / fine).astype(np.float32)


def gaussian_matrix(count: int, width: float) -> Float[np.ndarray, "count count"]:
    """Return the blur, with a peak of one, whose standard deviation is the share `width` of all the cells."""
    position = np.arange(count) / count
    return np.exp(-((position[:, None] - position) ** 2) / (2 * width**2)).astype(np.float32)


def _apply(rows: np.ndarray, field: Any, columns: np.ndarray) -> Any:
    """Return rows · field · columnsᵀ. On a GPU, JAX would round the factors unless it is told not to."""
    if isinstance(field, np.ndarray):
        return rows @ field @ columns.T
    xp = field.__array_namespace__()
    dtype = np.promote_types(field.dtype, np.float32)
    along_rows = xp.matmul(field.astype(dtype), columns.astype(dtype).T, precision="highest")
    return xp.matmul(rows.astype(dtype), along_rows, precision="highest")


@validated
def expand(field: Float[Any, "*views r c"], shape: Sequence[int]) -> Float[Any, "*views rows columns"]:
    """Interpolate a coarse field to every pixel by cubic splines. It takes NumPy or JAX arrays alike.

    Args:
        field: Values at the centres of cells that tile the panel, [..., row, column].
        shape: The panel's rows and columns.
    """
    rows = spline_matrix(field.shape[-2], shape[0])
    columns = spline_matrix(field.shape[-1], shape[1])
    return _apply(rows, field, columns)


@validated
def shrink(image: Float[Any, "*views rows columns"], shape: Sequence[int]) -> Float[Any, "*views r c"]:
    """Average an image over each coarse cell. It takes NumPy or JAX arrays alike.

    Args:
        image: Values at the pixels, [..., row, column].
        shape: The rows and columns of the cells that tile the panel.
    """
    rows = mean_matrix(image.shape[-2], shape[0])
    columns = mean_matrix(image.shape[-1], shape[1])
    return _apply(rows, image, columns)
