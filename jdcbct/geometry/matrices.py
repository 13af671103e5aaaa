"""Between 3 × 4 projection matrices and cone vectors."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.geometry.calibrated_orbit import Vectors, check_spans, twelve_a_view, unit


def panel_units(units: str, shape: tuple[int, ...], pitch: tuple[float, ...]) -> Float[np.ndarray, "2 3"]:
    """From a pixel's (column, row, 1) to a matrix's (u, v)."""
    if units not in ("pixels", "mm"):
        raise InputError(f"the matrices' units must be 'pixels' or 'mm', not {units!r}")
    in_mm = np.column_stack([np.diag(pitch[::-1]), -(np.array(shape[::-1]) - 1) / 2 * pitch[::-1]])
    return np.eye(2, 3) if units == "pixels" else in_mm


def facing_the_object(vectors: Vectors) -> Vectors:
    """A matrix fixes only lines, so its panel may come out behind the source. That one is mirrored back."""
    source, beam = vectors[:, 0], vectors[:, 1] - vectors[:, 0]
    across = np.eye(3) - unit(beam)[:, :, None] * unit(beam)[:, None]
    crossing = np.linalg.lstsq(across.sum(0), np.einsum("vij,vj->i", across, source), rcond=1e-6)[0]
    behind = np.einsum("vi,vi->v", crossing - source, beam) < 0
    return np.where(behind[:, None, None], source[:, None] * [[2], [2], [0], [0]] - vectors, vectors)


def centre_and_steps(shape: tuple[int, ...]) -> Float[np.ndarray, "3 3"]:
    """The panel's centre and the steps to the next column and row, each a column of (column, row, 1)."""
    return np.array([[(shape[1] - 1) / 2, 1, 0], [(shape[0] - 1) / 2, 0, 1], [1, 0, 0]])


def vectors_of_matrices(
    matrices: Any, to_panel: Float[np.ndarray, "2 3"], shape: tuple[int, ...], pixel_size: tuple[float, ...]
) -> Vectors:
    """`to_panel` takes a pixel's (column, row, 1) to the two coordinates that the matrices give."""
    matrices = twelve_a_view(matrices, (3, 4), "projection matrices")
    check_spans(matrices[..., :3], "has a matrix with no source point: a parallel beam, or not a projection")
    inverse = np.linalg.inv(matrices[..., :3])
    source = -np.einsum("vij,vj->vi", inverse, matrices[..., 3])
    rays = (inverse @ np.vstack([to_panel, [0, 0, 1]]) @ centre_and_steps(shape)).mT
    rays *= np.sqrt(np.prod(pixel_size) / np.linalg.norm(rays[:, 1:], axis=-1).prod(-1))[:, None, None]
    return facing_the_object(np.stack([source, source + rays[:, 0], rays[:, 1], rays[:, 2]], 1))


def matrices_of_vectors(
    vectors: Vectors, to_panel: Float[np.ndarray, "2 3"], shape: tuple[int, ...]
) -> Float[np.ndarray, "views 3 4"]:
    """Scaled so that the third coordinate is the depth from the source, in mm."""
    source, centre, column, row = vectors.transpose(1, 0, 2)
    corner = centre - source - (shape[1] - 1) / 2 * column - (shape[0] - 1) / 2 * row
    turn = np.vstack([to_panel, [0, 0, 1]]) @ np.linalg.inv(np.stack([column, row, corner], -1))
    turn /= np.linalg.norm(turn[:, 2], axis=-1)[:, None, None]
    return np.concatenate([turn, -turn @ source[..., None]], -1)
