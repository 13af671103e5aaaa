"""What a mirror does to a scan's geometry. `signs` is −1 for the rows or columns that it reverses."""

import numpy as np
from jaxtyping import Float, Int

from jdcbct._util.errors import InputError
from jdcbct.io.readers.stated import Numbers

Signs = Int[np.ndarray, " 2"]


def mirrored_offset_mm(stated_mm: Numbers | None, signs: Signs) -> Float[np.ndarray, "*views 2"]:
    """The (row, column) offset `stated_mm`, which is zero if it is not stated, mirrored by `signs`."""
    offset_mm = np.zeros(2) if stated_mm is None else np.asarray(stated_mm)
    if offset_mm.shape[-1:] != (2,):
        raise InputError("the file's detector and source offsets must be (row, column) pairs")
    return offset_mm * signs + 0.0  # without −0


def mirrored_bounds_mm(bounds_mm: Float[np.ndarray, " 4"], signs: Signs) -> Float[np.ndarray, " 4"]:
    """The lowest and highest row and column in `bounds_mm`, mirrored by `signs`."""
    pairs_mm = bounds_mm.reshape(2, 2)
    return np.where(signs[:, None] < 0, -pairs_mm[:, ::-1], pairs_mm).ravel()


def mirrored_axes(axes: Float[np.ndarray, "*views 2 3"], signs: Signs) -> Float[np.ndarray, "*views 2 3"]:
    """The panel's `axes`, as `InputScan.panel_axes` holds them, mirrored by `signs`."""
    return axes * np.append(signs, 1) * signs[:, None]
