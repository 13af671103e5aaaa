"""Gain, lag, the glare's tail and a user's own effects are undone once, in the order of acquisition."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdcbct._util.errors import InputError
from jdcbct._util.memory import aligned_empty, require_memory
from jdcbct.data.doubts import Doubt
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import PanelEffectTolerances
from jdcbct.forward.masks import fill_masked
from jdcbct.physics.flat_field import pixel_gain
from jdcbct.physics.panel_effects import apply_effects, flat_before, remove_effects
from jdcbct.physics.tabulate import fill_from_nearest, in_field, outer_effects
from jdcbct.preprocess.masks import saturation_level, usable_pixels, valid_pixels

_WORKING_COPIES = 5  # of one chunk of views
_CHUNK_PIXELS = 2**21
_BYTES_PER_PIXEL = 4


def without_outer_effects(scan: Scan) -> tuple[Scan, list[Doubt]]:
    """The scan that an even panel would give, in a beam that does not change. Masked pixels stay masked.

    An effect may mix views, as lag does, and the checks of the data know nothing of it. So this comes first.
    """
    usable = usable_pixels(scan)
    panel = scan.panel
    if panel.gain is None and not panel.effects:
        panel = dataclasses.replace(panel, gain=pixel_gain(scan, usable))
    panel_effects = outer_effects(panel, scan.geometry, scan.field_mm)
    if not panel_effects and scan.flats_by_angle is None:
        return scan, []

    views = len(scan.data)
    chunk_views = _views_per_chunk(scan, panel_effects)
    saturation = saturation_level(scan)
    flat = fill_from_nearest(np.asarray(scan.flat, np.float32), usable)
    flat = flat * in_field(scan.geometry, scan.field_mm)
    tube_output = np.ones(views) if scan.tube_output is None else scan.tube_output
    tube_output = np.asarray(tube_output, np.float32).reshape(-1, 1, 1)

    data = aligned_empty(scan.data.shape)
    round_trip_errors = []
    for first in range(0, views, chunk_views):
        # The last chunk overlaps the one before, so that all have one size and are compiled once.
        chunk = slice(min(first, views - chunk_views), first + chunk_views)
        counts = np.asarray(scan.data[chunk], np.float32)
        valid = valid_pixels(counts, usable, saturation)
        effects = panel_effects
        if scan.flats_by_angle is not None:
            effects = (scan.flats_by_angle.effect(scan.geometry[chunk]), *panel_effects)
        on_device = _restore(effects, counts, valid, flat, tube_output[chunk])
        restored, restored_flat, error = map(np.asarray, on_device)
        data[chunk] = np.where(counts >= saturation, np.inf, counts)
        darkest = PanelEffectTolerances.darkest_restored * np.abs(restored_flat)
        np.maximum(restored, darkest, out=data[chunk], where=valid)
        round_trip_errors.append(error)

    named_effects = panel.effects if panel.effects else effects
    doubts = _doubts_about_round_trip(named_effects, float(np.mean(round_trip_errors)))
    restored_scan = dataclasses.replace(
        scan,
        data=data,
        flat=np.where(usable, restored_flat, np.float32(np.nan)),
        panel=dataclasses.replace(panel, effects=(), glare_tail=(), lag=(), gain=None),
        flats_by_angle=None,
    )
    return restored_scan, doubts


def _views_per_chunk(scan: Scan, effects: tuple[PanelEffect, ...]) -> int:
    """How many views are restored at once. A scan for which the memory does not suffice is refused."""
    views = len(scan.data)
    if any(effect.mixes_views for effect in effects):
        chunk_views = views
    else:
        chunk_views = min(views, max(1, _CHUNK_PIXELS // scan.flat.size))
    needed_bytes = _BYTES_PER_PIXEL * scan.flat.size * (views + _WORKING_COPIES * chunk_views)
    require_memory(needed_bytes, "removing the panel's effects", "bin the scan")
    return chunk_views


@eqx.filter_jit
def _restore(
    effects: tuple[PanelEffect, ...],
    counts: Float[Any, "views rows columns"],
    valid: Bool[Any, "views rows columns"],
    flat: Float[Any, "rows columns"],
    tube_output: Float[Any, "views 1 1"],
) -> tuple[Array, Array, Array]:
    """The counts and the flat field before the effects, and the mean relative error of the round trip."""
    counts = fill_masked(counts, valid, flat * tube_output)
    restored_flat = flat_before(effects, flat, len(counts))
    restored = remove_effects(effects, counts, restored_flat * tube_output)
    round_trip = apply_effects(effects, restored, restored_flat * tube_output)
    errors = jnp.where(valid, jnp.abs(round_trip / counts - 1), 0)
    mean_error = errors.sum() / jnp.maximum(valid.sum(dtype=jnp.float32), 1)
    return restored, restored_flat, mean_error


def _doubts_about_round_trip(effects: tuple[PanelEffect, ...], error: float) -> list[Doubt]:
    """A doubt if the effects were not undone well. If they were not undone at all, the scan is refused."""
    names = ", ".join(type(effect).__name__ for effect in effects)
    remedy = "give them a `remove` that inverts `apply`"
    if np.isnan(error) or error >= PanelEffectTolerances.refused_round_trip_error:
        raise InputError(f"the panel's effects ({names}) cannot be undone; {remedy}")
    if error <= PanelEffectTolerances.max_round_trip_error:
        return []
    message = (
        f"removing the panel's effects ({names}) and applying them again misses the counts by {error:.1%}, "
        f"and RED may be off by as much; {remedy}"
    )
    return [Doubt("panel", message)]
