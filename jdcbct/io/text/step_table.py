"""A panel's step response, from a table of its mean signal by frame."""

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import InputError
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.table import counts_rows, read_table

_MOST_ROUNDING_STEPS = 0.9  # times may be rounded, by nearly the step between two frames


def _rise_evenly(values: Float[np.ndarray, "frames columns"]) -> Bool[np.ndarray, " columns"]:
    """Which columns rise in even steps once they are sorted, as frame numbers and times do."""
    ordered = np.sort(values, axis=0)
    even = np.linspace(ordered[0], ordered[-1], len(values))
    step = even[1] - even[0]
    return (np.abs(ordered - even) < _MOST_ROUNDING_STEPS * step).all(axis=0)


def read_step(path: PathLike) -> Float[np.ndarray, " frames"]:
    """The signal in each frame, in order.

    Args:
        path: A table with one column of signal. Beside it there may be the frames' numbers or times.
    """
    values = read_table(path, one_column=True).values
    varies = np.ptp(values, axis=0) > 0
    values = values[:, varies] if varies.any() else values[:, :1]
    if values.shape[1] == 1:
        if counts_rows(values[:, 0]):
            raise InputError(f"{path} only counts its frames; add the column of their mean signal")
        return values[:, 0]
    is_clock = _rise_evenly(values)
    signal_columns = np.flatnonzero(~is_clock)
    if len(signal_columns) != 1:
        raise InputError(
            f"{path} needs one column of signal, and beside it only frame numbers or times that rise in even "
            "steps; remove other columns, and check that no frame is missing"
        )
    order = np.lexsort(values[:, is_clock].T)
    return values[order, signal_columns[0]]
