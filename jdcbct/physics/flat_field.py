"""A flat field is the beam's smooth profile times the panel's gain. This tells the two apart."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.interpolate import make_smoothing_spline

from jdcbct._util.nodes import mean_matrix
from jdcbct._util.precision import as_float32
from jdcbct.data.scan import Scan
from jdcbct.physics.tabulate import fill_from_nearest

_MOST_POINTS = 128  # finer detail than this is the panel's
_OUTLIER = 0.1
_VIEWS = 24
_FAINTEST_GAIN = 0.002
_WIDEST_GAIN = 0.3


def smooth_profile(
    profile: Float[np.ndarray, " n"], known: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """A logarithmic profile without the gain of single lines: a spline, as stiff as cross-validation asks."""
    where, values = np.flatnonzero(known), profile[known].astype(float)
    if len(where) < 12:
        return np.interp(np.arange(len(profile)), where, values)
    usual = ndimage.median_filter(values, 5, mode="nearest")
    mean = mean_matrix(len(where), min(len(where), _MOST_POINTS)).astype(float)
    values = mean @ np.where(np.abs(values - usual) < _OUTLIER, values, usual)
    # In units of the points' spacing, which the search for the stiffness assumes.
    step = len(where) / len(mean)
    spline = make_smoothing_spline(mean @ where / step, values)
    return spline(np.clip(np.arange(len(profile)), where[0], where[-1]) / step)


def _smooth(log_flat: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A bowtie and the heel effect each vary along one axis, so the profile is a product of two."""
    rest, fitted = np.ma.masked_array(log_flat, ~usable), np.zeros(log_flat.shape)
    for axis in (0, 1):
        profile = np.ma.median(rest - fitted, axis).filled(0)
        fitted += np.expand_dims(smooth_profile(profile, np.asarray(usable.any(axis))), axis)
    return fitted


def _share_in_the_data(scan: Scan, pattern: np.ndarray, usable: np.ndarray) -> float:
    """How much of the flat field's fine pattern the views show too. The rest is the flat field's noise."""
    data = np.asarray(scan.data[:: max(1, len(scan.data) // _VIEWS)], np.float32)
    data = np.log(np.where(usable & (data > 0) & np.isfinite(data), data, np.nan))
    axis = -2 if pattern.shape[0] > 2 else -1
    shown, stated = (np.diff(a, 2, axis) for a in (data, pattern))
    level = np.abs(shown) < 6 * stated.std()  # away from the object's edges
    return float(
        np.clip(np.where(level, shown * stated, 0).sum() / ((level * stated**2).sum() + 1e-20), 0, 1)
    )


def pixel_gain(
    scan: Scan,
    usable: Bool[np.ndarray, "rows columns"],
    beam: Float[np.ndarray, "rows columns"] | None = None,
) -> Float[np.ndarray, "rows columns"] | None:
    """The panel's gain, or None if it is even. Its smooth part shows only against the `beam`'s profile."""
    log_flat = np.log(fill_from_nearest(np.asarray(scan.flat, float), usable))
    known = 0.0 if beam is None else np.log(fill_from_nearest(beam.astype(float), usable))
    smooth = _smooth(log_flat - known, usable)
    pattern = np.where(usable, np.clip(log_flat - known - smooth, -_WIDEST_GAIN, _WIDEST_GAIN), 0)
    fine = pattern - ndimage.gaussian_filter(pattern, 2.0, mode="nearest")
    share = _share_in_the_data(scan, fine, usable) if fine.shape[1] > 2 else 0.0
    if beam is not None:
        return as_float32(np.exp(smooth - np.median(smooth[usable]) + pattern - (1 - share) * fine))
    return as_float32(np.exp(share * pattern)) if share * fine[usable].std() > _FAINTEST_GAIN else None
