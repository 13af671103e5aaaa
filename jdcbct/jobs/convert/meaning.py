"""What the stored pixel values mean: intensities or line integrals, and where they saturate."""

import numpy as np
from jaxtyping import Bool, Float, Real

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.geometry.views import Geometry
from jdcbct.io.readers.stack import Stack, largest_value
from jdcbct.jobs.convert.resolved import ResolvedSettings

_LARGEST_LINE_INTEGRAL = 30.0  # no panel measures a transmission below exp(−30)
_LARGEST_WHOLE_LINE_INTEGRAL = 10.0  # larger integers are grey levels
_MOST_NEGATIVE_SHARE = 0.01  # of the pixels may lie far below zero, as bad pixels do

# Small floats are judged by their range. The first two bounds are shares of their highest value.
_AIR_IN_LINE_INTEGRALS = (-0.1, 1e-3)  # noise takes air a little below zero
_HIGHEST_OVER_OPEN_BEAM = (0.1, 1.3)  # intensities reach some fair part of the open beam
_HIGHEST_TRANSMISSION = (0.8, 1.2)  # intensities that were divided by the open beam reach about 1

_PANEL_BITS = range(8, 25)
_PILE_UP_SHARE = 0.005  # of the pixels at 2ⁿ − 1 shows that they clip there
_CLIPPED_FRAMES_SHARE = 0.4  # a pixel that clips in this share of the flat fields has no valid mean
_MOST_MASKED_SHARE = 0.01  # of the panel is masked for that; more is only warned of

# An image is a negative if the profile across the axis has a dark edge and a peak at the axis.
_FEWEST_COLUMNS = 8
_DARK_EDGE = 0.8  # times the signal at the axis
_CLEAR_PEAK = 0.03  # of the rise from the edge to the axis

Sample = Real[np.ndarray, "views rows columns"]


def _robust_range(stored: Sample) -> tuple[float, float]:
    """The 1st and the 99th percentile of the finite values."""
    finite = stored[np.isfinite(stored)]
    if not finite.size:
        return np.nan, np.nan
    low, high = np.percentile(finite, [1, 99])
    return float(low), float(high)


def _check_given_scale(stored: Sample, scale: float) -> None:
    _, high = _robust_range(stored)
    if high * scale > _LARGEST_LINE_INTEGRAL:
        raise InputError(
            f"the line integrals would reach {high * scale:.3g}, which no panel measures; "
            "--line-integral-scale is the line integral of one grey level"
        )


def _check_need_no_scale(stored: Sample) -> None:
    """Refuse line integrals that must be in grey levels."""
    are_integers = stored.dtype.kind != "f"
    highest = float(stored.max()) if are_integers else _robust_range(stored)[1]
    limit = _LARGEST_WHOLE_LINE_INTEGRAL if are_integers else _LARGEST_LINE_INTEGRAL
    if highest > limit:
        raise InputError(
            f"the images reach {highest:.5g}, so they are grey levels and not line integrals; give the "
            "scale, the line integral of one level, as --line-integral-scale, or give --values intensities"
        )
    if are_integers:
        warn(
            "assumed",
            "whole numbers are taken as line integrals; if they are levels, give --line-integral-scale",
        )


def _warn_if_wrapped_around(stored: Sample) -> None:
    """Large unsigned values that are read as signed ones fall far below zero."""
    share = (stored < np.iinfo(stored.dtype).min / 4).mean()
    if share > _MOST_NEGATIVE_SHARE:
        warn(
            "values",
            f"{share:.0%} of the pixels are far below zero, which counts cannot be; if the file calls "
            "unsigned values signed, correct its pixel type",
        )


def _is_between(value: float, bounds: tuple[float, float]) -> bool:
    return bool(bounds[0] < value < bounds[1])


def _floats_are_line_integrals(stored: Sample, open_beam: float | None) -> bool:
    """Judge floats of unstated meaning, and refuse those that do not show it."""
    low, high = _robust_range(stored)
    if not high <= _LARGEST_LINE_INTEGRAL:
        return False
    if open_beam and _is_between(high / open_beam, _HIGHEST_OVER_OPEN_BEAM):
        return False
    # Air is zero in line integrals and the brightest part of intensities, and it lies along some edge.
    views = np.where(np.isfinite(stored), stored, np.nan)
    edge_means = [np.nanmean(edge) for edge in (views[:, 0], views[:, -1], views[..., 0], views[..., -1])]
    edge_to_lowest = np.nanmin(edge_means) - low
    edge_to_highest = high - np.nanmax(edge_means)
    reaches_zero = _AIR_IN_LINE_INTEGRALS[0] * high < low <= _AIR_IN_LINE_INTEGRALS[1] * high
    if reaches_zero and edge_to_lowest < edge_to_highest / 2:
        warn(
            "assumed",
            f"the images, from {low:.2g} to {high:.2g}, are taken as line integrals; "
            "--values line-integrals confirms it",
        )
        return True
    may_be_transmission = not open_beam and low > 0 and _is_between(high, _HIGHEST_TRANSMISSION)
    if may_be_transmission and edge_to_highest < edge_to_lowest:
        return False
    raise InputError(
        f"the images run from {low:.2g} to {high:.2g}, which does not show what they hold; give --values "
        "intensities or --values line-integrals"
    )


