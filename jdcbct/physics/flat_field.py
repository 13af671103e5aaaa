"""A flat field is the beam's smooth profile times the panel's gain. This module tells the two apart."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.interpolate import make_smoothing_spline

from jdcbct._util.nodes import mean_matrix
from jdcbct._util.precision import as_float32
from jdcbct.data.scan import Scan
from jdcbct.physics.tabulate import fill_from_nearest

_FEWEST_POINTS = 12  # with fewer, cross-validation cannot tell the profile from the gain
_MOST_POINTS = 128  # finer detail than this is the panel's
_OUTLIER = 0.1  # a line whose logarithm is this far from its neighbours' median is defective
_VIEWS_COMPARED = 24  # enough to tell the gain from the flat field's noise
_OBJECT_EDGE = 6  # a curvature of this many standard deviations of the gain's belongs to the object
_FINE_PIXELS = 2.0  # the σ of the Gaussian that separates the fine pattern, which may be noise
_FAINTEST_GAIN = 0.002  # a fainter pattern is not worth a pass over the data
_WIDEST_GAIN = 0.3  # in the logarithm; a larger deviation is a defect, not a gain


def smooth_profile(
    profile: Float[np.ndarray, " n"], known: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """A logarithmic profile without the gain of single lines: a spline, as stiff as cross-validation asks."""
    everywhere = np.arange(len(profile))
    positions = np.flatnonzero(known)
    values = profile[known].astype(float)
    if len(positions) < _FEWEST_POINTS:
        return np.interp(everywhere, positions, values)
    local_median = ndimage.median_filter(values, 5, mode="nearest")
    values = np.where(np.abs(values - local_median) < _OUTLIER, values, local_median)
    averaging = mean_matrix(len(positions), min(len(positions), _MOST_POINTS)).astype(float)
    # The search for the stiffness assumes that the points lie one unit apart.
    spacing = len(positions) / len(averaging)
    spline = make_smoothing_spline(averaging @ positions / spacing, averaging @ values)
    return spline(np.clip(everywhere, positions[0], positions[-1]) / spacing)


def _smooth_part(log_flat: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The smooth profile, as a product of two, since a bowtie and the heel each vary along one axis."""
    masked = np.ma.masked_array(log_flat, ~usable)
    smooth = np.zeros(log_flat.shape)
    for axis in (0, 1):
        profile = np.ma.median(masked - smooth, axis).filled(0)
        known = np.asarray(usable.any(axis))
        smooth += np.expand_dims(smooth_profile(profile, known), axis)
    return smooth


def _share_in_the_data(scan: Scan, pattern: np.ndarray, usable: np.ndarray) -> float:
    """How much of the flat field's fine pattern the views show too. The rest is the flat field's noise."""
    stride = max(1, len(scan.data) // _VIEWS_COMPARED)
    counts = np.asarray(scan.data[::stride], np.float32)
    valid = usable & (counts > 0) & np.isfinite(counts)
    log_counts = np.log(np.where(valid, counts, np.nan))
    # Second differences keep the fine pattern, and drop the smooth shadow of the object.
    axis = -2 if pattern.shape[0] > 2 else -1
    in_views = np.diff(log_counts, 2, axis)
    in_flat = np.diff(pattern, 2, axis)
    off_edges = np.abs(in_views) < _OBJECT_EDGE * in_flat.std()
    covariance = np.where(off_edges, in_views * in_flat, 0).sum()
    variance = (off_edges * in_flat**2).sum()
    return float(np.clip(covariance / (variance + 1e-20), 0, 1))


def pixel_gain(
    scan: Scan,
    usable: Bool[np.ndarray, "rows columns"],
    beam: Float[np.ndarray, "rows columns"] | None = None,
) -> Float[np.ndarray, "rows columns"] | None:
    """The panel's gain, or None if it is even.

    Args:
        scan: Its flat field shows the gain, and its views show how much of that is noise.
        usable: The pixels that have a sound flat field.
        beam: The beam's profile, if it is known. Only then can the smooth part of the gain be found.
    """
    log_flat = np.log(fill_from_nearest(np.asarray(scan.flat, float), usable))
    if beam is not None:
        log_flat = log_flat - np.log(fill_from_nearest(beam.astype(float), usable))
    smooth = _smooth_part(log_flat, usable)
    pattern = np.where(usable, np.clip(log_flat - smooth, -_WIDEST_GAIN, _WIDEST_GAIN), 0)
    fine = pattern - ndimage.gaussian_filter(pattern, _FINE_PIXELS, mode="nearest")
    real_share = _share_in_the_data(scan, fine, usable) if fine.shape[1] > 2 else 0.0
    if beam is not None:
        noise = (1 - real_share) * fine
        return as_float32(np.exp(smooth - np.median(smooth[usable]) + pattern - noise))
    if real_share * fine[usable].std() > _FAINTEST_GAIN:
        return as_float32(np.exp(real_share * pattern))
    return None
