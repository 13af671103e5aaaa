"""The page of a phantom's check. Pictures show numbers in place of names, which may be any text."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from jdcbct._util.validation import validated
from jdcbct.data.phantom_check import PhantomCheck
from jdcbct.data.result import Result
from jdcbct.io.atomic import PathLike
from jdcbct.report.figures import new_figure
from jdcbct.report.page import html_doubts, html_picture, html_table, write_page
from jdcbct.report.qa_table import HEADINGS, describe_body, describe_place, row_of, summary
from jdcbct.report.summary import describe_result, describe_spectrum, describe_trust

_COLOURS = {True: "#1a7f37", False: "#cf222e", None: "#54aeff"}
_STYLE = """<style>
.verdict { font-size: 1.2rem; font-weight: 600 }
.wide { overflow-x: auto }
.readings { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
.readings :is(td, th) { width: auto; padding: .15rem .8rem; text-align: right;
                        border-bottom: 1px solid #eaeef2 }
.readings :is(td, th):nth-child(2) { text-align: left }
.FAIL { background: #ffebe9; font-weight: 600 }
</style>"""
_LEGEND = (
    "<p>The prediction is what the material must read with this beam and curve. The deviation is from it, in "
    "percent of it or, for air and lung, of water. A part of unknown material is read but not judged.</p>"
)


def _table(rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in ("", *HEADINGS))
    body = "".join(f'<tr class="{r[-1]}">{"".join(f"<td>{escape(c)}</td>" for c in r)}</tr>' for r in rows)
    return f'<div class="wide"><table class="readings"><tr>{head}</tr>{body}</table></div>'


def _images_figure(check: PhantomCheck) -> Any:
    from matplotlib.patches import Circle

    figure, [[across, narrow, along]] = new_figure(1, 3, 12, 4.5)
    half, level = len(check.section) * check.pixel_mm / 2, check.body.measured
    for axes, image, reach, title in (
        (across, check.section, 0.6, "the regions that were read"),
        (narrow, check.section, 0.04, "the same, in a narrow window"),
        (along, check.lengthwise, 0.6, "lengthwise, with the stretch read"),
    ):
        window = {"cmap": "gray", "vmin": level * (1 - reach), "vmax": level * (1 + reach)}
        picture = axes.imshow(image, extent=(-half, half, half, -half), **window)
        axes.set(title=title, xlabel="x from its axis, mm", ylabel="y from its axis, mm", facecolor="#c9b99b")
        figure.colorbar(picture, ax=axes, location="bottom", label="RED", shrink=0.8)
    along.set(xlabel="along its axis, mm", ylabel="across it, mm")
    along.axvspan(-check.length_mm / 2, check.length_mm / 2, fill=False, color="#ffd33d")
    for label, each in _labelled(check):
        at, colour = each.place_mm, _COLOURS[each.passed]
        across.add_patch(Circle((at.real, at.imag), each.radius_mm, fill=False, color=colour, linewidth=1.5))
        if label.isdigit():  # beside an insert, so as not to hide it
            at += (2 * each.radius_mm + half / 14) * np.exp(1j * np.angle(at))
        across.text(at.real, at.imag, label, color="w", size=9, weight="bold", ha="center", va="center")
    return figure


def _labelled(check: PhantomCheck) -> list[tuple[str, Any]]:
    inserts = [(str(number), each) for number, each in enumerate(check.inserts, 1)]
    return [*inserts, *zip("ABCDE", check.spots, strict=False)]


def _deviations_figure(check: PhantomCheck) -> Any:
    figure, [[axes]] = new_figure(1, 1, 12, 2.6)
    labels, readings = zip(*(pair for pair in _labelled(check) if pair[1].predicted is not None), strict=True)
    deviations = [each.deviation_percent for each in readings]
    axes.axhspan(-check.tolerance_percent, check.tolerance_percent, color="#dafbe1")
    axes.bar(labels, deviations, 0.5, color=[_COLOURS[each.passed] for each in readings])
    axes.axhline(0, color="k", linewidth=0.8)
    reach = 1.2 * max(check.tolerance_percent, np.abs(deviations).max())
    axes.set(ylabel="deviation, %", ylim=(-reach, reach))
    return figure


def _about(result: Result) -> dict[str, str]:
    scan = {"scan": result.scan_name, "date": result.scan_date, "method": result.settings.get("method", "")}
    scan["spectrum"] = "" if result.beam is None else describe_spectrum(result.beam)
    stated = {name: text for name, text in scan.items() if text}
    return stated | describe_trust(result.status) | describe_result(result)


@validated
def write_qa_report(path: PathLike, check: PhantomCheck, result: Result, title: str | None = None) -> None:
    """Write one self-contained HTML page about a phantom's check.

    Args:
        path: The HTML file to write or replace.
        check: From `check_phantom`.
        result: The result that was checked.
        title: The heading; by default the file's name without its ending.
    """
    rows = [(label, *row_of(each)) for label, each in _labelled(check)]
    inserts, spots = rows[: len(check.inserts)], rows[len(check.inserts) :]
    readings = _table([*inserts, ("", *row_of(check.body))]) + _LEGEND
    if any(each.predicted is not None for each in (*check.inserts, check.body)):
        readings += html_picture(_deviations_figure(check), "Each deviation, and the tolerance")
    verdict = f'<p class="verdict" style="color: {_COLOURS[check.passed]}">{escape(summary(check))}</p>'
    sections = {
        "Verdict": _STYLE + verdict,
        "Warnings": html_doubts(check.warnings),
        "Readings": readings,
        "Where it was read": html_table(describe_place(check))
        + html_picture(_images_figure(check), "The phantom across and lengthwise, with the regions read"),
        "Uniformity and noise": html_table(describe_body(check)) + _table(spots),
        "Result": html_table(_about(result)),
    }
    write_page(path, title, sections)
