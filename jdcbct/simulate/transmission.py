"""The primary from each material's own path length and every bin of the spectrum."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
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


@eqx.filter_jit
def _volume_fractions(
    red: Float[Array, "z y x"], knots: Float[Array, " k"], blend: Float[Array, "k m"]
) -> Float[Array, "m yx z"]:
    return jnp.stack([piecewise(to_pencils(red), knots, share) for share in blend.T])


@eqx.filter_jit
def _one_view(
    fractions: Float[Array, "m yx z"],
    grid: Grid,
    view: Geometry,
    mu_per_mm: Float[Array, "e m"],
    weight: Float[Array, " e"],
    filters: list[tuple[Float[Array, " e"], Float[Array, "_ _"]]],
    rays: int,
) -> Float[Array, "rows columns"]:
    rows, columns = view.shape
    paths_mm = project_pencils(
        fractions, grid, view.resampled((rays * rows, rays * columns)), jnp.inf, Batches.for_device()
    )[0]

    def add_bin(totals: tuple[Array, Array], each: Any) -> tuple[tuple[Array, Array], None]:
        depth = sum(mu * path for mu, path in zip(each[0], paths_mm, strict=True))
        passed = jnp.exp(-jnp.clip(depth, 0, 60)).reshape(rows, rays, columns, rays).mean((1, 3))
        emitted = each[1] * jnp.exp(-sum(mu * mm for mu, (_, mm) in zip(each[2], filters, strict=True)))
        return (totals[0] + emitted * passed, totals[1] + emitted), None

    bins = mu_per_mm, weight, [mu for mu, _ in filters]
    return jnp.divide(*lax.scan(add_bin, (jnp.zeros(view.shape, jnp.float32),) * 2, bins)[0])


def transmissions(
    red: Float[Array, "z y x"], grid: Grid, curve: Curve, geometry: Geometry, beam: Beam, rays: int
) -> Iterator[Float[np.ndarray, "rows columns"]]:
    """Primary over open signal in each view, averaged in intensity over `rays` × `rays` in a pixel."""
    lit = (beam.photon_fraction > 0) & (beam.energy_kev >= CUTOFF_KEV)
    energy = beam.energy_kev[lit]
    weight = beam.photon_fraction[lit] * beam.signal_per_photon(energy)
    mu_per_mm = np.stack([m.attenuation_per_mm(energy) for m in curve.materials], 1)
    filters = [(m.attenuation_per_mm(energy), np.atleast_2d(mm)) for m, mm in filters_mm(beam, geometry)]
    tables = np.array(curve.red), np.array(curve.blend), mu_per_mm, weight / weight.sum(), filters
    knots, blend, mu, share, shaping = jax.tree.map(lambda a: jnp.asarray(np.float32(a)), tables)
    fractions = _volume_fractions(red, knots, blend)
    for view in range(geometry.views):
        yield np.asarray(_one_view(fractions, grid, geometry[view : view + 1], mu, share, shaping, rays))
