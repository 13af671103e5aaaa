"""One number for each view or column, out of a table that may also hold a counter, times or notes."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.text.table import NumberTable, counts_rows, read_table

ANGLE_NAMES = r"angle|theta|winkel|(?<![a-z])(deg(rees?)?|rad(ians?)?)(?![a-z])|°"
THICKNESS_NAMES = r"thickness|bowtie"
_OUTPUT_NAMES = r"output|monitor"
_COUNTER_NAMES = r"\W*(index|idx|id?|n[or]?|num(ber)?|proj(ection)?|view|frame|image|col(umn)?)?\W*"
_HALF_TURN_VIEWS = 180  # in steps of 1°


def _check_not_a_counter(table: NumberTable, path: Path) -> None:
    """A lone column that counts the rows may be all that is left of a table whose values are missing."""
    message = f"{path} only counts its rows, with no values beside the count; fill them in"
    name = table.names[0]
    if any(table.other_names) or (name and re.fullmatch(_COUNTER_NAMES, name)):
        raise InputError(message)
    if table.other_names:
        # With no names, a scan in steps of 1° with a delimiter after each angle looks just the same.
        if len(table.values) < _HALF_TURN_VIEWS:
            raise InputError(message)
        warn("values", f"{message}, unless 1 apart is right")


def _without_leading_count(values: Float[np.ndarray, " n"], count: int | None) -> Float[np.ndarray, " m"]:
    """Drop the first number if it says how many follow."""
    first = values[0]
    rest = values[1:]
    if len(rest) < 2 or first != len(rest):
        return values
    is_count = first > 2 * rest.max() if count is None else first == count
    return rest if is_count else values


def read_column(
    path: Path, wanted: str = _OUTPUT_NAMES, count: int | None = None
) -> tuple[Float[np.ndarray, " n"], str]:
    """Read one column of a table, or its only row.

    Args:
        path: The text file.
        wanted: A regular expression that matches the name of the column.
        count: How many numbers there should be, which tells a first line that counts them from a value.

    Returns:
        The numbers, and the words in the file that may name their unit.
    """
    table = read_table(path, one_column=True)
    values = table.values
    unit_words = " ".join(table.header).lower()
    matching = [column for column, name in enumerate(table.names) if re.search(wanted, name)]
    matching_but_empty = [name for name in table.other_names if re.search(wanted, name)]
    if len(matching) == 1:
        values = values[:, matching]
        if len(table.names) > 1:
            unit_words = table.names[matching[0]]
    elif not matching and matching_but_empty:
        raise InputError(f"{path}: the column {matching_but_empty[0][:40]!r} holds no numbers; fill it in")
    elif values.shape[1] == 1 and counts_rows(values[:, 0]):
        _check_not_a_counter(table, path)

    starts_with_counter = len(values) > 1 and values.shape[1] == 2 and (np.diff(values[:, 0]) == 1).all()
    if starts_with_counter:
        values = values[:, 1:]
        if wanted == ANGLE_NAMES and not matching and re.search(r"\btime", table.names[1]):
            raise InputError(f"{path} lists times but no angles; add their column")
    if 1 not in values.shape:
        raise InputError(
            f"{path} has {values.shape[1]} columns; list one number on each line, or name their column "
            f"{wanted.partition('|')[0]!r}"
        )
    return _without_leading_count(values.ravel(), count), unit_words
