"""Files that place each view by itself: projection matrices, and ASTRA's cone vectors."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.geometry.calibrated_orbit import Vectors, are_cone_vectors, geometry_of_vectors
from jdcbct.geometry.matrices import panel_units, vectors_of_matrices
from jdcbct.geometry.tilt import orbit_shadow, squared_up
from jdcbct.io.readers.arrays import ARRAY_SUFFIXES, read_array
from jdcbct.io.readers.source import Source, Stack
from jdcbct.io.text.table import counts_rows, read_table

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".geom")
_NAMES = ("matrices", "projection_matrices", "P", "vectors", "vecs", "cone_vec", "geometry")
_SHORTEST_MM = 10.0  # from the source to the panel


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
    # MATLAB stacks them along the last axis.
    if values.ndim == 3 and values.shape[:2] == (3, 4) and values.shape[1:] != (3, 4):
        values = np.moveaxis(values, 2, 0)
    if values.shape[1:] not in ((12,), (3, 4), (4,)) or values.size % 12 or not np.isfinite(values).all():
        raise InputError(
            f"{path} holds numbers of shape {values.shape}; a geometry is 12 finite numbers a view: ASTRA's "
            "cone vectors, or a 3 × 4 matrix row by row. A list of angles goes after --angles"
        )
    return values.reshape(-1, 12)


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
        return bool((np.abs(orbit_shadow(geometry_of_vectors(vectors, shape))) < [0.05, 0.5]).all())
    except InputError:
        return False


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
    if not any(map(are_cone_vectors, readings.values())):
        raise InputError(
            f"{path} holds neither cone vectors nor matrices of a flat panel, since its pixels would be "
            "skewed. Write source, centre, column step and row step, or each matrix row by row"
        )
    fitting = [units for units, each in readings.items() if _midway(each, shape)]
    units = settings.get("matrix_units", fitting[0] if len(fitting) == 1 else None)
    if units is None:
        # A fault of the orbit itself is the same in both.
        placed_by_vectors(source, max(readings.values(), key=lambda v: np.ptp(v[0, :2], axis=0).max()), path)
        raise InputError(
            f"{path} does not show what its matrices give. Check that they are for images of {shape[0]} rows "
            f"and {shape[1]} columns, and give the column first; then say --matrix-units pixels if they "
            "count from 0, or --matrix-units mm if they measure from the panel's centre"
        )
    if fitting and units not in fitting:
        message = f"the matrices in {path} fit the panel far better with --matrix-units {fitting[0]}"
        warnings.warn(message, DataWarning, stacklevel=2)
    placed = placed_by_vectors(source, readings[units], path)
    return dataclasses.replace(placed, notes=(*placed.notes, f"geometry: matrices in {units}"))


def placed_by_file(source: Source, path: Path, settings: Mapping[str, Any]) -> Source:
    if settings.get("axis") == "vertical":
        raise InputError(
            f"{path} says which way is up, and --axis vertical would turn that over; leave it out, or give "
            "--axis as-stored"
        )
    numbers = _numbers(path)
    if "matrix_units" not in settings and are_cone_vectors(vectors := numbers.reshape(-1, 4, 3)):
        placed = _by_cone_vectors(source, vectors, path, settings)
    else:
        placed = _by_matrices(source, numbers, path, settings)
    if (distance := np.mean(placed.stated["source_to_detector_mm"])) < _SHORTEST_MM:
        raise InputError(f"{path} puts the panel {distance:.3g} from the source; give all its lengths in mm")
    return dataclasses.replace(placed, calibrated=True)
