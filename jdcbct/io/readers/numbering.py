"""The order of a series of files, from the numbers in their names."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError

_NUMBER = re.compile(r"(-?)(\d+(?:[.,]\d+)?)")
# Whole degrees in names step unevenly, as 0, 1, 3, 4, 6, so only a step that is both long and rare is a gap.
_LONG_STEP = 1.6  # times the median step
_RARE_SHARE = 0.25  # of all the steps


def has_counter_ending(file: Path) -> bool:
    """Whether the name ends in a number, as raw.0007 does."""
    return file.suffix[1:].isdecimal()


def _stem(file: Path) -> str:
    return file.name if has_counter_ending(file) else file.stem


def ending_of(file: Path) -> str:
    """The ending that shows a file's format. A counter belongs to the name, and is no ending."""
    return "" if has_counter_ending(file) else file.suffix


def name_pattern(file: Path) -> str:
    """The file's name with * in place of each number."""
    return _NUMBER.sub("*", _stem(file)) + ending_of(file)


def series_name(file: Path) -> str:
    """The text that the names of one series share, whatever their case."""
    ending = ending_of(file).lower().replace(".tiff", ".tif")
    return _NUMBER.sub("*", _stem(file).lower()) + ending


def _changing_numbers(files: Sequence[Path]) -> Float[np.ndarray, "files numbers"]:
    """The numbers that differ between the names of one series."""
    matches_by_file = [_NUMBER.findall(_stem(file)) for file in files]
    columns = []
    for matches in zip(*matches_by_file, strict=True):
        is_separator = all(hyphen for hyphen, _ in matches)  # a hyphen in every name is no minus sign
        words = [digits if is_separator else hyphen + digits for hyphen, digits in matches]
        column = [float(word.replace(",", ".")) for word in words]
        if len(set(column)) > 1:
            columns.append(column)
    return np.array(columns).reshape(-1, len(files)).T


def in_natural_order(files: Sequence[Path]) -> tuple[list[Path], Float[np.ndarray, "files numbers"]]:
    """The files of one series by rising number, and the numbers that change from name to name."""
    numbers = _changing_numbers(files)
    order = sorted(range(len(files)), key=lambda index: tuple(numbers[index]))
    for before, after in itertools.pairwise(order):
        if np.array_equal(numbers[before], numbers[after]):
            raise InputError(f"{files[before]} and {files[after]} carry the same number; move one away")
    return [files[index] for index in order], numbers[order]


def check_no_gap(files: Sequence[Path], numbers: Float[np.ndarray, " files"]) -> None:
    """Refuse a series whose numbers skip an image.

    Args:
        files: The files, in order.
        numbers: The number in each name.
    """
    steps = np.diff(numbers)
    if len(steps) < 2 or np.median(steps) == 0:
        return
    long_steps = np.flatnonzero(steps > _LONG_STEP * np.median(steps))
    if 0 < len(long_steps) <= max(1, _RARE_SHARE * len(steps)):
        before = long_steps[0]
        raise InputError(
            f"an image is missing between {files[before]} and {files[before + 1].name}; restore it, or "
            "give --allow-gaps with angles from the names or from a file"
        )
