"""The file of measured figures, docs/figures/measured.json.

It maps the name of each part to the versions that measured it and to its tables. A table maps the label of
each row to that row's values by name.
"""

import json
from pathlib import Path
from typing import Any

import jax
from filelock import FileLock

import jdcbct

ROOT = Path(__file__).parents[2]
MEASURED = ROOT / "docs" / "figures" / "measured.json"
OUTPUT = ROOT / "experiments" / "output"
_SIGNIFICANT_DIGITS = 5

Row = dict[str, Any]
Table = dict[str, Row]
Tables = dict[str, Table]
Record = dict[str, dict[str, Any]]


def load() -> Record:
    return json.loads(MEASURED.read_text(encoding="utf-8"))


def lock() -> FileLock:
    """Held while the file or the pages are rewritten, so that two runs can share the parts between them."""
    OUTPUT.mkdir(exist_ok=True)
    return FileLock(OUTPUT / "measured.lock")


def _rounded(tables: Tables) -> Tables:
    """The tables in JSON's own types, without digits that mean nothing."""
    text = json.dumps(tables, default=lambda number: number.item())
    return json.loads(text, parse_float=lambda digits: float(f"{float(digits):.{_SIGNIFICANT_DIGITS}g}"))


def store(part: str, tables: Tables) -> None:
    """Replace one part's tables, and note the versions that measured them."""
    with lock():
        record = load()
        record[part] = {"jdcbct": jdcbct.__version__, "jax": jax.__version__, "tables": _rounded(tables)}
        draft = MEASURED.with_suffix(".draft")
        draft.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        draft.replace(MEASURED)
