"""`jdcbct reconstruct` on many scans: where each result goes, which are done, and the closing table."""

import collections
import hashlib
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from jdcbct._util.errors import InputError, refusal_in
from jdcbct.data.result import Result
from jdcbct.io.native.result_file import read_result
from jdcbct.report.summary import printable

_ENDINGS = (".h5", ".hdf5", ".hdf")
_HEADINGS = ("scan", "date", "outcome", "result", "CT match", "warnings, or why it was refused")

Origin = dict[str, str]
"""Hashes of what a result was made from: the scan's content and place, and the options."""


def is_course(scans: list[Path], output: str) -> bool:
    return len(scans) > 1 or output.endswith(("/", os.sep)) or Path(output).is_dir()


def scans_in(paths: list[Path]) -> list[Path]:
    """Each once. A folder stands for the scan files in it."""
    found: dict[Path, Path] = {}
    for path in paths:
        inside = [each for each in sorted(path.glob("[!.]*")) if each.suffix.lower() in _ENDINGS]
        if path.is_dir() and not inside:
            raise InputError(f"the folder {path} holds no scan files; make them with `jdcbct convert`")
        for each in inside or [path]:
            found.setdefault(each.resolve(), each)
    return list(found.values())


def result_names(scans: list[Path]) -> list[str]:
    """Each scan's own, after as many of its folders' as tell it from the others, on any file system."""
    parts = [(*Path(os.path.abspath(scan)).parent.parts[1:], scan.stem) for scan in scans]
    depths = [1] * len(scans)
    for _ in range(max(map(len, parts))):
        names = ["_".join(words[-depth:]) for words, depth in zip(parts, depths, strict=True)]
        counts = collections.Counter(map(str.casefold, names))
        if not (alike := [number for number, name in enumerate(names) if counts[name.casefold()] > 1]):
            return names
        depths = [depth + (number in alike) for number, depth in enumerate(depths)]
    raise InputError(f"{scans[alike[0]]} and {scans[alike[1]]} would give results of one name; rename one")


def make_folder(path: Path, option: str) -> None:
    if not path.is_dir() and (path.exists() or path.suffix.lower() in (*_ENDINGS, ".html")):
        raise InputError(f"for several scans {option} names a folder, not the file {path}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    path.mkdir(exist_ok=True)


def file_hash(path: Path) -> str:
    """Empty for what is no file, which its reader will refuse."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def origin_of(scan: Path, options: object) -> Origin:
    place, options = (
        hashlib.sha256(repr(each).encode()).hexdigest()[:16] for each in (scan.resolve(), options)
    )
    return {"scan": file_hash(scan), "place": place, "options": options}


def earlier(output: Path, origin: Origin) -> tuple[Result | None, list[str]]:
    """This scan's result, and which of its scan and options are not today's. Any other file is refused."""
    if not output.exists():
        return None, []
    try:
        result = read_result(output)
    except InputError as error:
        raise InputError(f"its result's name is taken; move or delete that file: {error}") from None
    before = result.settings.get("origin", {})
    if before.get("scan") != origin["scan"] and before.get("place") != origin["place"]:
        raise InputError(f"{output} is not known to be this scan's result; move it, or choose another folder")
    return result, [name for name in ("scan", "options") if before.get(name) != origin[name]]


def run_course(
    scans: list[Path], names: list[str], one: Callable[[Path, str], tuple[Result, str]]
) -> list[list[str]]:
    """The table's rows. `one(scan, name)` gives a result, and a word for how it came about."""
    rows, show = [], warnings.showwarning
    for scan, name in zip(scans, names, strict=True):
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda text, *rest, scan=scan: show(f"{scan}: {text}", *rest)  # type: ignore
                result, outcome = one(scan, name)
        except Exception as error:
            if (cause := refusal_in(error)) is None:
                raise
            print(printable(f"error: {cause if str(scan) in cause else f'{scan}: {cause}'}"), file=sys.stderr)
            rows.append([str(scan), "", "refused", "", "", cause.removeprefix(f"{scan}: ")])
            continue
        match = "" if result.registration is None else f"{result.registration.agreement:.2f}"
        doubts = ", ".join(doubt.code for doubt in result.status.warnings) or "none"
        rows.append([str(scan), result.scan_date, outcome, f"{name}.h5", match, doubts])
    return rows


def table_of(rows: list[list[str]]) -> str:
    """Without the columns that are empty."""
    columns = [column for column in zip(_HEADINGS, *rows, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(printable("  ".join(line).rstrip()) for line in zip(*padded, strict=True))
