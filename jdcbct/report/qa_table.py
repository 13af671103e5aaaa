"""A phantom's check as rows of text, for the terminal, a CSV file and the page."""

import csv

from jdcbct._util.validation import validated
from jdcbct.data.phantom_check import PhantomCheck, Reading
from jdcbct.io.atomic import PathLike, atomic_output

HEADINGS = ("part", "measured", "predicted", "true RED", "deviation, %", "noise", "verdict")
_COLUMNS = (
    "phantom", "part", "measured_red", "predicted_red", "true_red", "deviation_percent", "noise_red",
    "verdict", "tolerance_percent", "note",
)  # fmt: skip


def verdict(passed: bool | None) -> str:
    return {True: "pass", False: "FAIL", None: ""}[passed]


def row_of(reading: Reading) -> tuple[str, ...]:
    values = reading.measured, reading.predicted, reading.nominal, reading.deviation_percent, reading.noise
    forms = "z.4f", "z.4f", "z.4f", "z.2f", ".4f"
    cells = ("" if value is None else format(value, form) for value, form in zip(values, forms, strict=True))
    return reading.name, *cells, verdict(reading.passed)


def summary(check: PhantomCheck) -> str:
    failed = [each.name for each in (*check.inserts, check.body) if each.passed is False]
    failed += [] if check.is_uniform else ["uniformity"]
    text = f"{check.phantom}: {verdict(check.passed)} at a tolerance of {check.tolerance_percent:g}%"
    text += f" ({', '.join(failed)})" if failed else ""
    return text + (f", with {len(check.warnings)} warning(s)" if check.warnings else "")


def describe_body(check: PhantomCheck) -> dict[str, str]:
    spread = f"{check.uniformity_percent:.2f}% over {len(check.spots)} spots"
    return {
        "uniformity": f"{spread}, {verdict(check.is_uniform)}",
        "noise": f"{check.noise_percent:.2f}% of the body's RED",
    }


def describe_place(check: PhantomCheck) -> dict[str, str]:
    center = ", ".join(f"{axis} {mm:z.1f}" for axis, mm in zip("xyz", check.center_mm, strict=True))
    turn = f"{'mirrored, ' * check.mirrored}turned by {check.turn_deg:z.1f}°, " * bool(check.inserts)
    moved = f", with {check.moved} inserts in other holes than described" * bool(check.moved)
    return {
        "found": f"{check.diameter_mm:.1f} mm wide, {turn}tilted by {check.tilt_deg:.1f}°{moved}",
        "read": f"over {check.length_mm:.0f} mm of its length, about {center} mm",
    }


def text_lines(check: PhantomCheck) -> list[str]:
    rows = [HEADINGS, *map(row_of, (*check.inserts, check.body))]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows]
    before, after = (
        [f"{k}: {v}" for k, v in part(check).items()] for part in (describe_place, describe_body)
    )
    return [*before, "", *table, "", *after, summary(check)]


def _inert(text: str) -> str:
    """A spreadsheet takes a cell for a formula by its first sign, unless an apostrophe comes before it.

    One that splits lines at semicolons begins a cell after each of those too.
    """
    parts = "".join(c if c.isprintable() else " " for c in text).split(";")
    return ";".join("'" * part.lstrip(' "').startswith(tuple("=+-@＝＋－＠")) + part for part in parts)


@validated
def write_qa_table(path: PathLike, check: PhantomCheck) -> None:
    """Write a phantom's check as CSV: each reading, the uniformity, each warning, and the verdict on all.

    Args:
        path: The file to write or replace.
        check: From `check_phantom`.
    """
    readings = map(row_of, (*check.inserts, check.body, *check.spots))
    rows = [dict(zip(_COLUMNS[1:], (_inert(name), *cells), strict=False)) for name, *cells in readings]
    uniformity = {
        "deviation_percent": f"{check.uniformity_percent:.2f}",
        "verdict": verdict(check.is_uniform),
    }
    rows.append({"part": "uniformity", **uniformity})
    rows += [{"part": "warning", "note": _inert(doubt.message)} for doubt in check.warnings]
    rows.append({"part": "all", "verdict": verdict(check.passed)})
    common = {"phantom": _inert(check.phantom), "tolerance_percent": f"{check.tolerance_percent:g}"}
    with (
        atomic_output(path) as draft,
        draft.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.DictWriter(file, _COLUMNS)
        writer.writeheader()
        writer.writerows(common | row for row in rows)
