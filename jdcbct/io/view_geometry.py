"""Files that place each view by itself: projection matrices, and ASTRA's cone vectors."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct.calibrated_orbit import Vectors, geometry_of_vectors
from jdcbct.errors import DataWarning, InputError
from jdcbct.io.arrays import ARRAY_SUFFIXES, read_array
from jdcbct.io.source import Source, Stack
from jdcbct.io.table import counts_rows, read_table
from jdcbct.projection_matrices import panel_units, vectors_of_matrices
from jdcbct.tilted_panel import squared_up

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".geom")
_NAMES = ("matrices", "projection_matrices", "P", "vectors", "vecs", "cone_vec", "geometry")
_MOST_SKEW = 0.03  # the cosine between a panel's rows and columns


def placed_by_vectors(source: Source, vectors: Vectors, path: Path, keep_height: bool = False) -> Source:
    """The images, with the geometry that the file at `path` gives them."""
    if len(vectors) != source.images.count:
        raise InputError(
            f"{path} has {len(vectors)} angles but there are {source.images.count} images; they must agree"
        )
    try:
        geometry = geometry_of_vectors(vectors, source.images.shape, keep_height)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    stored = np.tile(np.eye(2, 3), (len(vectors), 1, 1)) if geometry.tilt is None else geometry.tilt.axes
    sideways, backwards, axes = squared_up(stored)
    stated = {
        "angles_deg": geometry.angles_deg,
        "source_to_axis_mm": geometry.source_to_axis,
        "source_to_detector_mm": geometry.source_to_detector,
        "source_offset_mm": geometry.source_offset,
        "detector_offset_mm": geometry.detector_offset,
        "pixel_size_mm": geometry.pixel_size[:: -1 if sideways else 1],
        "axis": "horizontal" if sideways else "as-stored",
        "flip_rows": backwards[0],
        "flip_columns": backwards[1],
        "user_frame": geometry.user_frame,
    }
    files = (*source.header_files, path)
    return dataclasses.replace(
        source, stated={**source.stated, **stated}, panel_axes=axes, header_files=files
    )


def stated_pitch(source: Source, path: Path, settings: Mapping[str, Any]) -> tuple[float, ...]:
    """Between the stored rows, and between the stored columns."""
    if (placement := source.images.placement) is not None and "pixel_size_mm" not in settings:
        if not (pitch := np.linalg.norm(placement[:, :2], axis=0)[::-1]).all():
            raise InputError(f"{source.images.files[0]} has a direction of zero length; repair its header")
        return tuple(pitch.tolist())
    if (size := settings.get("pixel_size_mm", source.stated.get("pixel_size_mm"))) is None:
        raise InputError(f"neither {path} nor the images give the pixel size; give --pixel-size")
    return tuple(map(float, size))


def _numbers(path: Path) -> Float[np.ndarray, "views 12"]:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        values = read_array(path, _NAMES).astype(float)
    else:
        values = read_table(path).values
        values = values[:, 1:] if values.shape[1] == 13 and counts_rows(values[:, 0]) else values
    if (
        values.ndim == 3 and values.shape[:2] == (3, 4) and values.shape[1:] != (3, 4)
    ):  # as MATLAB stacks them
        values = np.moveaxis(values, 2, 0)
    if values.shape[1:] not in ((12,), (3, 4), (4,)) or values.size % 12 or not np.isfinite(values).all():
        raise InputError(
            f"{path} holds numbers of shape {values.shape}; a geometry is 12 finite numbers a view: ASTRA's "
            "cone vectors, or a 3 × 4 matrix row by row. A list of angles goes after --angles"
        )
    return values.reshape(-1, 12)


def _are_square(vectors: Vectors) -> bool:
    """Whether the last two of each view can be the sides of one panel's pixels."""
    sides = np.linalg.norm(vectors[:, 2:], axis=-1)
    skew = np.abs(np.einsum("vi,vi->v", vectors[:, 2], vectors[:, 3]))
    return bool((skew < _MOST_SKEW * sides.prod(1)).all() and (np.ptp(sides, axis=0) < 0.1 * sides[0]).all())