def line_integral_scale(
    stored: Sample, flat: np.ndarray | None, nonlinear: str | None, settings: ResolvedSettings
) -> float | None:
    """The line integral that a stored 1 stands for, or None if the images are intensities.

    Args:
        stored: A few of the projections, as they are stored.
        flat: The mean flat field, if there is one.
        nonlinear: Why the header says that the pixels are not proportional to the signal, if it does.
        settings: The values to use.
    """
    scale = settings.given.line_integral_scale
    if scale is not None:
        if settings.given.values == "intensities":
            raise InputError("--line-integral-scale goes with --values line-integrals, not intensities")
        _check_given_scale(stored, scale)
        return scale
    if settings.values == "line-integrals":
        _check_need_no_scale(stored)
        return 1.0
    if nonlinear is not None and settings.values is None:
        raise InputError(
            f"the images are not linear in signal: {nonlinear}. Export raw projections, or give "
            "--values if you know what they hold"
        )
    if stored.dtype.kind == "i":
        _warn_if_wrapped_around(stored)
    if settings.values == "intensities" or stored.dtype.kind != "f":
        return None
    open_beam = settings.open_beam if flat is None else float(np.nanpercentile(flat, 99))
    return 1.0 if _floats_are_line_integrals(stored, open_beam) else None


def full_scale(stored: Real[np.ndarray, "*pixels"]) -> float:
    """Where the `stored` values clip: at the end of their type, or of fewer bits if they pile up there."""
    highest = float(stored.max(initial=0, where=np.isfinite(stored)))
    ends_a_bit_range = any(highest == 2.0**bits - 1 for bits in _PANEL_BITS)
    if ends_a_bit_range and (stored == highest).mean() > _PILE_UP_SHARE:
        return highest
    return float(largest_value(stored.dtype))


def clipped_in_flat(flats: Stack, saturation: float | None) -> Bool[np.ndarray, "rows columns"]:
    """The pixels to mask because the flat fields clip there. Too many to lose give a warning instead.

    Args:
        flats: The flat fields, as they are stored.
        saturation: Where the panel saturates, if that is known.
    """
    level = saturation or full_scale(next(flats.read([0])))
    times_clipped = sum(frame >= level for frame in flats)
    is_clipped = np.asarray(times_clipped >= _CLIPPED_FRAMES_SHARE * flats.count)
    if is_clipped.mean() <= _MOST_MASKED_SHARE:
        return is_clipped
    warn(
        "flat",
        f"{is_clipped.mean():.0%} of the flat field is saturated, at the full scale of {level:g}. Unless the "
        "scanner normalised air to that value, densities will be too low; take the flat field at a lower "
        "exposure, and give the ratio with --tube-output",
    )
    return np.zeros_like(is_clipped)


def _column_profile(views: Float[np.ndarray, "views rows columns"]) -> Float[np.ndarray, " columns"] | None:
    """The typical signal in each column, over the middle half of the rows. None if too few are valid."""
    _, rows, columns = views.shape
    middle = np.ma.masked_invalid(views[:, rows // 4 : rows - rows // 4], copy=False)
    profile = np.ma.median(middle.mean(0), 0)
    if columns < _FEWEST_COLUMNS or profile.count() < columns / 2:
        return None
    valid_columns = np.flatnonzero(~np.ma.getmaskarray(profile))
    return np.interp(np.arange(columns), valid_columns, profile.compressed())


def warn_if_negative(views: Float[np.ndarray, "views rows columns"], geometry: Geometry) -> None:
    """Warn of images that are a negative.

    Over an orbit an object shades the axis more than the panel's edge, and in a negative it lights the axis.
    A collimator darkens the edge too, but within its field the axis is still among the darkest columns.

    Args:
        views: A few of the projections over the flat field, with NaN outside the collimated field.
        geometry: The scan's geometry.
    """
    profile = _column_profile(views)
    if profile is None:
        return
    axis_shift_mm = geometry.source_offset[:, 1] / geometry.scale_at_axis
    from_axis_mm = (geometry.pixel_offsets(1) + axis_shift_mm[:, None]).mean(0)
    nearest_first = np.argsort(np.abs(from_axis_mm))
    at_axis = np.median(profile[nearest_first[: max(3, len(profile) // 10)]])
    at_edge = profile[nearest_first[-1]]
    if not at_edge < _DARK_EDGE * at_axis:
        return
    bright_columns = profile[profile > (at_axis + at_edge) / 2]
    peak = at_axis - np.percentile(bright_columns, 25)
    if peak > _CLEAR_PEAK * (at_axis - at_edge):
        warn(
            "values",
            "the object is brighter than the air beside it, which X-ray intensities cannot be. Give --invert "
            "for a negative, --values for line integrals or intensities, or --flat for a bowtie",
        )
