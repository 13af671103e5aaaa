"""A panel's step response, from a table of its mean signal by frame."""

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.table import counts_rows, read_table


def read_step(path: PathLike) -> Float[np.ndarray, " frames"]:
    """The signal in each frame, in order. Beside it the table may have the frames' numbers or times."""
    values = read_table(path, one_column=True).values
    varies = np.ptp(values, axis=0) > 0
    values = values[:, varies] if varies.any() else values[:, :1]
    if values.shape[1] == 1:
        if counts_rows(values[:, 0]):
            raise InputError(f"{path} only counts its frames; add the column of their mean signal")
        return values[:, 0]
    # Times may be rounded, so they count if they stay within a step of an even rise.
    ordered = np.sort(values, 0)
    even = np.linspace(ordered[0], ordered[-1], len(values))
    counts = (np.abs(ordered - even) < 0.9 * (even[1] - even[0])).all(0)
    if np.count_nonzero(~counts) != 1:
        raise InputError(
            f"{path} needs one column of signal, and beside it only frame numbers or times that rise in even "
            "steps; remove other columns, and check that no frame is missing"
        )
    return values[np.lexsort(values[:, counts].T), ~counts]