def _lie_sideways(images: Stack) -> bool:
    """Whether matter moves between the stored rows. As it turns, it stays at its place along the axis."""
    changes, step = np.zeros(2), max(1, images.count // 24)
    for first in range(0, images.count - step, images.count // 8):
        pair = np.nan_to_num(np.array(list(images.read([first, first + step])), float), posinf=0, neginf=0)
        change = np.diff(np.log(np.maximum(pair, 1)) if pair.max() > 30 else pair, axis=0)[0]
        changes += [change.mean(1).var(), change.mean(0).var()]
    return bool(changes[0] > 4 * changes[1])


def _by_cone_vectors(source: Source, vectors: Vectors, path: Path, settings: Mapping[str, Any]) -> Source:
    placed = placed_by_vectors(source, vectors, path)
    if "axis" in settings or len(vectors) < 8 or placed.stated["axis"] == "horizontal":
        return placed
    if _lie_sideways(source.images):  # as the FleX-ray scanner stores them
        warnings.warn(
            f"the axis is horizontal in the images and vertical in {path.name}, so the images are "
            "transposed; --axis horizontal confirms it, and --axis as-stored prevents it",
            DataWarning,
            stacklevel=2,
        )
        return dataclasses.replace(placed, stated={**placed.stated, "axis": "horizontal"})
    return placed


def _midway(vectors: Vectors, shape: tuple[int, ...]) -> bool:
    """Whether the axis casts its shadow on the panel, and the plane of the orbit meets the panel's middle."""
    try:
        upright = geometry_of_vectors(vectors, shape).upright()
    except InputError:
        return False
    shadow = upright.source_offset - upright.detector_offset
    shadow[:, 1] -= upright.source_offset[:, 1] * upright.source_to_detector / upright.source_to_axis
    return bool((np.abs(shadow.mean(0)) < np.multiply([0.05, 0.5], upright.panel_size)).all())


def _by_matrices(source: Source, matrices: np.ndarray, path: Path, settings: Mapping[str, Any]) -> Source:
    shape, pitch = source.images.shape, stated_pitch(source, path, settings)
    to_panel = {units: panel_units(units, shape, pitch) for units in ("pixels", "mm")}
    if (placement := source.images.placement) is not None and placement[:, 2].any():
        to_panel["mm"] = placement
    try:
        readings = {
            units: vectors_of_matrices(matrices, each, shape, pitch) for units, each in to_panel.items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not any(map(_are_square, readings.values())):
        raise InputError(
            f"{path} holds neither cone vectors nor matrices of a flat panel, since its pixels would be "
            "skewed. Write source, centre, column step and row step, or each matrix row by row"
        )
    if (units := settings.get("matrix_units")) is None:
        if len(fitting := [units for units, each in readings.items() if _midway(each, shape)]) != 1:
            # A fault of the orbit itself is the same in both.
            placed_by_vectors(
                source, max(readings.values(), key=lambda v: np.ptp(v[0, :2], axis=0).max()), path
            )
            raise InputError(
                f"{path} does not show what its matrices give; say --matrix-units pixels for the column and "
                "the row, counted from 0, or --matrix-units mm for distances from the panel's centre"
            )
        units = fitting[0]
    placed = placed_by_vectors(source, readings[units], path)
    return dataclasses.replace(placed, notes=(*placed.notes, f"geometry: matrices in {units}"))


def placed_by_file(source: Source, path: Path, settings: Mapping[str, Any]) -> Source:
    """Cone vectors are told from matrices by their last six numbers, which are a pixel's square sides."""
    numbers = _numbers(path)
    if "matrix_units" not in settings and _are_square(vectors := numbers.reshape(-1, 4, 3)):
        return _by_cone_vectors(source, vectors, path, settings)
    return _by_matrices(source, numbers, path, settings)
