"""An estimate of the open beam, which is the signal with no object, for a scan that has no flat field."""

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.convert.counts import Counts, Image, evenly_spaced
from jdcbct.preprocess.pixels import estimate_open_beam

_MOST_PIXELS = 20_000  # enough for the median that measures a view's output
_MOST_DRIFT = 2  # a view that is brighter or darker by this factor is not seeing air
_BLANK_OUTPUT = 0.2  # a darker view was taken with the beam off
_MOST_BLANK_SHARE = 0.25  # of the views
_AT_FULL_SCALE = (0.995, 1.005)


def air_is_saturated(stored_air: Image, saturation: float) -> bool:
    """Whether the bright part of `stored_air`, which includes any dark field, lies at `saturation`."""
    level = np.nanpercentile(stored_air, 90) / saturation
    return bool(_AT_FULL_SCALE[0] < level < _AT_FULL_SCALE[1])


def _tube_output(
    counts: Counts, flat: Image, unshadowed: Bool[np.ndarray, "rows columns"]
) -> Float[np.ndarray, " views"]:
    """Each view's signal over the open beam's, in the pixels that the object never shades."""
    pixels = np.flatnonzero(unshadowed)
    pixels = pixels[evenly_spaced(len(pixels), _MOST_PIXELS)]
    open_signal = flat.ravel()[pixels]
    ratios = []
    for view in counts.floats(range(counts.images.count)):
        signal = np.nan_to_num(view.ravel()[pixels], posinf=0)
        ratios.append(np.median(signal / open_signal))
    output = np.array(ratios)

    is_blank = output < _BLANK_OUTPUT  # the checks on the data will drop these, and name them
    is_explained = (output > 1 / _MOST_DRIFT) & (output < _MOST_DRIFT)
    if is_blank.mean() < _MOST_BLANK_SHARE:
        is_explained |= is_blank
    if not is_explained.all():
        first_odd = is_explained.argmin()
        raise InputError(
            f"view {first_odd + 1} is {output[first_odd]:.2g} times as bright as the rest where they look "
            "unshadowed, so the open beam cannot be estimated; give --flat or --open-beam"
        )
    output[is_blank] = np.interp(np.flatnonzero(is_blank), np.flatnonzero(~is_blank), output[~is_blank])
    return output


def estimated_open_beam(
    counts: Counts,
    sample: Float[np.ndarray, "sampled rows columns"],
    geometry: Geometry,
    dark: Image | float,
    saturation: float,
) -> tuple[Image, Float[np.ndarray, " views"]]:
    """The open beam from the pixels that the object leaves unshadowed, and each view's output relative to it.

    Args:
        counts: All the projections.
        sample: A few of them.
        geometry: The scan's geometry.
        dark: The mean dark field, or zero.
        saturation: The stored value at which the panel saturates.
    """
    estimate = estimate_open_beam(sample, geometry)
    if estimate is None:
        raise InputError("the open beam has no signal, so it cannot be estimated; give --flat")
    output = _tube_output(counts, estimate.flat, estimate.unshadowed)
    if air_is_saturated(estimate.flat + dark, saturation):
        warn(
            "flat",
            f"air is saturated, and its full scale of {saturation:g} is taken as the open beam. That is "
            "right if the scanner normalised air to it; otherwise densities will be too low, so give "
            "--open-beam",
        )
        return np.full(geometry.shape, saturation, np.float32) - dark, output / np.median(output)
    warn(
        "flat",
        f"there is no flat field, so the open beam ({estimate.flat.max():.5g}, drifting by "
        f"{np.ptp(output) / 2:.1%} each way) is estimated from the brightest "
        f"{estimate.unshadowed.mean():.0%} of the panel. Densities are wrong if those pixels are shadowed "
        "or the beam is uneven; give --flat or --open-beam",
    )
    return estimate.flat, output
