"""The pages that were written about a result, and whether they still show it."""

import os
from pathlib import Path

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.data.result import Result
from jdcbct.io.kinds import Kind, kind_of
from jdcbct.io.native.result_file import read_settings
from jdcbct.jobs.course.origin import Origin
from jdcbct.report.stamp import Stamp, stamp_in, stamp_of


def earlier_reports(result_path: Path) -> list[Path]:
    """The pages about a result file: those that it names, and any of its own name."""
    if not result_path.is_file():
        return []
    names = read_settings(result_path).get("reports", [])
    folder = result_path.parent.resolve()
    named = [Path(os.path.normpath(folder / str(name))) for name in names]
    beside = folder / result_path.with_suffix(".html").name
    return [page for page in dict.fromkeys([*named, beside]) if page.is_file()]


def report_settings(result_path: Path, pages: list[Path]) -> dict[str, list[str]]:
    """What a result stores of its pages. The paths start from its folder, so that both can move together."""
    folder = result_path.parent.resolve()
    names = []
    for page in pages:
        is_on_same_drive = page.resolve().drive == folder.drive
        names.append(os.path.relpath(page.resolve(), folder) if is_on_same_drive else str(page.resolve()))
    return {"reports": list(dict.fromkeys(names))} if names else {}


def shows(page: Path, result_path: Path, result_stamp: Stamp) -> bool:
    """Whether `page` is a report of the result at `result_path`, whose stamp is `result_stamp`."""
    if not page.is_file() or kind_of(page) is not Kind.REPORT:
        return False
    stamp = stamp_in(page)
    if stamp is not None:
        return stamp == result_stamp
    # Older releases wrote no stamp, but they wrote a page after its result.
    return page.stat().st_mtime >= result_path.stat().st_mtime


def refuse_page_of_other_scan(page: Path, origin: Origin) -> None:
    """Two courses may share a folder of reports, and the names of their scans."""
    stamp = stamp_in(page) if page.is_file() else None
    if stamp is not None and stamp.scan and not origin.is_of(stamp.scan, stamp.place):
        raise InputError(f"{page} is the report of another scan; move it, or choose another folder")


def warn_of_stale(pages: list[Path], result_path: Path, result: Result) -> None:
    """Warn of each of the `pages` that does not show `result`, which has been written to `result_path`."""
    if not pages:
        return
    result_stamp = stamp_of(result)
    for page in pages:
        if not shows(page, result_path, result_stamp):
            remedy = "delete it, or have --report write it again"
            warn("stale", f"{page} shows the result that is being replaced; {remedy}")
