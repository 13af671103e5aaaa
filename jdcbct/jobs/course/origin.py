"""Hashes of what a result was made from, by which a later call knows whether it is up to date."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from jdcbct._util.errors import InputError
from jdcbct.data.result import Result
from jdcbct.io.native.result_file import read_result

_HASH_DIGITS = 16


class Origin(NamedTuple):
    """A result file holds these three hashes in its settings, under `origin`.

    Attributes:
        scan: The hash of the scan file's content.
        place: The hash of its absolute path.
        options: The hash of the options, and of the files that they name.
    """

    scan: str
    place: str
    options: str


def file_hash(path: Path) -> str:
    """The hash of a file's content. It is empty if there is no such file, which its reader will refuse."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_HASH_DIGITS]


def value_hash(value: object) -> str:
    """The hash of a value's `repr`."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_HASH_DIGITS]


def origin_of(scan_path: Path, options_hash: str) -> Origin:
    """The origin that a result of this scan file would have if it were made now."""
    return Origin(scan=file_hash(scan_path), place=value_hash(scan_path.resolve()), options=options_hash)


def read_earlier_result(result_path: Path, origin: Origin) -> Result:
    """Read the file that already has a result's name, and refuse it unless it was made from the same scan.

    It is the same scan if it has the same content, as after a move, or the same path, as after a second
    conversion.
    """
    try:
        result = read_result(result_path)
    except InputError as error:
        raise InputError(f"its result's name is taken; move or delete that file: {error}") from None
    stored = result.settings.get("origin", {})
    if stored.get("scan") != origin.scan and stored.get("place") != origin.place:
        raise InputError(
            f"{result_path} is not known to be this scan's result; move it, or choose another folder"
        )
    return result


def changes_since(result: Result, origin: Origin) -> tuple[str, ...]:
    """Which of "scan" and "options" have changed since the result was made."""
    stored = result.settings.get("origin", {})
    current = origin._asdict()
    return tuple(name for name in ("scan", "options") if stored.get(name) != current[name])
