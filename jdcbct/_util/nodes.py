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
    """Cubic interpolation between two sets of cells that tile one interval."""
    spline = make_interp_spline((np.arange(coarse) + 0.5) / coarse, np.eye(coarse), k=min(3, coarse - 1))
    return spline((np.arange(fine) + 0.5) / fine).astype(np.float32)


@functools.cache
def mean_matrix(fine: int, coarse: int) -> Float[np.ndarray, "coarse fine"]:
    """The average of fine cells over each coarse cell, by overlap."""
    edges = np.arange(coarse + 1)[:, None] * fine / coarse
    return (np.diff(np.clip(edges - np.arange(fine), 0, 1), axis=0) * coarse / fine).astype(np.float32)


def _apply(rows: np.ndarray, field: Any, columns: np.ndarray) -> Any:
    if isinstance(field, np.ndarray):
        return rows @ field @ columns.T
    xp, dtype = field.__array_namespace__(), np.promote_types(field.dtype, np.float32)
    rows, field, columns = (a.astype(dtype) for a in (rows, field, columns))
    return xp.matmul(rows, xp.matmul(field, columns.T, precision="highest"), precision="highest")


@validated
def expand(field: Float[Any, "*views r c"], shape: Sequence[int]) -> Float[Any, "*views rows columns"]:
    """A coarse field at every pixel, by cubic splines. Takes and returns NumPy or JAX arrays alike.

    Args:
        field: Values at the centres of cells that tile the panel, [..., row, column].
        shape: The panel's rows and columns.
    """
    return _apply(spline_matrix(field.shape[-2], shape[0]), field, spline_matrix(field.shape[-1], shape[1]))


@validated
def shrink(image: Float[Any, "*views rows columns"], shape: Sequence[int]) -> Float[Any, "*views r c"]:
    """The mean of an image over each coarse cell. Takes and returns NumPy or JAX arrays alike.

    Args:
        image: Values at the pixels, [..., row, column].
        shape: The rows and columns of the cells that tile the panel.
    """
    return _apply(mean_matrix(image.shape[-2], shape[0]), image, mean_matrix(image.shape[-1], shape[1]))
