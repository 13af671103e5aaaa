"""Correct the stated axis, tilt and direction from the data."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jdcbct._util.errors import DataWarning
from jdcbct.data.scan import Scan
from jdcbct.geometry.tilt import with_panel
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.convert.counts import spread
from jdcbct.preprocess.axis import Alignment, find_alignment

_PREVIEW_VIEWS, _PREVIEW_ROWS, _PREVIEW_COLUMNS = 360, 128, 1024


def preview(header: Scan, read: Callable[[list[int]], Iterable[np.ndarray]]) -> Scan:
    """Transmission in a few hundred binned views: all that the search needs, in under 200 MB."""
    chosen = spread(header.geometry.views, _PREVIEW_VIEWS)
    full = header.geometry[np.array(chosen)]
    bins = -(-np.array(full.shape) // (_PREVIEW_ROWS, _PREVIEW_COLUMNS))
    shape = full.shape // bins
    data = np.empty((len(chosen), *shape), np.float32)

    def block_sum(image: np.ndarray) -> np.ndarray:
        by_row = image[: shape[0] * bins[0]].reshape(shape[0], bins[0], -1).sum(1, dtype=np.float32)
        return np.asarray(sum(by_row[:, k : shape[1] * bins[1] : bins[1]] for k in range(bins[1])))

    for index, view in enumerate(read(chosen)):
        with np.errstate(invalid="ignore", divide="ignore"):
            good = np.isfinite(ratio := view / header.flat) & (view > 0)
            data[index] = block_sum(np.where(good, ratio, 0)) / block_sum(good)
            if (saturated := np.isposinf(view)).any():
                data[index][block_sum(saturated) > bins.prod() / 2] = np.inf
    if header.tube_output is not None:
        data /= header.tube_output[chosen, None, None]
    shift = -(full.shape % bins) * full.pixel_size / 2  # leftover pixels are dropped at the far end
    geometry = with_panel(full, shape, bins * full.pixel_size, full.detector_offset + shift)
    return Scan(data, np.ones(shape, np.float32), geometry, dataclasses.replace(header.beam, bowtie_mm=None))


def aligned(
    geometry: Geometry, small: Scan, settings: Mapping[str, Any], say: Callable[[str], None]
) -> tuple[Geometry, float]:
    """The geometry that the data support, and the further tilt in degrees."""
    found: Alignment = find_alignment(small)
    if found.offset_mm is None:
        warnings.warn(
            "the data cannot tell the axis offset, tilt or direction: no opposite rays show matching detail. "
            "The stated geometry is kept; check --axis and the angles, or give --detector-offset",
            DataWarning,
            stacklevel=2,
        )
        return geometry, 0.0
    shift = found.offset_mm - float(np.mean(small.geometry.detector_offset[:, 1]))
    offset = float(np.mean(geometry.detector_offset[:, 1])) + shift
    say(f"axis: column offset {offset:z.3f} mm, moved by {shift / geometry.pixel_size[1]:z.2f} pixels")
    if found.reversed is None:
        warnings.warn(
            "the data cannot tell the direction of rotation, as with a narrow fan or a round object. "
            "The stated "
            "one is kept; if the image is mirrored or doubled, give --reverse",
            DataWarning,
            stacklevel=2,
        )
    else:
        say(f"direction: {'reversed, so the angles are negated' if found.reversed else 'as stated'}")
    tilt = 0.0 if "tilt_deg" in settings else found.tilt_deg or 0.0
    if "tilt_deg" in settings or found.tilt_deg is None:
        say(f"tilt: {'as given' if 'tilt_deg' in settings else 'the data cannot tell; none is applied'}")
    else:
        say(f"tilt: {tilt:.2f}°, resampled" if tilt else "tilt: none stands out")
    moved = dataclasses.replace(
        geometry,
        angles_deg=-geometry.angles_deg if found.reversed else geometry.angles_deg,
        detector_offset=geometry.detector_offset + np.array([0, shift], np.float32),
    )
    return moved, tilt
