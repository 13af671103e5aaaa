"""The report of a commissioning: what was found, and the fit against each measurement."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.validation import validated
from jdcbct.data.scanner import CommissionedScanner, Commissioning, Curves
from jdcbct.io.atomic import PathLike
from jdcbct.report.drawing import new_figure
from jdcbct.report.markup import html_doubts, html_picture, html_table, write_page
from jdcbct.report.summary import LabelledLines, describe_estimates, describe_suited_scans

_MEASURED_STYLE: dict[str, Any] = {
    "color": "0.6",
    "marker": ".",
    "markersize": 3,
    "linestyle": "",
    "label": "measured",
}
_WIDTH_INCHES = 12
_MOST_POINTS = 4000  # of the measured ones in a plot
_CHORD_BINS = 60
_STEP_BINS = 400
_LEAST_MISFIT_RANGE = 0.02  # in line integrals, so that a good fit looks flat


@validated
def write_commissioning_report(path: PathLike, found: Commissioning, title: str | None = None) -> None:
    """Write one self-contained HTML page about a commissioning.

    Args:
        path: The HTML file to write or replace.
        found: From `commission`.
        title: The heading; by default the file's name without its ending.
    """
    scanner = found.scanner
    beam_picture = html_picture(_beam_figure(scanner), "The spectrum and the bowtie")
    cylinders_picture = html_picture(_cylinders_figure(found), "Line integrals and their misfit by chord")
    sections = {
        "Warnings": html_doubts(scanner.warnings),
        "What was found": html_table(describe_estimates(scanner)) + beam_picture,
        "Cylinders": cylinders_picture + html_table(describe_misfit(found)),
    }
    if found.edge is not None or found.step is not None:
        sections["Glare and lag"] = html_picture(_panel_figure(found.edge, found.step), "Edge and step")
    sections["Scans that it suits"] = html_table(describe_suited_scans(scanner))
    write_page(path, title, sections)


def describe_misfit(found: Commissioning) -> LabelledLines:
    """A line for each cylinder, with the mean misfit of its line integrals in each band of chord lengths."""
    lines = {}
    for curves in found.cylinders:
        bands = curves.misfit_by_band()
        text = ", ".join(f"{misfit:+.4f} from {start_mm:.0f} mm" for start_mm, misfit in bands.items())
        lines[f"misfit of {curves.name}, by shortest chord"] = text
    return lines


def _binned_means(
    x: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], bins: int
) -> tuple[Float[np.ndarray, " filled"], Float[np.ndarray, " filled"]]:
    """The means of x and of y in equal bins of x. Empty bins are left out."""
    counts, _ = np.histogram(x, bins)
    x_sums, _ = np.histogram(x, bins, weights=x)
    y_sums, _ = np.histogram(x, bins, weights=y)
    filled = counts > 0
    return x_sums[filled] / counts[filled], y_sums[filled] / counts[filled]


def _cylinders_figure(found: Commissioning) -> Any:
    """A row for each cylinder: its line integrals, their misfit by chord, and that misfit on the panel."""
    count = len(found.cylinders)
    figure, rows = new_figure(count, 3, _WIDTH_INCHES, 3.2 * count)
    for index, curves in enumerate(found.cylinders):
        fit_axes, misfit_axes, map_axes = rows[index]
        chord_mm = curves.at
        stride = 1 + len(chord_mm) // _MOST_POINTS

        fit_axes.plot(chord_mm[::stride], curves.measured[::stride], **_MEASURED_STYLE)
        fit_axes.plot(*_binned_means(chord_mm, curves.predicted, _CHORD_BINS), label="fitted")
        fit_axes.set(xlabel="chord, mm", ylabel="line integral", title=f"cylinder {index + 1}")
        fit_axes.legend()

        misfit = curves.predicted - curves.measured
        mean_chord_mm, mean_misfit = _binned_means(chord_mm, misfit, _CHORD_BINS)
        limit = max(_LEAST_MISFIT_RANGE, 1.5 * np.abs(mean_misfit).max())
        misfit_axes.plot(chord_mm[::stride], misfit[::stride], **_MEASURED_STYLE)
        misfit_axes.plot(mean_chord_mm, mean_misfit)
        misfit_axes.set(xlabel="chord, mm", ylabel="fitted minus measured", ylim=(-limit, limit))
        misfit_axes.grid(True)

        picture = map_axes.imshow(
            found.misfit_maps[index], cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower", aspect="auto"
        )
        map_axes.set(xticks=[], yticks=[], title="the same on the panel", facecolor="0.8")
        figure.colorbar(picture, ax=map_axes)
    return figure


def _panel_figure(edge: Curves | None, step: Curves | None) -> Any:
    """The edge image, which shows the glare, and the step response, which shows the lag."""
    by_x_label = {"mm from the edge, into the beam": edge, "frame": step}
    measurements = {label: curves for label, curves in by_x_label.items() if curves is not None}
    figure, [row] = new_figure(1, len(measurements), _WIDTH_INCHES, 3.5)
    for axes, (x_label, curves) in zip(row, measurements.items(), strict=True):
        plateau = np.percentile(curves.predicted, 99.9)
        sharp_step = np.where(curves.measured > 0.5, plateau, 0)
        for values, style in ((curves.measured, _MEASURED_STYLE), (curves.predicted, {"label": "fitted"})):
            x, difference = _binned_means(curves.at, values - sharp_step, _STEP_BINS)
            axes.semilogy(x, np.abs(difference), **style)
        axes.set(xlabel=x_label, ylabel="distance from a sharp step", title=curves.name, ylim=(1e-5, 0.3))
        axes.legend()
    return figure


def _beam_figure(scanner: CommissionedScanner) -> Any:
    """The stated and the fitted spectrum, and the bowtie if there is one."""
    has_bowtie = scanner.beam.bowtie_mm is not None
    figure, [row] = new_figure(1, 2 if has_bowtie else 1, _WIDTH_INCHES, 3.5)
    spectrum_axes = row[0]
    for name, beam in (("data sheet", scanner.stated_beam), ("fitted", scanner.beam)):
        signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
        spectrum_axes.plot(beam.energy_kev, signal / signal.sum(), label=name)
    spectrum_axes.set(xlabel="keV", ylabel="share of the signal", title="spectrum, as the panel weights it")
    spectrum_axes.legend()
    if has_bowtie:
        bowtie_axes = row[1]
        bowtie_axes.plot(scanner.geometry.pixel_offsets(1)[0], scanner.beam.bowtie_mm)
        bowtie_axes.set(xlabel="mm along the panel", ylabel="mm", title="bowtie")
    return figure
