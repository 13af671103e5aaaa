"""The report: one HTML page with its pictures inside it and no script."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.validation import validated
from jdcbct._version import __version__
from jdcbct.checks.image_doubts import result_doubts
from jdcbct.data.doubts import Doubt
from jdcbct.data.result import Result
from jdcbct.data.scan import Scan
from jdcbct.io.atomic import PathLike, atomic_output
from jdcbct.report import figures
from jdcbct.report.summary import (
    describe_geometry,
    describe_identity,
    describe_result,
    describe_scan,
    describe_settings,
    describe_trust,
)

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 70rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin-bottom: 0 }
h2 { font-size: 1.1rem; border-bottom: 1px solid #d0d7de; margin-top: 2rem; break-after: avoid }
img { width: 100% }
th { text-align: left; vertical-align: top; font-weight: 500; color: #57606a; width: min(13rem, 35vw) }
ul { background: #fff4d6; border-left: 4px solid #bf8700; padding: .6rem 1rem .6rem 2rem }
</style>
"""


def html_picture(figure: Any, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return (
        f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
    )


def html_table(rows: Mapping[str, Any]) -> str:
    cells = (
        f"<tr><th>{escape(str(name))}</th><td>{escape(str(value))}</td></tr>" for name, value in rows.items()
    )
    return f"<table>{''.join(cells)}</table>" if rows else "<p>None recorded.</p>"


def html_doubts(doubts: Iterable[Doubt]) -> str:
    items = "".join(f"<li>{escape(doubt.message)}</li>" for doubt in doubts)
    return f"<ul>{items}</ul>" if items else "<p>None.</p>"


def _scatter(result: Result, scan: Scan | None) -> str:
    if result.scatter_nodes is None:
        return "<p>This method estimates no scatter.</p>"
    if scan is None:
        return "<p>This map needs the scan: give <code>--scan</code>.</p>"
    return html_picture(figures.scatter_figure(result, scan), "Scatter over primary on the panel")


def _sections(result: Result, scan: Scan | None) -> dict[str, str]:
    volumes = {"before": result.uncorrected, "after": result.red}
    shown = {name: np.asarray(volume) for name, volume in volumes.items() if volume is not None}
    figure = figures.planes_figure(shown, result.grid, result.determined)
    planes = html_picture(figure, "Axial, coronal and sagittal planes")
    if result.uncorrected is None:
        planes += (
            "<p>The image before correction is shown only by <code>jdcbct reconstruct --report</code>.</p>"
        )
    sections = {
        "Warnings": html_doubts(result_doubts(result)),
        "How far to trust it": html_table(describe_trust(result.status)),
        "Result": html_table(describe_result(result)),
        "Planes": planes,
        "Profile": html_picture(figures.profile_figure(shown, result.grid), "Electron density along x"),
        "Scatter-to-primary ratio": _scatter(result, scan),
        "Convergence": html_picture(
            figures.convergence_figure(result.history), "Misfit and change by iteration"
        )
        if np.size(result.history.residual)
        else "<p>No iterations were recorded.</p>",
        "Settings": html_table(describe_settings(result)),
    }
    if scan is not None:
        lines = describe_identity(scan.label.name, scan.label.date) | describe_geometry(scan.geometry)
        sections["Scan, as read"] = html_table(lines | describe_scan(scan))
    return sections


@validated
def write_report(path: PathLike, result: Result, scan: Scan | None = None, title: str | None = None) -> None:
    """Write one self-contained HTML page about a reconstruction.

    Args:
        path: The HTML file to write or replace.
        result: The reconstruction.
        scan: The scan that it came from, at any binning. It adds a summary and the scatter-to-primary maps.
        title: The heading; by default the file's name without its ending.
    """
    write_page(path, title, _sections(result, scan))


def write_page(path: PathLike, title: str | None, sections: Mapping[str, str]) -> None:
    heading = escape(Path(path).stem if title is None else title)
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    top = f"<title>{heading}</title>\n<h1>{heading}</h1>\n<p>Written by jdcbct {__version__}</p>"
    page = f"{_HEAD}{top}\n{body}\n</html>\n"
    with atomic_output(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
