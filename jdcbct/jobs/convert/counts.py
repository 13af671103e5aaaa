"""From stored pixels to dark-subtracted counts, with a flat field to match."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.memory import require_memory
from jdcbct.data.scan import Scan
from jdcbct.geometry.views import Geometry
from jdcbct.io.readers.source import Source, Stack
from jdcbct.jobs.convert.meaning import check_not_negative, clipped_in_flat, full_scale, line_integral_scale
from jdcbct.jobs.convert.placement import Orientation, orientation
from jdcbct.physics.tabulate import in_field
from jdcbct.preprocess.lit_field import find_lit_field
from jdcbct.preprocess.pixels import estimate_open_beam, find_bad_pixels, sampled_views

_BLANK = 0.2  # of the open beam


def spread(count: int, most: int) -> list[int]:
    """At most `most` indices, evenly over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


@dataclasses.dataclass(frozen=True)
class Counts:
    """Views as the scan file holds them.

    With `air`, the images times `scale` are line integrals under that open beam.
    """

    images: Stack
    turn: Orientation
    dark: Float[np.ndarray, "rows columns"] | None
    saturation: float | None
    air: Float[np.ndarray, "rows columns"] | None
    scale: float = 1.0

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Images keep their own type, and so their size on disk, unless they need arithmetic."""
        whole = self.images.dtype.kind != "f"
        if whole and self.dark is None and self.air is None and self.saturation in (None, self._ceiling):
            return map(self.turn, self.images.read(indices))
        return self.floats(indices)

    @property
    def _ceiling(self) -> float:
        return np.inf if self.images.dtype.kind == "f" else np.iinfo(self.images.dtype).max

    def floats(self, indices: Sequence[int]) -> Iterator[Float[np.ndarray, "rows columns"]]:
        """With +inf where the panel saturated."""
        for image in map(self.turn, self.images.read(indices)):
            with np.errstate(over="ignore", invalid="ignore"):
                view = image.astype(np.float32)
                if self.air is not None:
                    view = self.air * np.exp(-self.scale * view)
                else:
                    view -= 0 if self.dark is None else self.dark
                    view[image >= (self.saturation or self._ceiling)] = np.inf
            yield view


def _air_clips(white: Float[np.ndarray, "rows columns"], ceiling: float) -> bool:
    return bool(0.995 < np.nanpercentile(white, 90) / ceiling < 1.005)


def _estimated_flat(
    counts: Counts, sample: np.ndarray, geometry: Geometry, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """The open beam, and its drift from view to view."""
    if (found := estimate_open_beam(sample, geometry)) is None:
        raise InputError("the open beam has no signal, so it cannot be estimated; give --flat")
    pixels = np.flatnonzero(found.unshadowed)
    pixels = pixels[spread(len(pixels), 20_000)]
    flat = found.flat.ravel()[pixels]
    drift = np.array(
        [
            np.median(np.nan_to_num(v.ravel()[pixels], posinf=0) / flat)
            for v in counts.floats(range(geometry.views))
        ]
    )
    blank = drift < _BLANK  # the checks on the data drop and name these
    odd = ~((drift > 0.5) & (drift < 2)) & ~(blank & (blank.mean() < 0.25))
    if odd.any():
        raise InputError(
            f"view {odd.argmax() + 1} is {drift[odd][0]:.2g} times as bright as the rest where they look "
            "unshadowed, so the open beam cannot be estimated; give --flat or --open-beam"
        )
    drift[blank] = np.interp(np.flatnonzero(blank), np.flatnonzero(~blank), drift[~blank])
    dark = 0 if counts.dark is None else counts.dark
    if _air_clips(found.flat + dark, ceiling):
        message = (
            f"air is saturated, and its full scale of {ceiling:g} is taken as the open beam. That is right "
            "if the scanner normalised air to it; otherwise densities will be too low, so give --open-beam"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
        return np.full(geometry.shape, ceiling, np.float32) - dark, drift / np.median(drift)
    warnings.warn(
        f"there is no flat field, so the open beam ({found.flat.max():.5g}, drifting by "
        f"{np.ptp(drift) * 50:.1f}% each way) is estimated from the brightest {found.unshadowed.mean():.0%} "
        "of the panel. Densities are wrong if those pixels are shadowed or the beam is uneven; give --flat "
        "or --open-beam",
        DataWarning,
        stacklevel=2,
    )
    return found.flat, drift


def lit_field(source: Source, settings: Mapping[str, Any], header: Scan) -> Float[np.ndarray, " 4"] | None:
    """The stated field; in a linac's export, less what the blades hide in the views or in the air scan."""
    if not source.linac or "field_mm" in settings:
        return header.field_mm
    images = [functools.reduce(np.maximum, source.images.read(sampled_views(source.images.count)))]
    images += [] if source.flat is None else [source.flat.mean()]
    found = find_lit_field(
        [orientation(source, settings)(each.astype(np.float32)) for each in images], header.geometry
    )
    outward, known = np.array([-1, 1, -1, 1]), [each for each in (header.field_mm, found) if each is not None]
    return outward * np.min(outward * np.array(known), 0) if known else None


