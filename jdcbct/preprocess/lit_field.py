"""The part of the panel that the collimator's blades leave lit."""

import numpy as np
from jaxtyping import Float

from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry

_PENUMBRA_MM = 8.0
_BEHIND, _CLEAR = 0.3, 0.8  # of the signal just inside a blade
_NEAREST_MM = 10.0  # blades stay so far from the central ray; a step there is the object's


def _first_lit(profile: Float[np.ndarray, " n"], most: int, width: int) -> int:
    """The first sample past a sharp rise, before which all is dark. It is looked for in the first `most`."""
    darkest = np.maximum.accumulate(profile)
    for last in reversed(range(min(most, len(profile) - 2 * width))):
        inside = profile[last + width : last + 2 * width].min()
        if darkest[last] < _BEHIND * inside:
            return last + int(np.argmax(profile[last:] >= _CLEAR * inside))
    return 0


def find_lit_field(
    images: list[Float[np.ndarray, "rows columns"]], geometry: Geometry
) -> Float[np.ndarray, " 4"] | None:
    """What is lit in all the images, as a scan's `field_mm`; None if that is the whole panel."""
    field, shaded = [], False
    for axis, pitch in enumerate(geometry.pixel_size):
        profiles = [np.percentile(np.nan_to_num(image, posinf=0), 90, axis=1 - axis) for image in images]
        place = centred(geometry.shape[axis], pitch) + np.mean(geometry.detector_offset[:, axis])
        for way in (1, -1):
            most, width = int((way * place < -_NEAREST_MM).sum()), max(2, round(_PENUMBRA_MM / pitch))
            hidden = max(_first_lit(profile[::way], most, width) for profile in profiles)
            field.append(way * (hidden - len(place) / 2) * pitch)
            shaded |= hidden > 0
    return np.array(field) if shaded else None
