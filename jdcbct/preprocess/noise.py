"""The noise of a scan, measured in its own views."""

import numpy as np
from jaxtyping import Bool, Float, Real

from jdcbct.data.scan import Scan
from jdcbct.preprocess.masks import valid_pixels

_VIEW_PAIRS = 16
_SHADOW_TRANSMISSION = 0.9  # the open beam is left out, because a scanner may clip or normalise it
_FEWEST_SAMPLES = 100
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826  # of a normal distribution


def _neighbouring_views(scan: Scan) -> Float[np.ndarray, "pairs 2 rows columns"]:
    """Pairs of views that are next to each other in angle, spread over the scan."""
    order = np.argsort(scan.geometry.angles_deg)
    firsts = np.unique(np.linspace(0, max(len(order) - 2, 0), _VIEW_PAIRS).astype(int))
    pairs = np.minimum(firsts[:, None] + [0, 1], len(order) - 1)
    return np.asarray(scan.data[order[pairs]], np.float32)


def noise_of(
    scan: Scan,
    flat: Real[np.ndarray, "rows columns"],
    usable: Bool[np.ndarray, "rows columns"],
    saturation: float,
) -> tuple[float, float]:
    """The noise gain g, with variance = g × counts, and the typical noise of a line integral in the shadow.

    The quantity 2 √counts has the variance g at any signal. Its difference along views, rows and columns at
    once keeps the noise and little of the object, and each such difference doubles the variance.
    Both numbers are zero if too little lies in the shadow.
    """
    signal = _neighbouring_views(scan)
    signal = np.where(valid_pixels(signal, usable, saturation), signal, np.nan)
    differences = 2 * np.sqrt(signal)
    open_signal = flat[None, None]
    variance_factor = 1
    for axis in (1, 2, 3):
        if signal.shape[axis] == 1:
            continue
        differences = np.diff(differences, axis=axis)
        variance_factor *= 2
        all_but_first = (slice(None),) * axis + (slice(1, None),)
        signal = signal[all_but_first]
        if axis > 1:
            open_signal = open_signal[all_but_first]

    shadow = np.isfinite(differences) & (signal < _SHADOW_TRANSMISSION * open_signal)
    if shadow.sum() < _FEWEST_SAMPLES:
        return 0.0, 0.0
    deviation = _SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(differences[shadow]))
    gain = float(deviation**2 / variance_factor)
    line_noise = float(np.sqrt(gain / np.median(signal[shadow])))
    return gain, line_noise
