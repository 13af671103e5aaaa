"""The report of a commissioning: what was found, and the fit against each measurement."""

from typing import Any

import numpy as np

from jdcbct._util.validation import validated
from jdcbct.data.scanner import CommissionedScanner, Commissioning, Curves
from jdcbct.io.atomic import PathLike
from jdcbct.report.figures import new_figure
from jdcbct.report.page import html_doubts, html_picture, html_table, write_page
from jdcbct.report.summary import describe_estimates, describe_suited

_MEASURED: dict[str, Any] = {
    "color": "0.6",
    "marker": ".",
    "markersize": 3,
    "linestyle": "",
    "label": "measured",
}
_MOST_POINTS = 4000


def describe_misfit(found: Commissioning) -> dict[str, str]:
    return {
        f"misfit of {curves.name}, by shortest chord": ", ".join(
            f"{miss:+.4f} from {start:.0f} mm" for start, miss in curves.misfit_by_band().items()
        )
        for curves in found.cylinders
    }


def _binned(curves: Curves, values: np.ndarray, bins: int = 60) -> tuple[np.ndarray, np.ndarray]:
    counts, at, sums = (np.histogram(curves.at, bins, weights=w)[0] for w in (None, curves.at, values))
    return at[counts > 0] / counts[counts > 0], sums[counts > 0] / counts[counts > 0]


def _cylinders_figure(found: Commissioning) -> Any:
    figure, axes = new_figure(len(found.cylinders), 3, 12, 3.2 * len(found.cylinders))
    for number, (curves, image, row) in enumerate(zip(found.cylinders, found.misfit_maps, axes, strict=True)):
        some, miss = slice(None, None, 1 + len(curves.at) // _MOST_POINTS), curves.predicted - curves.measured
        row[0].plot(curves.at[some], curves.measured[some], **_MEASURED)
        row[0].plot(*_binned(curves, curves.predicted), label="fitted")
        row[0].set(xlabel="chord, mm", ylabel="line integral", title=f"cylinder {number + 1}")
        row[0].legend()
        row[1].plot(curves.at[some], miss[some], **_MEASURED)
        row[1].plot(*_binned(curves, miss))
        reach = max(0.02, 1.5 * np.abs(_binned(curves, miss)[1]).max())
        row[1].set(xlabel="chord, mm", ylabel="fitted minus measured", ylim=(-reach, reach))
        row[1].grid(True)
        shown = row[2].imshow(image, cmap="RdBu_r", vmin=-reach, vmax=reach, origin="lower", aspect="auto")
        row[2].set(xticks=[], yticks=[], title="the same on the panel", facecolor="0.8")
        figure.colorbar(shown, ax=row[2])
    return figure


def _panel_figure(edge: Curves | None, step: Curves | None) -> Any:
    shown = [(c, axis) for c, axis in ((edge, "mm from the edge, into the beam"), (step, "frame")) if c]
    figure, axes = new_figure(1, len(shown), 12, 3.5)
    for (curves, label), plot in zip(shown, axes[0], strict=True):
        # The distance to the ideal step, on either side of it.
        ideal = np.float32(curves.measured > 0.5) * np.percentile(curves.predicted, 99.9)
        for values, style in ((curves.measured, _MEASURED), (curves.predicted, {"label": "fitted"})):
            at, apart = _binned(curves, values - ideal, 400)
            plot.semilogy(at, np.abs(apart), **style)
        plot.set(xlabel=label, ylabel="distance from a sharp step", title=curves.name, ylim=(1e-5, 0.3))
        plot.legend()
    return figure


def _beam_figure(scanner: CommissionedScanner) -> Any:
    figure, axes = new_figure(1, 1 + (scanner.beam.bowtie_mm is not None), 12, 3.5)
    for name, beam in (("data sheet", scanner.stated_beam), ("fitted", scanner.beam)):
        signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
        axes[0, 0].plot(beam.energy_kev, signal / signal.sum(), label=name)
    axes[0, 0].set(xlabel="keV", ylabel="share of the signal", title="spectrum, as the panel weights it")
    axes[0, 0].legend()
    if scanner.beam.bowtie_mm is not None:
        axes[0, 1].plot(scanner.geometry.pixel_offsets(1)[0], scanner.beam.bowtie_mm)
        axes[0, 1].set(xlabel="mm along the panel", ylabel="mm", title="bowtie")
    return figure


@validated
def write_commissioning_report(path: PathLike, found: Commissioning, title: str | None = None) -> None:
    """Write one self-contained HTML page about a commissioning.

    Args:
        path: The HTML file to write or replace.
        found: From `commission`.
        title: The heading; by default the file's name without its ending.
    """
    scanner = found.scanner
    sections = {
        "Warnings": html_doubts(scanner.warnings),
        "What was found": html_table(describe_estimates(scanner))
        + html_picture(_beam_figure(scanner), "The spectrum and the bowtie"),
        "Cylinders": html_picture(_cylinders_figure(found), "Line integrals and their misfit by chord")
        + html_table(describe_misfit(found)),
    }
    if found.edge or found.step:
        sections["Glare and lag"] = html_picture(_panel_figure(found.edge, found.step), "Edge and step")
    sections["Scans that it suits"] = html_table(describe_suited(scanner))
    write_page(path, title, sections)