def measured(
    source: Source, settings: Mapping[str, Any], geometry: Geometry, field_mm: np.ndarray | None = None
) -> tuple[Counts, Float[np.ndarray, "rows columns"], Float[np.ndarray, " views"] | None]:
    """The views, the flat field with NaN at bad pixels, and the tube's drift if it was estimated."""
    values, turn = {**source.stated, **settings}, orientation(source, settings)
    chosen = sampled_views(geometry.views)
    require_memory(24 * len(chosen) * math.prod(geometry.shape), "checking the views", "bin the images")
    dark = None if source.dark is None else turn(source.dark.mean())
    white = None if source.flat is None else turn(source.flat.mean())
    stored = np.stack([turn(image) for image in source.images.read(chosen)])
    if "line_integral_scale" in settings and settings.get("values") == "intensities":
        raise InputError("--line-integral-scale goes with --values line-integrals, not intensities")
    scale = line_integral_scale(stored, white, values)
    if white is None and (scale or "open_beam" in values):
        white = np.full(geometry.shape, values.get("open_beam", 1.0), np.float32)
    flat = None if white is None else white - (0 if dark is None else dark)
    if flat is not None and not (flat > 0).any():
        raise InputError("the flat field is nowhere above the dark field; are the two swapped or inverted?")
    ceiling = values.get("saturation") or full_scale(stored)
    del stored
    counts = Counts(source.images, turn, dark, np.inf, flat if scale else None, scale or 1.0)
    sample = np.stack(list(counts.floats(chosen)))
    if not (np.isfinite(sample) & (sample > 0)).any():
        raise InputError("the projections hold no signal above the dark field; check the images and --values")
    lit = in_field(geometry, field_mm) & (flat is None or flat > 0)
    check_not_negative(sample / np.where(lit, 1 if flat is None else flat, np.nan), geometry)

    estimate, drift = _estimated_flat(counts, sample, geometry, ceiling) if flat is None else (flat, None)
    # Where air itself is at full scale, a clipped pixel says that its ray met nothing, and is kept.
    kept = "saturation" not in settings and _air_clips(estimate + (0 if dark is None else dark), ceiling)
    if not scale and not kept:
        counts = dataclasses.replace(counts, saturation=ceiling)
        sample = np.stack(list(counts.floats(chosen)))
    bad = ~(np.isfinite(estimate) & (estimate > 0))
    if source.flat is not None and not scale:
        bad |= turn(clipped_in_flat(source.flat, values.get("saturation")))
    if not settings.get("keep_bad_pixels"):
        bad |= find_bad_pixels(sample, flat)
    if source.defects is not None:
        bad |= turn(source.defects)
    return counts, np.where(bad, np.float32(np.nan), estimate), drift
