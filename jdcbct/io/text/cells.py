"""From the lines of a table to its cells, and from a cell to its number, in any locale."""

import csv
import itertools
import re
import unicodedata

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_TABLE_ROWS
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.decoding import as_number, read_text

WORD = re.compile(r"[^\W\d_]{2}")
"""Two letters in a row. One alone may be the exponent of a number."""

ASSUMED_UNIT = r"(?:°|deg(?:rees?)?|mm|kev|m?s)(?![a-z])"
"""The units that numbers are taken to have anyway."""

_MOST_MIB = 16
_MOST_LINES = 2 * MAX_TABLE_ROWS
_MOST_CELLS = 10 * MAX_TABLE_ROWS
_LONGEST_LINE = 2**21
_COMMENT = re.compile(r"#(?!DIV/|N/A|VALUE|REF!|NUM!|NAME\?)|(?<!\S)[%!]|//")  # but no spreadsheet's error
_ROW_LABEL = re.compile(r"(?m)^( *\d+):(?=[\s;,+-]|$|\d+[.,]\d+ *$)")  # Nikon numbers its rows as "1:"
_UNIT_AFTER_NUMBER = re.compile(rf"(?i)(?<=\d) ?{ASSUMED_UNIT}")
_STARTS_WITH_NUMBER = re.compile(r"\W*\d")
_HOLDS_NUMBER = re.compile(r"(?<![^\W\d])\d")  # a digit that does not follow a letter
_GROUPED_BY = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?") for mark in ",."}


def read_lines(path: PathLike) -> list[str]:
    """The lines of the table at `path`. Its size is checked first, since each cell costs microseconds."""
    text = read_text(path, _MOST_MIB)
    count = text.count("\n")
    if count >= _MOST_LINES:
        raise InputError(f"{path} has {count} lines, over the limit of {_MOST_LINES}")
    if max(len(line) for line in text.split("\n")) > _LONGEST_LINE:
        raise InputError(f"{path} has a line over the limit of {_LONGEST_LINE} characters; check the file")
    delimiters = re.finditer(r"[,;|\t]| +", text)
    if any(itertools.islice(delimiters, _MOST_CELLS, None)):
        raise InputError(f"{path} is over the limit of {_MOST_CELLS} cells; check that it is the right file")
    text = unicodedata.normalize("NFKC", text)
    return _ROW_LABEL.sub(r"\1 ", text).split("\n")


def _is_most(count: int, lines: list[str]) -> bool:
    return 2 * count > len(lines)


def without_comments_and_units(lines: list[str]) -> list[str]:
    """The lines without comments, and without the units that are typed beside the numbers in most of them."""
    lines = [_COMMENT.split(line, maxsplit=1)[0].rstrip() for line in lines]
    without_units = {}
    for index, line in enumerate(lines):
        stripped, units = _UNIT_AFTER_NUMBER.subn("", line)
        if units and not WORD.search(stripped):
            without_units[index] = stripped
    if not _is_most(len(without_units), [line for line in lines if line]):
        return lines
    return [without_units.get(index, line) for index, line in enumerate(lines)]


def _are_single_numbers(lines: list[str]) -> bool:
    """Whether lines such as 12,5 are one number each, rather than a counter and a whole number."""
    if not all(re.fullmatch(r"[+-]?\d{1,9}(,\d+)?", line) for line in lines):
        return False
    if len(lines) <= 2 or not all("," in line for line in lines):
        return True
    before_comma = [int(line.split(",")[0]) for line in lines]
    return set(np.diff(before_comma)) != {1}


def _has_space_between_numbers(line: str) -> bool:
    without_quoted_text = re.sub('"[^"]*"', "q", line)
    return bool(re.search(r"\d +[-+.\d]", without_quoted_text))


def find_delimiter(lines: list[str], one_column: bool) -> str:
    """The character between the cells.

    Args:
        lines: The table, without comments.
        one_column: Whether a line such as 12,5 is one number, where it would otherwise be two.
    """
    with_numbers = [line.strip(" ") for line in lines if _HOLDS_NUMBER.search(line)]
    rows = [line for line in with_numbers if _STARTS_WITH_NUMBER.match(line)]
    if not rows:
        rows = with_numbers
    for mark in ";\t|":
        if _is_most(sum(mark in row for row in rows), rows):
            return mark
    if one_column and _are_single_numbers(rows):
        return ";"  # no row has it, so none is split
    # "10,5 0,25" has decimal commas; "10, 0.25" and "10,0.25" have a comma between columns.
    if _is_most(sum(map(_has_space_between_numbers, rows)), rows):
        return " "
    return "," if any("," in row for row in rows) else " "


def _split_line(line: str, delimiter: str, tabs_only_align: bool) -> list[str]:
    if delimiter == " " or (delimiter == "\t" and "\t" not in line.strip()):
        line = line.replace("\t", " ")
        delimiter = " "
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    if delimiter == " " or (delimiter == "\t" and tabs_only_align):
        return [cell for cell in cells if cell]
    return cells


def split_into_cells(lines: list[str], delimiter: str, path: PathLike) -> dict[int, list[str]]:
    """The cells of each line that has any, by the line's index. `path` names the file in a refusal."""
    # If the rows differ in their number of tabs, two tabs in a row do not mark an empty cell.
    tab_counts = {line.count("\t") for line in lines if _STARTS_WITH_NUMBER.match(line)}
    try:
        rows = [_split_line(line, delimiter, tabs_only_align=len(tab_counts) > 1) for line in lines]
    except csv.Error as error:
        raise InputError(f"{path} is not a table of numbers ({error}); check the file") from None
    return {index: cells for index, cells in enumerate(rows) if any(cells)}


def find_decimal_mark(cells: list[str], path: PathLike) -> str:
    """The point or the comma, whichever some number uses where it cannot group thousands."""
    decimal_marks = [
        mark
        for mark, grouped in _GROUPED_BY.items()
        if any(mark in cell and not grouped.fullmatch(cell) for cell in cells)
    ]
    if len(decimal_marks) == 1:
        return decimal_marks[0]
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma:
        raise InputError(
            f"{path}: the comma in {with_comma[0][:40]} may be a decimal or a thousands mark; "
            "write all numbers with a decimal point and no commas"
        )
    return "."


def cell_value(cell: str, decimal_mark: str) -> float | None:
    """The number in a cell, or None if it holds none."""
    if cell.startswith("("):  # a spreadsheet's negative number
        cell = f"-{cell[1:-1]}"
    thousands_mark = "," if decimal_mark == "." else "."
    if _GROUPED_BY[thousands_mark].fullmatch(cell):
        cell = cell.replace(thousands_mark, "")
    cell = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", cell)  # spaces and apostrophes group thousands too
    return as_number(cell.replace(decimal_mark, "."))
