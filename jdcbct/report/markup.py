"""The parts of an HTML page. A page holds its pictures inside it, and has no script."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

from jdcbct._version import __version__
from jdcbct.data.doubts import Doubt
from jdcbct.io.atomic import PathLike, atomic_output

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
    """A matplotlib figure as an embedded PNG, with a description for readers who cannot see it."""
    png = io.BytesIO()
    figure.savefig(png, format="png")
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def html_table(values: Mapping[str, Any]) -> str:
    """A table with a label and a value in each row."""
    if not values:
        return "<p>None recorded.</p>"
    rows = ""
    for label, value in values.items():
        rows += f"<tr><th>{escape(str(label))}</th><td>{escape(str(value))}</td></tr>"
    return f"<table>{rows}</table>"


def html_doubts(doubts: Iterable[Doubt]) -> str:
    """A list of the doubts' messages."""
    items = "".join(f"<li>{escape(doubt.message)}</li>" for doubt in doubts)
    return f"<ul>{items}</ul>" if items else "<p>None.</p>"


def write_page(path: PathLike, title: str | None, sections: Mapping[str, str]) -> None:
    """Write a page from the HTML of each section, by its heading. The default title is the file's name."""
    heading = escape(Path(path).stem if title is None else title)
    top = f"<title>{heading}</title>\n<h1>{heading}</h1>\n<p>Written by jdcbct {__version__}</p>"
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    with atomic_output(path) as draft:
        draft.write_text(f"{_HEAD}{top}\n{body}\n</html>\n", encoding="utf-8", errors="replace")
