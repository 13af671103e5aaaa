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
from jdcbct.forward.masks import fill_masked
from jdcbct.physics.flat_field import pixel_gain
from jdcbct.physics.panel_effects import apply_effects, flat_before, remove_effects
from jdcbct.physics.tabulate import fill_from_nearest, in_field, outer_effects
from jdcbct.preprocess.inspection import saturation_level, usable_pixels, valid_pixels

_WORKING_COPIES = 5
_CHUNK_PIXELS = 2**21
_DARKEST = 1e-6  # of the flat field; noise can leave less than nothing, in a pixel that is sound
_ROUND_TRIP = 2e-3  # the mean share of the counts by which `remove` may fail to undo `apply`


@eqx.filter_jit
def _restore(
    effects: tuple[PanelEffect, ...],
    counts: Float[Any, "views rows columns"],
    valid: Bool[Any, "views rows columns"],
    flat: Float[Any, "rows columns"],
    output: Float[Any, "views 1 1"],
) -> tuple[Array, Array, Array]:
    """The counts and the flat field before the effects, and by how much the round trip misses."""
    counts, before = fill_masked(counts, valid, flat * output), flat_before(effects, flat, len(counts))
    restored = remove_effects(effects, counts, before * output)
    miss = jnp.abs(apply_effects(effects, restored, before * output) / counts - 1)
    return restored, before, jnp.where(valid, miss, 0).sum() / jnp.maximum(valid.sum(dtype=jnp.float32), 1)


def without_outer_effects(scan: Scan) -> tuple[Scan, list[Doubt]]:
    """The scan that an even panel would give, in a beam that does not change. Masked pixels stay masked.

    An effect may mix views, as lag does, and the checks of the data know nothing of it; so this comes first.
    """
    usable, panel, turning = usable_pixels(scan), scan.panel, scan.flats_by_angle
    if panel.gain is None and not panel.effects:
        panel = dataclasses.replace(panel, gain=pixel_gain(scan, usable))
    effects = outer_effects(panel, scan.geometry, scan.field_mm)
    if not effects and turning is None:
        return scan, []
    views, saturation = len(scan.data), saturation_level(scan)
    step = views if any(e.mixes_views for e in effects) else min(views, max(1, _CHUNK_PIXELS // usable.size))
    needed = 4 * usable.size * (views + _WORKING_COPIES * step)
    require_memory(needed, "removing the panel's effects", "bin the scan")
    flat = fill_from_nearest(np.asarray(scan.flat, np.float32), usable)
    flat = flat * in_field(scan.geometry, scan.field_mm)
    output = np.float32(np.ones(views) if scan.tube_output is None else scan.tube_output).reshape(-1, 1, 1)
    data, misses = aligned_empty(scan.data.shape), []
    for first in range(0, views, step):
        chunk = slice(min(first, views - step), first + step)  # all of one size, so compiled once
        counts = np.asarray(scan.data[chunk], np.float32)
        valid = valid_pixels(counts, usable, saturation)
        acting = effects if turning is None else (turning.effect(scan.geometry[chunk]), *effects)
        restored, before, miss = map(np.asarray, _restore(acting, counts, valid, flat, output[chunk]))
        data[chunk] = np.where(counts >= saturation, np.inf, counts)
        np.maximum(restored, _DARKEST * np.abs(before), out=data[chunk], where=valid)
        misses.append(miss)
    names, miss = ", ".join(type(effect).__name__ for effect in panel.effects or acting), np.mean(misses)
    if not miss < 0.5:
        raise InputError(
            f"the panel's effects ({names}) cannot be undone; give them a `remove` that inverts `apply`"
        )
    message = (
        f"removing the panel's effects ({names}) and applying them again misses the counts by {miss:.1%}, "
        "and RED may be off by as much; give them a `remove` that inverts `apply`"
    )
    scan = dataclasses.replace(
        scan,
        data=data,
        flat=np.where(usable, before, np.float32(np.nan)),
        panel=dataclasses.replace(panel, effects=(), glare_tail=(), lag=(), gain=None),
        flats_by_angle=None,
    )
    return scan, [Doubt("panel", message)] if miss > _ROUND_TRIP else []
