"""The primary from each material's own path length and every bin of the spectrum."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.batches import Batches
from jdcbct.data.beam import Beam
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.curve import Curve
from jdcbct.physics.lookup import CUTOFF_KEV, piecewise
from jdcbct.physics.tabulate import filters_mm
from jdcbct.projection.joseph import project_pencils
from jdcbct.projection.slabs import to_pencils

# No ray is attenuated by more than this optical depth, so that its transmission never underflows.
_MOST_DEPTH = 60


class _Bins(NamedTuple):
    """The bins of the spectrum, along the first axis of each array; or one of them."""

    materials_per_mm: Float[Array, "*e m"]
    """The attenuation of each of the phantom's materials."""
    weight: Float[Array, "*e"]
    """The share of the open signal, before the filters that vary over the panel."""
    filters_per_mm: list[Float[Array, "*e"]]
    """The attenuation of each of those filters."""


def _on_device(table: Any) -> Array:
    return jnp.asarray(np.float32(table))


@eqx.filter_jit
def _volume_fractions(
    red: Float[Array, "z y x"], knots: Float[Array, " k"], blend: Float[Array, "k m"]
) -> Float[Array, "m yx z"]:
    """The share of each voxel that each material fills, laid out for the projector."""
    pencils = to_pencils(red)
    return jnp.stack([piecewise(pencils, knots, share_at_knots) for share_at_knots in blend.T])


@eqx.filter_jit
def _one_view(
    fractions: Float[Array, "m yx z"],
    grid: Grid,
    view: Geometry,
    bins: _Bins,
    thicknesses_mm: list[Float[Array, "_ _"]],
    rays: int,
) -> Float[Array, "rows columns"]:
    """Σ w · exp(-Σ μ · L) / Σ w, over bins of weight w behind the filters, and materials of path length L."""
    rows, columns = view.shape
    fine_view = view.resampled((rays * rows, rays * columns))
    paths_mm = project_pencils(fractions, grid, fine_view, jnp.inf, Batches.for_device())[0]

    def add_bin(sums: tuple[Array, Array], one_bin: _Bins) -> tuple[tuple[Array, Array], None]:
        primary, open_signal = sums
        depth = sum(mu * mm for mu, mm in zip(one_bin.materials_per_mm, paths_mm, strict=True))
        by_ray = jnp.exp(-jnp.clip(depth, 0, _MOST_DEPTH))
        transmission = by_ray.reshape(rows, rays, columns, rays).mean((1, 3))
        filter_depth = sum(mu * mm for mu, mm in zip(one_bin.filters_per_mm, thicknesses_mm, strict=True))
        emitted = one_bin.weight * jnp.exp(-filter_depth)
        return (primary + emitted * transmission, open_signal + emitted), None

    zero = jnp.zeros(view.shape, jnp.float32)
    (primary, open_signal), _ = lax.scan(add_bin, (zero, zero), bins)
    return primary / open_signal


def transmissions(
    red: Float[Array, "z y x"], grid: Grid, curve: Curve, geometry: Geometry, beam: Beam, rays: int
) -> Iterator[Float[np.ndarray, "rows columns"]]:
    """Primary over open signal in each view, averaged in intensity over `rays` × `rays` in a pixel."""
    used = (beam.photon_fraction > 0) & (beam.energy_kev >= CUTOFF_KEV)
    energy_kev = beam.energy_kev[used]
    signal = beam.photon_fraction[used] * beam.signal_per_photon(energy_kev)
    materials_per_mm = np.stack(
        [substance.attenuation_per_mm(energy_kev) for substance in curve.materials], 1
    )
    filters_per_mm = []
    thicknesses_mm = []
    for substance, thickness_mm in filters_mm(beam, geometry):
        filters_per_mm.append(_on_device(substance.attenuation_per_mm(energy_kev)))
        thicknesses_mm.append(_on_device(np.atleast_2d(thickness_mm)))
    bins = _Bins(_on_device(materials_per_mm), _on_device(signal / signal.sum()), filters_per_mm)
    fractions = _volume_fractions(red, _on_device(curve.red), _on_device(curve.blend))
    for view in range(geometry.views):
        yield np.asarray(_one_view(fractions, grid, geometry[view : view + 1], bins, thicknesses_mm, rays))
