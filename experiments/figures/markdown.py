"""Stored figures as Markdown."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from experiments.figures.record import Record, Row, Table

Block = Callable[[Record], str]
"""Writes one marked block of a page from the stored figures."""

ABSENT = "–"
_PAGE_WIDTH = 120


class Column(NamedTuple):
    heading: str
    key: str
    """The value's name in each stored row."""
    form: str = ".2f"
    """A number's format specification."""


MRE = Column("`mre`", "mre")
MRE_VOXEL = Column("`mre_voxel`", "mre_voxel")
BIAS = Column("`bias`", "bias", "+.2f")
SPMAPE = Column("`spmape`", "spmape", ".4f")
WARNINGS = Column("Warnings", "warnings")


def cell(value: Any, form: str = ".2f") -> str:
    """One value as text. A list holds the codes of warnings."""
    if value is None:
        return ABSENT
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(f"`{code}`" for code in value) or "none"
    text = format(value, form)
    if float(text) == 0:
        return text.lstrip("+-")
    return text.replace("-", "−")


def grid(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table of finished cells."""
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, *rows)]
    lines.insert(1, "|" + "---|" * len(headings))
    return "\n".join(lines)


def cells(row: Row, columns: Sequence[Column]) -> list[str]:
    return [cell(row.get(column.key), column.form) for column in columns]


def tabulated(table: Table, first_heading: str, columns: Sequence[Column]) -> str:
    headings = [first_heading, *(column.heading for column in columns)]
    return grid(headings, [[label, *cells(row, columns)] for label, row in table.items()])


def stored(record: Record, part: str, name: str) -> Table:
    return record[part]["tables"][name]


def table_block(part: str, name: str, first_heading: str, *columns: Column) -> Block:
    """The block that shows one stored table."""
    return lambda record: tabulated(stored(record, part, name), first_heading, columns)


def paragraph(text: str) -> str:
    return textwrap.fill(text, _PAGE_WIDTH, break_long_words=False, break_on_hyphens=False)
