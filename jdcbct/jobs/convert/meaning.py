"""What the stored pixel values mean, held against what they can mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Real

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.geometry.views import Geometry
from jdcbct.io.readers.source import Stack

_MAX_LINE_INTEGRAL = 30.0
_MAX_WHOLE_LINE_INTEGRAL = 10.0


def _percentiles(stored: Real[np.ndarray, "views rows columns"]) -> tuple[float, float]:
    finite = stored[np.isfinite(stored)]
    low, high = np.percentile(finite, [1, 99]) if finite.size else (np.nan, np.nan)
    return float(low), float(high)


def _checked_scale(stored: Real[np.ndarray, "views rows columns"], scale: float | None) -> float:
    high, whole = _percentiles(stored)[1], stored.dtype.kind != "f"
    top = float(stored.max()) if whole else high
    if scale is None and top > (_MAX_WHOLE_LINE_INTEGRAL if whole else _MAX_LINE_INTEGRAL):
        raise InputError(
            f"the images reach {top:.5g}, so they are grey levels and not line integrals; give the scale, "
            "the line integral of one level, as --line-integral-scale, or give --values intensities"
        )
    if scale is not None and high * scale > _MAX_LINE_INTEGRAL:
        raise InputError(
            f"the line integrals would reach {high * scale:.3g}, which no panel measures; "
            "--line-integral-scale is the line integral of one grey level"
        )
    if scale is None and whole:
        warn_of_data(
            "whole numbers are taken as line integrals; if they are levels, give --line-integral-scale"
        )
    return scale or 1.0


def line_integral_scale(
    stored: Real[np.ndarray, "views rows columns"], flat: np.ndarray | None, values: Mapping[str, Any]
) -> float | None:
    """The line integral of a stored 1; None if the images are intensities."""
    scale = values.get("line_integral_scale")
    if scale is not None or values.get("values") == "line-integrals":
        return _checked_scale(stored, scale)
    if "nonlinear" in values and "values" not in values:
        raise InputError(
            f"the images are not linear in signal: {values['nonlinear']}. Export raw projections, or give "
            "--values if you know what they hold"
        )
    if stored.dtype.kind == "i" and (share := (stored < np.iinfo(stored.dtype).min / 4).mean()) > 0.01:
        warn_of_data(
            f"{share:.0%} of the pixels are far below zero, which counts cannot be; if the file calls "
            "unsigned values signed, correct its pixel type"
        )
    if "values" in values or stored.dtype.kind != "f":
        return None
    low, high = _percentiles(stored)
    open_beam = values.get("open_beam") if flat is None else np.nanpercentile(flat, 99)
    if not high <= _MAX_LINE_INTEGRAL or (open_beam and 0.1 < high / open_beam < 1.3):
        return None
    # Air is zero in line integrals and the brightest part of intensities, and it lies along some edge.
    views = np.where(np.isfinite(stored), stored, np.nan)
    edges = [np.nanmean(edge) for edge in (views[:, 0], views[:, -1], views[..., 0], views[..., -1])]
    dark_edge, bright_edge = np.nanmin(edges) - low, high - np.nanmax(edges)
    if -0.1 * high < low <= 1e-3 * high and dark_edge < 0.5 * bright_edge:
        warn_of_data(
            f"the images, from {low:.2g} to {high:.2g}, are taken as line integrals; "
            "--values line-integrals confirms it"
        )
        return 1.0
    if not open_beam and low > 0 and 0.8 < high < 1.2 and bright_edge < dark_edge:
        return None
    raise InputError(
        f"the images run from {low:.2g} to {high:.2g}, which does not show what they hold; give --values "
        "intensities or --values line-integrals"
    )


def full_scale(stored: Real[np.ndarray, "*pixels"]) -> float:
    """Where the values clip: at the end of their type, or of fewer bits if they pile up there."""
    top = float(stored.max(initial=0, where=np.isfinite(stored)))
    if top in [2.0**bits - 1 for bits in range(8, 25)] and (stored == top).mean() > 0.005:
        return top
    return np.inf if stored.dtype.kind == "f" else float(np.iinfo(stored.dtype).max)


def clipped_in_flat(frames: Stack, saturation: float | None) -> Bool[np.ndarray, "rows columns"]:
    """The pixels to mask because the flat frames clip there. If they are too many to lose, a warning."""
    ceiling = saturation or full_scale(next(frames.read([0])))
    clipped = np.asarray(sum(frame >= ceiling for frame in frames) >= 0.4 * frames.count)
    if clipped.mean() <= 0.01:
        return clipped
    warn_of_data(
        f"{clipped.mean():.0%} of the flat field is saturated, at the full scale of {ceiling:g}. Unless the "
        "scanner normalised air to that value, densities will be too low; take the flat field at a lower "
        "exposure, and give the ratio with --tube-output"
    )
    return np.zeros_like(clipped)


def check_not_negative(views: Float[np.ndarray, "views rows columns"], geometry: Geometry) -> None:
    """Over an orbit an object shades the axis more than the panel's edge; in a negative it lights it.

    A collimator darkens the edge too, but within its field the axis is still among the darkest columns.
    """
    rows, columns = geometry.shape
    middle = np.ma.masked_invalid(views[:, rows // 4 : rows - rows // 4], copy=False)
    profile = np.ma.median(middle.mean(0), 0)
    if columns < 8 or profile.count() < columns / 2:
        return
    profile = np.interp(
        np.arange(columns), np.flatnonzero(~np.ma.getmaskarray(profile)), profile.compressed()
    )
    shadow = geometry.source_offset[:, 1] * geometry.source_to_detector / geometry.source_to_axis
    nearest = np.argsort(np.abs((geometry.pixel_offsets(1) + shadow[:, None]).mean(0)))
    axis, edge = np.median(profile[nearest[: max(3, columns // 10)]]), profile[nearest[-1]]
    if edge < 0.8 * axis and axis - np.percentile(profile[profile > (axis + edge) / 2], 25) > 0.03 * (
        axis - edge
    ):
        warn_of_data(
            "the object is brighter than the air beside it, which X-ray intensities cannot be. Give --invert "
            "for a negative, --values for line integrals or intensities, or --flat for a bowtie"
        )
