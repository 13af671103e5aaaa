"""A `Model` as the flat list of tables that version 0.1 held. Programs that read or pass them still work.

`Model` inherits `FlatTables`, which gives it the old constructor and the old attributes. This package lies
below `physics` and cannot import it, so `Model` hands over the classes and functions that are needed.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import shrink

_BOWTIE_CELLS = 64  # version 0.1 held the bowtie's thickness at this many columns


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Physics:
    """The classes and functions of `jdcbct.physics` that the old tables are translated to."""

    Source: type
    Filter: type
    Lines: type
    Background: type
    Glare: type
    at_energies: Callable[..., Any]
    apply_effects: Callable[..., Any]
    remove_effects: Callable[..., Any]


class Veil(eqx.Module):
    """The background and the glare as one object. `glare` is its fraction and its σ in mm, or None."""

    background: Any
    glare: Any
    pixel_size: tuple[float, ...] = eqx.field(static=True)
    physics: Physics = eqx.field(static=True, repr=False)

    @property
    def effects(self) -> tuple[Any, ...]:
        background = self.physics.Background(self.background)
        if self.glare is None:
            return (background,)
        fraction, sigma_mm = self.glare
        return background, self.physics.Glare(fraction, sigma_mm, self.pixel_size)

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return self.physics.apply_effects(self.effects, jnp.asarray(signal), open_signal)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return self.physics.remove_effects(self.effects, jnp.asarray(recorded), open_signal)

    def unglare(self, recorded: Any) -> Any:
        return self.physics.remove_effects(self.effects[1:], jnp.asarray(recorded), recorded)


def _veil(model: Any) -> Veil:
    physics = model._physics
    backgrounds = [effect for effect in model.effects if isinstance(effect, physics.Background)]
    glares = [effect for effect in model.effects if isinstance(effect, physics.Glare)]
    background = backgrounds[0].fraction if backgrounds else 0.0
    if not glares:
        return Veil(background, glare=None, pixel_size=(), physics=physics)
    glare = glares[0]
    return Veil(background, (glare.fraction, glare.sigma_mm), glare.pixel_size, physics)


def _bowtie_mm(model: Any) -> Any:
    thickness_mm = jnp.atleast_2d(model.source.filters[0].thickness_mm)
    return shrink(thickness_mm, (1, _BOWTIE_CELLS))[0]


# How each old table is read from today's model.
_SOURCE_TABLES: dict[str, Callable[[Any], Any]] = {
    "open_signal": lambda model: model.source.open_signal,
    "primary_energy_kev": lambda model: model.source.primary_lines.energy_kev,
    "primary_weight": lambda model: model.detected_spectrum().mean(1),
    "scatter_lines": lambda model: model.source.scatter_lines,
    "photon_lines": lambda model: model.source.photon_lines,
    "emission": lambda model: model.emitted_photons(),
    "bowtie_mm": _bowtie_mm,
    "bowtie_per_mm": lambda model: model.source.filters[0].attenuation_per_mm,
    "field_mm": lambda model: model.source.field_mm,
}
_TABLES = _SOURCE_TABLES | {"veil": _veil}


def _source_with(given: dict[str, Any], model: Any) -> Any:
    """The source that has the `given` tables, and `model`'s for the rest."""
    physics = model._physics
    missing = [name for name in _SOURCE_TABLES if name not in given]
    if model.source is None and missing:
        raise InputError(f"a Model needs a source, or {', '.join(missing)}; get one from jdcbct.build_model")
    tables = given | {name: _SOURCE_TABLES[name](model) for name in missing}
    energy_kev = tables["primary_energy_kev"]
    bowtie = physics.Filter(tables["bowtie_mm"], tables["bowtie_per_mm"])
    other_filters = () if model.source is None else model.source.filters[1:]
    # With the signal of one tube photon set to one, the emission is the open signal.
    source = physics.Source(
        open_signal=tables["open_signal"],
        open_cells=tables["emission"],
        field_mm=tables["field_mm"],
        filters=(bowtie, *other_filters),
        primary_lines=physics.Lines(energy_kev, jnp.ones_like(energy_kev)),
        scatter_lines=tables["scatter_lines"],
        photon_lines=tables["photon_lines"],
    )
    response = physics.at_energies(model.response, energy_kev)
    signal_per_photon = source.transmission() * response[:, None, None]
    photons = tables["primary_weight"][:, None] / jnp.maximum(signal_per_photon, 1e-30)
    return dataclasses.replace(source, primary_lines=physics.Lines(energy_kev, photons))


class FlatTables(eqx.Module):
    """The constructor and the attributes that a `Model` had in version 0.1. It has no fields of its own."""

    _physics: ClassVar[Physics]

    def __init__(
        self,
        matter: Any,
        open_signal: Any = None,
        primary_energy_kev: Any = None,
        primary_weight: Any = None,
        scatter_lines: Any = None,
        photon_lines: Any = None,
        emission: Any = None,
        bowtie_mm: Any = None,
        bowtie_per_mm: Any = None,
        response: Any = None,
        field_mm: Any = None,
        veil: Any = None,
        strips: Any = None,
        *,
        source: Any = None,
        effects: Sequence[Any] = (),
        screen_depth: Any = None,
    ):
        arguments = locals()
        given = {name: arguments[name] for name in _SOURCE_TABLES if arguments[name] is not None}
        self.matter = matter
        self.source = source
        self.response = response
        self.strips = strips
        self.effects = tuple(effects) if veil is None else veil.effects
        self.screen_depth = screen_depth
        if given or source is None:
            self.source = _source_with(given, self)

    if not TYPE_CHECKING:  # or the type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if name not in _TABLES:
                raise AttributeError(f"a Model has no attribute {name!r}")
            return _TABLES[name](self)
