"""Panel effects of a user's own are undone once, on all views in the order of acquisition."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdcbct.checks.inspection import saturation_level, usable_pixels, valid_pixels
from jdcbct.errors import InputError
from jdcbct.memory import require_memory
from jdcbct.panel_effects import PanelEffect, apply_effects, flat_before, remove_effects
from jdcbct.physics.tabulate import fill_from_nearest, in_field
from jdcbct.precision import single_precision
from jdcbct.result import Doubt
from jdcbct.scan import Scan
from jdcbct.solver.projections import fill_masked

_WORKING_COPIES = 5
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


def without_own_effects(scan: Scan) -> tuple[Scan, list[Doubt]]:
    """The scan that the panel would give without `scan.panel.effects`. Masked pixels stay masked.

    An effect may mix views, as lag does, and the checks of the data know nothing of it; so this comes first.
    """
    if not scan.panel.effects:
        return scan, []
    require_memory(4 * _WORKING_COPIES * scan.data.size, "removing the panel's effects", "bin the scan")
    counts, usable = np.asarray(scan.data, np.float32), usable_pixels(scan)
    saturation = saturation_level(scan)
    valid = valid_pixels(counts, usable, saturation)
    flat = fill_from_nearest(np.asarray(scan.flat, np.float32), usable) * in_field(
        scan.geometry, scan.field_mm
    )
    output = np.ones(len(counts)) if scan.tube_output is None else scan.tube_output
    given = single_precision(scan.panel.effects), counts, valid, flat, np.float32(output).reshape(-1, 1, 1)
    restored, flat, miss = map(np.asarray, _restore(*given))
    names = ", ".join(type(effect).__name__ for effect in scan.panel.effects)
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
        data=np.where(valid, restored, np.where(counts >= saturation, np.inf, counts)),
        flat=np.where(usable, flat, np.float32(np.nan)),
        panel=dataclasses.replace(scan.panel, effects=()),
    )
    return scan, [Doubt("panel", message)] if miss > _ROUND_TRIP else []
