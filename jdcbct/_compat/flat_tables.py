"""A model as the flat list of tables that version 0.1 held. Programs that read or pass them still work."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import shrink
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.physics.lookup import at_energies
from jdcbct.physics.panel_effects import Background, Glare, apply_effects, remove_effects
from jdcbct.physics.source import SOURCE_CELLS, Filter, Lines, Source


class Veil(eqx.Module):
    """Background and glare (fraction, σ in mm) as one object."""

    background: Any
    glare: Any
    pixel_size: tuple[float, ...] = eqx.field(static=True)

    @property
    def effects(self) -> tuple[PanelEffect, ...]:
        glare = () if self.glare is None else (Glare(self.glare[0], self.glare[1], self.pixel_size),)
        return (Background(self.background), *glare)

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return apply_effects(self.effects, jnp.asarray(signal), open_signal)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return remove_effects(self.effects, jnp.asarray(recorded), open_signal)

    def unglare(self, recorded: Any) -> Any:
        return remove_effects(self.effects[1:], jnp.asarray(recorded), recorded)


def _veil(model: Any) -> Veil:
    background = next((each.fraction for each in model.effects if isinstance(each, Background)), 0.0)
    glare = next((each for each in model.effects if isinstance(each, Glare)), None)
    if glare is None:
        return Veil(background, None, ())
    return Veil(background, (glare.fraction, glare.sigma_mm), glare.pixel_size)


SOURCE_TABLES = {
    "open_signal": lambda model: model.source.open_signal,
    "primary_energy_kev": lambda model: model.source.primary_lines.energy_kev,
    "primary_weight": lambda model: model.detected_spectrum().mean(1),
    "scatter_lines": lambda model: model.source.scatter_lines,
    "photon_lines": lambda model: model.source.photon_lines,
    "emission": lambda model: model.emitted_photons(),
    "bowtie_mm": lambda model: shrink(
        jnp.atleast_2d(model.source.filters[0].thickness_mm), (1, SOURCE_CELLS[1])
    )[0],
    "bowtie_per_mm": lambda model: model.source.filters[0].attenuation_per_mm,
    "field_mm": lambda model: model.source.field_mm,
}
TABLES = SOURCE_TABLES | {"veil": _veil}


def source_from(given: dict[str, Any], model: Any) -> Source:
    """The source that has the `given` tables, and `model`'s for the rest."""
    if model.source is None and (missing := [name for name in SOURCE_TABLES if name not in given]):
        raise InputError(f"a Model needs a source, or {', '.join(missing)}; get one from jdcbct.build_model")
    table = {name: given[name] if name in given else read(model) for name, read in SOURCE_TABLES.items()}
    energy_kev, added = table["primary_energy_kev"], () if model.source is None else model.source.filters[1:]
    # With the signal of one tube photon set to one, the emission is the open signal.
    source = Source(
        table["open_signal"],
        table["emission"],
        table["field_mm"],
        (Filter(table["bowtie_mm"], table["bowtie_per_mm"]), *added),
        Lines(energy_kev, jnp.ones_like(energy_kev)),
        table["scatter_lines"],
        table["photon_lines"],
    )
    per_photon = source.transmission() * at_energies(model.response, energy_kev)[:, None, None]
    photons = table["primary_weight"][:, None] / jnp.maximum(per_photon, 1e-30)
    return eqx.tree_at(lambda s: s.primary_lines, source, Lines(energy_kev, photons))
