"""One number for each view or column, out of a table that may also hold a counter, times or notes."""

import re
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.io.text.table import counts_rows, read_table

ANGLE_NAMES = r"angle|theta|winkel|(?<![a-z])(deg(rees?)?|rad(ians?)?)(?![a-z])|°"
THICKNESS_NAMES = r"thickness|bowtie"
_OUTPUT_NAMES = r"output|monitor"
_COUNTER_NAMES = r"\W*(index|idx|id?|n[or]?|num(ber)?|proj(ection)?|view|frame|image|col(umn)?)?\W*"


def _check_not_a_counter(name: str, others: tuple[str, ...], count: int, path: Path) -> None:
    """A lone column that counts the rows may be all that is left of the table."""
    message = f"{path} only counts its rows, with no values beside the count; fill them in"
    # Unnamed, half a turn in steps of 1° with a delimiter after each looks the same.
    if any(others) or (others and count < 180) or (name and re.fullmatch(_COUNTER_NAMES, name)):
        raise InputError(message)
    if others:
        warnings.warn(f"{message}, unless 1 apart is right", DataWarning, stacklevel=2)


def read_column(
    path: Path, wanted: str = _OUTPUT_NAMES, count: int | None = None
) -> tuple[Float[np.ndarray, " n"], str]:
    """The numbers, and the words that may name their unit.

    `wanted` matches the name of their column. `count` is how many there should be, which tells a first line
    that counts them from a value.
    """
    header, names, values, others = read_table(path, one_column=True)
    words = " ".join(header).lower()
    if len(named := [k for k, name in enumerate(names) if re.search(wanted, name)]) == 1:
        values, words = values[:, named], names[named[0]] if len(names) > 1 else words
    elif not named and (missing := [name for name in others if re.search(wanted, name)]):
        raise InputError(f"{path}: the column {missing[0][:40]!r} holds no numbers; fill it in")
    elif values.shape[1] == 1 and counts_rows(values[:, 0]):
        _check_not_a_counter(names[0], others, len(values), path)
    if len(values) > 1 and values.shape[1] == 2 and (np.diff(values[:, 0]) == 1).all():
        values = values[:, 1:]
        if wanted == ANGLE_NAMES and not named and re.search(r"\btime", names[1]):
            raise InputError(f"{path} lists times but no angles; add their column")
    if 1 not in values.shape:
        raise InputError(
            f"{path} has {values.shape[1]} columns; list one number on each line, or name their column "
            f"{wanted.partition('|')[0]!r}"
        )
    first, rest = values.flat[0], values.ravel()[1:]
    counted = first == len(rest) > 1 and (first > 2 * rest.max() if count is None else first == count)
    return rest if counted else values.ravel(), words
