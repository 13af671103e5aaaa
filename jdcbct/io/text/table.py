"""Columns of numbers in text, as programs and spreadsheets in any locale write them."""

import collections
import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_TABLE_ROWS
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.decoding import as_number, read_text

_COMMENT = re.compile(r"#(?!DIV/|N/A|VALUE|REF!|NUM!|NAME\?)|(?<!\S)[%!]|//")
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,'’ ]*([ed][+-]?\d+)?|\([\d.,]+\)", re.IGNORECASE | re.ASCII)
_NO_VALUE = re.compile(r"[+-]?(nan|inf(inity)?|n/?a|#.*)", re.IGNORECASE)
_ROW_LABEL = re.compile(r"(?m)^( *\d+):(?=[\s;,+-]|$|\d+[.,]\d+ *$)")  # Nikon numbers its rows as "1:"
_WORD = re.compile(r"[^\W\d_]{2}")
_UNIT = r"(?:°|deg(?:rees?)?|mm|kev|m?s)(?![a-z])"
_UNIT_CELL = re.compile(rf"(?i)[(\[].*[)\]]|\W*(?:{_UNIT}|rad|[me]e?v|a\.?u\.?|units?|1/.*)?\W*")
_MAX_CELLS, _MAX_LINE = 10 * MAX_TABLE_ROWS, 2**21
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?") for mark in ",."}


class Table(NamedTuple):
    """The lines of words above the numbers, the columns' names if any, in lower case, and the numbers.

    `others` names the columns that are empty or hold words.
    """

    header: tuple[str, ...]
    names: tuple[str, ...]
    values: Float[np.ndarray, "rows columns"]
    others: tuple[str, ...]


def counts_rows(values: Float[np.ndarray, " rows"]) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _lines(path: PathLike) -> list[str]:
    """Sizes are checked first, since each cell then costs microseconds."""
    text = read_text(path, 16)
    if (count := text.count("\n")) >= 2 * MAX_TABLE_ROWS:
        raise InputError(f"{path} has {count} lines, over the limit of {2 * MAX_TABLE_ROWS}")
    if max(map(len, text.split("\n"))) > _MAX_LINE:
        raise InputError(f"{path} has a line over the limit of {_MAX_LINE} characters; check the file")
    if any(itertools.islice(re.finditer(r"[,;|\t]| +", text), _MAX_CELLS, None)):
        raise InputError(f"{path} is over the limit of {_MAX_CELLS} cells; check that it is the right file")
    return _ROW_LABEL.sub(r"\1 ", unicodedata.normalize("NFKC", text)).split("\n")


def _without_units(lines: list[str]) -> list[str]:
    """For units typed beside the numbers in most lines, if they are those that we take anyway."""
    stripped = {i: re.subn(rf"(?i)(?<=\d) ?{_UNIT}", "", line) for i, line in enumerate(lines) if line}
    typed = {i: line for i, (line, count) in stripped.items() if count and not _WORD.search(line)}
    return [typed.get(i, line) for i, line in enumerate(lines)] if 2 * len(typed) > len(stripped) else lines


def _delimiter(lines: list[str], one_column: bool) -> str:
    lines = [line.strip(" ") for line in lines if re.search(r"(?<![^\W\d])\d", line)]
    lines = [line for line in lines if re.match(r"\W*\d", line)] or lines
    for mark in ";\t|":
        if 2 * sum(mark in line for line in lines) > len(lines):
            return mark
    if one_column and all(re.fullmatch(r"[+-]?\d{1,9}(,\d+)?", line) for line in lines):
        counted = len(lines) > 2 and all("," in line for line in lines)
        if not (counted and set(np.diff([int(line.split(",")[0]) for line in lines])) == {1}):
            return ";"
    # "10,5 0,25" has decimal commas; "10, 0.25" and "10,0.25" have a comma between columns.
    spaced = sum(bool(re.search(r"\d +[-+.\d]", re.sub('"[^"]*"', "q", line))) for line in lines)
    return " " if 2 * spaced > len(lines) or not any("," in line for line in lines) else ","


