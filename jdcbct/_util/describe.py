"""Words for a short `repr`, which must never fail.

JAX fills a record's fields with tracers, stacked arrays, shapes, axis numbers or None, as it needs.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_MAX_QUOTED_CHARACTERS = 40


def known(value: Any) -> np.ndarray | None:
    """Return an array's or a number's finite values, or None if there are none to read."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and (value.is_deleted() or not value.is_fully_addressable):
        return None
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        return None
    values = np.asarray(value)
    if values.size == 0 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return None
    return values.astype(float)


def span(values: np.ndarray | np.floating) -> str:
    """Return "800", or "798 to 803" for values that differ."""
    low = f"{values.min():.4g}"
    high = f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"


def dimensions(numbers: Sequence[float]) -> str:
    """Return "192 × 256"."""
    return " × ".join(f"{number:g}" for number in numbers)


def describe_cells(shape: Sequence[int], size_mm: Sequence[float], noun: str) -> str:
    """Return "192 × 256 pixels of 1.5 mm". The size is given for each axis only if they differ."""
    if len(set(size_mm)) == 1:
        size_mm = size_mm[:1]
    return f"{dimensions(shape)} {noun} of {dimensions(size_mm)} mm"


def counted(count: int, noun: str) -> str:
    """Return "1 view" or "2 views"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def quoted(text: str) -> str:
    """Return a user's text in quotes and on one line, with control characters escaped, and cut if long."""
    if len(text) > _MAX_QUOTED_CHARACTERS:
        text = text[: _MAX_QUOTED_CHARACTERS - 1] + "…"
    return repr(text)


def name_and_date(name: Any, date: Any) -> list[str]:
    """Return those of the two that are given."""
    return [quoted(text) for text in (name, date) if isinstance(text, str) and text]
