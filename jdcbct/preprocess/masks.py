"""Which pixels hold a measurement: those that are lit, positive and not saturated."""

import numpy as np
from jaxtyping import Bool, Float, Real

from jdcbct._util.errors import InputError
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import MaskTolerances, SaturationTolerances
from jdcbct.physics.tabulate import in_field

_BRIGHT_PERCENTILE = 99  # the flat field's bright level, without its hot pixels
_SAMPLED_VIEWS = 16


def finite_flat(scan: Scan) -> Float[np.ndarray, "rows columns"]:
    """The flat field, with zero where it is NaN or saturated."""
    return np.nan_to_num(scan.flat, posinf=0).astype(np.float32)


def usable_pixels(scan: Scan) -> Bool[np.ndarray, "rows columns"]:
    """The pixels that lie in the collimated field and have a flat field. A scan without any is refused."""
    flat = finite_flat(scan)
    dimmest = MaskTolerances.dimmest_flat * np.percentile(flat, _BRIGHT_PERCENTILE)
    usable = in_field(scan.geometry, scan.field_mm) & (flat > dimmest)
    if not usable.any():
        raise InputError("no pixel inside the field has a positive flat field; check the flat and field_mm")
    return usable


def valid_pixels(
    data: Real[np.ndarray, "*views rows columns"], usable: Bool[np.ndarray, "rows columns"], saturation: float
) -> Bool[np.ndarray, "*views rows columns"]:
    """In each view, the `usable` pixels whose counts are positive and below the `saturation` level."""
    return (data > 0) & (data < saturation) & usable


def saturation_level(scan: Scan) -> float:
    """The count at which the panel saturates, or infinity if the views show no such level.

    Saturation shows as many pixels that share the top value although their flat field is brighter.
    """
    stride = max(1, len(scan.data) // _SAMPLED_VIEWS)
    views = np.nan_to_num(scan.data[::stride], posinf=0)
    flat = finite_flat(scan)
    largest_count = float(views.max(0)[flat > 0].max(initial=0))
    top = SaturationTolerances.top_value * largest_count
    flat_is_brighter = flat > SaturationTolerances.min_flat_over_top * top
    top_is_no_shadow = top > SaturationTolerances.min_top_over_flat * flat
    clipped = (views >= top) & flat_is_brighter & top_is_no_shadow
    return top if clipped.mean() > SaturationTolerances.min_clipped_share else np.inf