def _cells(line: str, delimiter: str, padded: bool) -> list[str]:
    """With `padded`, several tabs in a row only align the columns."""
    if delimiter == " " or (delimiter == "\t" and "\t" not in line.strip()):
        line, delimiter = line.replace("\t", " "), " "
    cells = [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    return [c for c in cells if c] if delimiter == " " or (delimiter == "\t" and padded) else cells


def _decimal_mark(words: list[str], path: PathLike) -> str:
    """A mark is decimal if some number uses it where it cannot group thousands."""
    decimal = {m for m in ",." if any(m in w and not _GROUPED[m].fullmatch(w) for w in words)}
    if len(decimal) == 1:
        return decimal.pop()
    if doubtful := [w for w in words if "," in w]:
        raise InputError(
            f"{path}: the comma in {doubtful[0][:40]} may be a decimal or a thousands mark; "
            "write all numbers with a decimal point and no commas"
        )
    return "."


def _value(word: str, decimal: str) -> float | None:
    word = f"-{word[1:-1]}" if word.startswith("(") else word  # a spreadsheet's negative
    grouping = "," if decimal == "." else "."
    if _GROUPED[grouping].fullmatch(word):
        word = word.replace(grouping, "")
    word = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", word)
    return as_number(word.replace(decimal, "."))


def _is_damaged_row(cells: list[str], columns: tuple[int, ...], labels: str) -> bool:
    """Whether a line beside the numbers is a faulty row of them, rather than a title such as "120 kVp"."""
    inside = [cells[k] for k in columns if k < len(cells)]
    words = " ".join(c for c in cells if not _NO_VALUE.fullmatch(c))
    if re.search(rf"(?i)\b(kvp?|kev|mm|deg\w*|views?)\b|{labels}", words):
        return False
    return any(_NUMERIC.match(c) or _NO_VALUE.fullmatch(c) or re.search(r"\d\.\d", c) for c in inside)


def _are_names(cells: list[str]) -> bool:
    return not any(_NUMERIC.fullmatch(c) or _NO_VALUE.fullmatch(c) for c in cells)


def _block(
    rows: dict[int, list[str]], path: PathLike
) -> tuple[tuple[int, ...], list[int], list[int], list[int]]:
    """The columns of numbers, then the lines that hold them, those of the header, and any that are faulty."""
    numeric = {i: tuple(k for k, c in enumerate(cells) if _NUMERIC.fullmatch(c)) for i, cells in rows.items()}
    if not (patterns := collections.Counter(filter(None, numeric.values()))):
        raise InputError(f"{path} holds no rows of numbers; check the file")
    columns = max(patterns, key=lambda pattern: (patterns[pattern] * len(pattern), len(pattern)))
    order = list(rows)
    data = [n for n, i in enumerate(order) if numeric[i] == columns]
    # A lone row between two different lines of names belongs to the header, as in Nikon's _ctdata.txt.
    for n in data[: min(len(data) // 3, 20)]:
        before, after = rows[order[n - 1]], rows[order[n + 1]]
        if not (n and before != after and _are_names(before + after) and len(after) >= len(columns)):
            break
        data.remove(n)
    above, below = order[: data[0]], order[data[-1] + 1 :]
    faulty = [i for i in order[data[0] : data[-1]] if numeric[i] != columns]
    if above and [c for c in rows[above[-1]] if c] == [str(len(data))]:
        above.pop()  # the count of the rows, as in XCIST's spectra
        below = [i for i in below if len(rows[i]) >= len(columns)]  # which end with their take-off angle
    # Under the columns' names only units may come before the numbers; elsewhere any words make a title.
    named = len(above) > 1 and _are_names(rows[above[-2]]) and len(rows[above[-2]]) == len(rows[above[-1]])
    faulty += [i for i in above[-1:] if _is_damaged_row(rows[i], columns, "[:=]" if named else _WORD.pattern)]
    faulty += [
        i for i in below[:1] if _is_damaged_row(rows[i], columns, r"^\W*(total|sum|mean|average)|[a-z] ?[:=]")
    ]
    return columns, [order[n] for n in data], above, faulty


def read_table(path: PathLike, one_column: bool = False) -> Table:
    """The block of numbers in a file, less titles, comments, empty rows, columns of words and closing notes.

    With `one_column`, lines such as 12,5 are one number where they would otherwise be two.
    """
    lines = _lines(path)
    bare = _without_units([_COMMENT.split(line, maxsplit=1)[0].rstrip() for line in lines])
    delimiter = _delimiter(bare, one_column)
    padded = len({line.count("\t") for line in bare if re.match(r"\W*\d", line)}) > 1
    try:
        rows = {i: cells for i, line in enumerate(bare) if any(cells := _cells(line, delimiter, padded))}
    except csv.Error as error:
        raise InputError(f"{path} is not a table of numbers ({error}); check the file") from None
    columns, data, above, faulty = _block(rows, path)
    decimal = _decimal_mark([rows[i][k] for i in data for k in columns], path)
    values = [[_value(rows[i][k], decimal) for k in columns] for i in data]
    if faulty := faulty + [i for i, row in zip(data, values, strict=True) if None in row]:
        raise InputError(
            f"{path}, line {min(faulty) + 1}: {lines[min(faulty)].strip()[:60]!r} is not a row of "
            f"{len(columns)} number{'s' * (len(columns) > 1)} like the others; repair or remove it"
        )
    numbers, width = np.array(values, float), len(rows[data[0]])
    titles = [rows[i] for i in above[-2:]]
    if width == 1 and counts_rows(numbers[:, 0]):  # its empty neighbour may have left no delimiter
        titles = [[title.strip('" ') for title in re.split(r"[,;|\t]", bare[i])] for i in above[-2:]]
    elif delimiter == " " or width == 1:
        titles = [each if len(each) == width else [] for each in titles]
    if not (titles and all(map(_UNIT_CELL.fullmatch, titles[-1])) and len(titles[0]) > columns[-1]):
        titles = [each for each in titles[-1:] if len(each) > columns[-1]]  # there is no row of units
    names = [
        " ".join(parts).strip().lower()
        for parts in itertools.zip_longest(*titles, [""] * width, fillvalue="")
    ]
    return Table(
        tuple(x.strip() for x in lines[: data[0]] if x.strip()),
        tuple(names[k] for k in columns),
        numbers,
        tuple(names[k] for k in sorted(set(range(len(names))) - set(columns))),
    )
