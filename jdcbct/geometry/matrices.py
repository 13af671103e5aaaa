"""Between 3 × 4 projection matrices and cone vectors."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.geometry.cone_vectors import Vectors, central_rays, check_spans, twelve_a_view, unit


def panel_units(units: str, shape: tuple[int, ...], pitch: tuple[float, ...]) -> Float[np.ndarray, "2 3"]:
    """Return the map from a pixel's (column, row, 1) to a matrix's (u, v), in "pixels" or in "mm"."""
    if units not in ("pixels", "mm"):
        raise InputError(f"the matrices' units must be 'pixels' or 'mm', not {units!r}")
    if units == "pixels":
        return np.eye(2, 3)
    step_mm = np.array(pitch[::-1])
    first_pixel_mm = -(np.array(shape[::-1]) - 1) / 2 * step_mm
    return np.column_stack([np.diag(step_mm), first_pixel_mm])


def facing_the_object(vectors: Vectors) -> Vectors:
    """Mirror each panel that lies behind its source. A matrix fixes only lines, so it allows both sides."""
    source = vectors[:, 0]
    ray = central_rays(vectors)
    direction = unit(ray)
    # The object is at the point that is nearest to all the central rays.
    off_the_ray = np.eye(3) - direction[:, :, None] * direction[:, None]
    pull = np.einsum("vij,vj->i", off_the_ray, source)
    crossing = np.linalg.lstsq(off_the_ray.sum(0), pull, rcond=1e-6)[0]
    behind = np.einsum("vi,vi->v", crossing - source, ray) < 0
    through_the_source = source[:, None] * [[2], [2], [0], [0]] - vectors
    return np.where(behind[:, None, None], through_the_source, vectors)


def centre_and_steps(shape: tuple[int, ...]) -> Float[np.ndarray, "3 3"]:
    """Return the panel's centre and the steps to the next column and row, as columns of (column, row, 1)."""
    return np.array([[(shape[1] - 1) / 2, 1, 0], [(shape[0] - 1) / 2, 0, 1], [1, 0, 0]])


def vectors_of_matrices(
    matrices: Any, to_panel: Float[np.ndarray, "2 3"], shape: tuple[int, ...], pixel_size: tuple[float, ...]
) -> Vectors:
    """Return the cone vectors of projection matrices. `to_panel` is as from `panel_units`."""
    matrices = twelve_a_view(matrices, (3, 4), "projection matrices")
    check_spans(matrices[..., :3], "has a matrix with no source point: a parallel beam, or not a projection")
    inverse = np.linalg.inv(matrices[..., :3])
    source = -np.einsum("vij,vj->vi", inverse, matrices[..., 3])
    pixel_to_ray = inverse @ np.vstack([to_panel, [0, 0, 1]])
    rays = (pixel_to_ray @ centre_and_steps(shape)).mT
    # A matrix has no scale, so the panel is put at the distance where its pixels have their stated area.
    pixel_area = np.linalg.norm(rays[:, 1:], axis=-1).prod(-1)
    rays *= np.sqrt(np.prod(pixel_size) / pixel_area)[:, None, None]
    to_centre, column_step, row_step = rays.transpose(1, 0, 2)
    return facing_the_object(np.stack([source, source + to_centre, column_step, row_step], 1))


def matrices_of_vectors(
    vectors: Vectors, to_panel: Float[np.ndarray, "2 3"], shape: tuple[int, ...]
) -> Float[np.ndarray, "views 3 4"]:
    """Return projection matrices whose third coordinate is the depth from the source, in mm."""
    source, centre, column_step, row_step = vectors.transpose(1, 0, 2)
    to_first_pixel = centre - source - (shape[1] - 1) / 2 * column_step - (shape[0] - 1) / 2 * row_step
    pixel_to_ray = np.stack([column_step, row_step, to_first_pixel], -1)
    camera = np.vstack([to_panel, [0, 0, 1]]) @ np.linalg.inv(pixel_to_ray)
    camera /= np.linalg.norm(camera[:, 2], axis=-1)[:, None, None]
    return np.concatenate([camera, -camera @ source[..., None]], -1)
