"""The part of a linac's panel that is lit: by the blades that its export states, and by its images.

Each bound is handled as a depth: how far the shadow reaches in from that rim of the panel. A blade that opens
past the panel has a negative depth. The order is that of a scan's `field_mm`.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.data.doubts import warn
from jdcbct.data.tolerances import FieldTolerances
from jdcbct.geometry.views import Geometry
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.mirror import mirrored_bounds_mm
from jdcbct.jobs.convert.counts import Image
from jdcbct.jobs.convert.resolved import ResolvedSettings
from jdcbct.physics.tabulate import in_field
from jdcbct.preprocess.blades import Side, is_lit_behind, is_straight, past_penumbra_mm
from jdcbct.preprocess.lit_field import find_lit_field
from jdcbct.preprocess.pixels import sampled_views

_INWARD = np.array([1, -1, 1, -1])  # the direction in which each bound of a field narrows it
_AXIS_NAMES = ("rows", "columns")

Field = Float[np.ndarray, " 4"]
Depths = Float[np.ndarray, " 4"]
Pair = Float[np.ndarray, " 2"]


def _half_sizes_mm(geometry: Geometry) -> Field:
    return np.repeat(geometry.panel_size, 2) / 2


def _depths_mm(
    field_mm: Float[np.ndarray, "*views 4"] | None, geometry: Geometry
) -> Float[np.ndarray, "*views 4"]:
    """No field is the whole panel."""
    return np.zeros(4) if field_mm is None else _INWARD * field_mm + _half_sizes_mm(geometry)


def _field_mm(depths_mm: Depths, geometry: Geometry) -> Field:
    return _INWARD * (depths_mm - _half_sizes_mm(geometry))


def _found_depths_mm(
    images: list[Image], geometry: Geometry, dark_share: float = FieldTolerances.behind_blade
) -> Depths:
    return _depths_mm(find_lit_field(images, geometry, dark_share), geometry)


def _blade_depths_mm(scan: InputScan, settings: ResolvedSettings, geometry: Geometry) -> Depths:
    """The deepest that each stated blade reaches as the panel flexes; NaN for one that is not stated."""
    if scan.stated.blades_mm is None:
        return np.full(4, np.nan)
    blades_mm = mirrored_bounds_mm(np.asarray(scan.stated.blades_mm), settings.mirror_signs)
    magnification = np.asarray(geometry.source_to_detector / geometry.source_to_axis, float)
    central_ray_mm = np.asarray(geometry.source_offset - geometry.detector_offset, float)
    fields_mm = blades_mm * magnification[:, None] + np.repeat(central_ray_mm, 2, axis=1)
    return _depths_mm(fields_mm, geometry).max(0)


def _lit_pixels(depths_mm: Depths, geometry: Geometry) -> Bool[np.ndarray, "rows columns"]:
    return in_field(geometry, _field_mm(depths_mm, geometry))


def _sides(
    transmission: Image, rims_mm: Depths, shaded_mm: Depths, axis: int, geometry: Geometry
) -> list[Side]:
    """The two sides of one axis. They begin at `rims_mm`, and leave out what the other axis has shaded."""
    within_rims = _lit_pixels(rims_mm, geometry)
    unshaded = _lit_pixels(shaded_mm, geometry)
    along = unshaded.any(axis) if unshaded.any() else within_rims.any(axis)
    lines = np.moveaxis(transmission, axis, 0)[within_rims.any(1 - axis)][:, along]
    pitch_mm = geometry.pixel_size[axis]
    return [Side(lines, pitch_mm), Side(lines[::-1], pitch_mm)]


def _contradiction(sides: list[Side], blades_mm: Pair, shadows_mm: Pair) -> str:
    """What the images show against two stated blades, or empty text. All depths are from the sides' rims."""
    if any(map(is_lit_behind, sides, blades_mm)):
        return "the images are lit beyond them"
    tolerance_mm = FieldTolerances.penumbra_mm + sides[0].pitch_mm
    if (shadows_mm > np.maximum(blades_mm, 0) + tolerance_mm).any():
        return "the images show a blade's shadow within them"
    return ""


def _warn_of_contradiction(contradiction: str, axis: int, blades_mm: Depths, geometry: Geometry) -> None:
    low_mm, high_mm = _field_mm(blades_mm, geometry).reshape(2, 2)[axis]
    warn(
        "conflict",
        f"the stated blades would light the {_AXIS_NAMES[axis]} from {low_mm:.4g} to {high_mm:.4g} mm, but "
        f"{contradiction}. The edges in the images are used; check them, and give --field if they are wrong",
    )


def _lit_depths_mm(brightest: Image, flat: Image | None, blades_mm: Depths, geometry: Geometry) -> Depths:
    """The stated blades where the images bear them out, and otherwise the shadows that the images show."""
    depths_mm = _found_depths_mm([brightest] if flat is None else [brightest, flat], geometry)
    if flat is None:  # a bowtie's flank could then pass for a faint shadow
        air_mm = np.zeros(4)
        transmission = brightest
        seen_mm = depths_mm.copy()
    else:
        air_mm = _found_depths_mm([flat], geometry)
        transmission = brightest / np.where(_lit_pixels(air_mm, geometry) & (flat > 0), flat, np.inf)
        faint_mm = _found_depths_mm([transmission], geometry, FieldTolerances.behind_faint_blade)
        seen_mm = np.maximum(faint_mm, air_mm)
    for axis in (0, 1):
        pair = slice(2 * axis, 2 * axis + 2)
        rims_mm = air_mm[pair]  # the images say nothing of what the air scan's own blades hide
        sides = _sides(transmission, air_mm, np.fmax(seen_mm, blades_mm), axis, geometry)
        shadows_mm = seen_mm[pair] - rims_mm
        shadows_mm *= list(map(is_straight, sides, shadows_mm))
        depths_mm[pair] = np.maximum(depths_mm[pair], rims_mm + shadows_mm)
        stated_mm = blades_mm[pair] - rims_mm
        if np.isnan(stated_mm).any():
            continue
        contradiction = _contradiction(sides, stated_mm, shadows_mm)
        if contradiction:
            _warn_of_contradiction(contradiction, axis, blades_mm, geometry)
            continue
        clear_mm = np.array(list(map(past_penumbra_mm, sides, stated_mm)))
        shows_shadow = rims_mm + shadows_mm > 0
        depths_mm[pair] = rims_mm + np.where(shows_shadow, np.maximum(clear_mm, shadows_mm), clear_mm)
    return depths_mm


def lit_field_mm(
    scan: InputScan, settings: ResolvedSettings, geometry: Geometry, stated_mm: Field | None
) -> Field | None:
    """The stated field. In a linac's export, it is what the blades leave lit, which may pass the panel.

    Args:
        scan: What the files say.
        settings: The values to use. A field that the user gave is never changed.
        geometry: The scan's geometry.
        stated_mm: The field that the user or the files state, if any.
    """
    if scan.linac_format is None or settings.given.field_mm is not None:
        return stated_mm
    views = scan.images.read(sampled_views(scan.images.count))
    brightest = settings.orientation(functools.reduce(np.maximum, views).astype(np.float32))
    flat = None if scan.flat is None else settings.orientation(scan.flat.mean())
    depths_mm = _lit_depths_mm(brightest, flat, _blade_depths_mm(scan, settings, geometry), geometry)
    if stated_mm is not None:
        depths_mm = np.maximum(depths_mm, _depths_mm(stated_mm, geometry))
    return _field_mm(depths_mm, geometry) if depths_mm.any() else None
