"""The parts of the forward model, as arrays: a source, the object's matter, and the panel."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._compat import flat_tables
from jdcbct._util.errors import InputError
from jdcbct._util.fusion import take
from jdcbct._util.nodes import shrink
from jdcbct._util.precision import as_float32
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.geometry.views import Geometry
from jdcbct.physics.lookup import ENERGIES_KEV, at_energies, energy_index
from jdcbct.physics.materials import Material, as_material
from jdcbct.physics.matter import Matter
from jdcbct.physics.source import Filter, Source
from jdcbct.physics.strips import Strips, strip_transmission


class Model(eqx.Module):
    """The physics of one scan. Get one from `build_model`, and change it with `dataclasses.replace`.

    The tables of version 0.1 can still be read as attributes, and passed in place of `source` and `effects`:
    `open_signal`, `primary_energy_kev`, `primary_weight`, `scatter_lines`, `photon_lines`, `emission`,
    `bowtie_mm`, `bowtie_per_mm`, `field_mm` and `veil`.

    Args:
        matter: Attenuation and scatter as functions of RED.
        source: The open signal, the spectrum and its filters.
        response: The signal of one photon, at the energies that the tables share.
        strips: The anti-scatter grid, with its `height`, `period` and `thickness` in mm; or None.
        effects: What the panel does to the signal, in order: background, then any glare, lag and gain, then
            `Panel.effects`.
        screen_depth: The scintillator's μ · thickness, at the same energies as `response`; or None.
    """

    matter: Matter
    source: Source
    response: Float[Any, " energies"]
    strips: Strips | None
    effects: tuple[PanelEffect, ...]
    screen_depth: Float[Any, " energies"] | None

    def __init__(
        self,
        matter: Matter,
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
        strips: Strips | None = None,
        *,
        source: Any = None,
        effects: Sequence[PanelEffect] = (),
        screen_depth: Any = None,
    ):
        given = {
            name: a for name, a in locals().items() if name in flat_tables.SOURCE_TABLES and a is not None
        }
        self.matter, self.source, self.response, self.strips = matter, source, response, strips
        self.effects = tuple(effects) if veil is None else veil.effects
        self.screen_depth = screen_depth
        if given or source is None:
            self.source = flat_tables.source_from(given, self)

    if not TYPE_CHECKING:  # or the type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if name not in flat_tables.TABLES:
                raise AttributeError(f"a Model has no attribute {name!r}")
            return flat_tables.TABLES[name](self)

    def with_filter(self, material: Material | str, thickness_mm: Any) -> Model:
        """The model with one more filter in the beam. The open signal stays as it was measured.

        Args:
            material: The filter's, or its name.
            thickness_mm: In mm: one number, one for each column, or a map [row, column] that tiles the
                panel. It may be traced, and negative for a beam that is softer than stated.
        """
        added = Filter(
            as_float32(thickness_mm), as_float32(as_material(material).attenuation_per_mm(ENERGIES_KEV))
        )
        if added.thickness_mm.ndim > 2:
            raise InputError(f"a filter's thickness has at most 2 axes, not shape {added.thickness_mm.shape}")
        source = dataclasses.replace(self.source, filters=(*self.source.filters, added))
        return dataclasses.replace(self, source=source)

    def _signal_by_line(self) -> Float[Array, "e _ _"]:
        response = at_energies(self.response, self.source.primary_lines.energy_kev)
        return self.source.spectrum() * response[:, None, None]

    def detected_spectrum(self) -> Float[Array, "e _ _"]:
        """The paper's q(E) · D(E) for each primary line, summing to one in each pixel."""
        signal = self._signal_by_line()
        return signal / signal.sum(0)

    def emitted_photons(self) -> Float[Array, "cells_v cells_u"]:
        """Tube photons toward each cell before the filters, scaled so that scatter comes out in counts."""
        return self.source.open_cells / shrink(self._signal_by_line().sum(0), self.source.open_cells.shape)

    def detected(
        self, energy_kev: Array, direction: Array, position: tuple[Array, Array], view: Geometry
    ) -> Array:
        """The signal of scattered photons that reach the panel.

        Args:
            energy_kev: Their energies, in keV.
            direction: Their unit directions, with x, y and z on the first axis.
            position: Row and column where they land, in mm as from `Geometry.pixel_offsets`.
            view: One view's geometry.
        """
        index = energy_index(energy_kev)
        signal = take(self.response, index)
        if self.strips is None and self.screen_depth is None:
            return signal
        _, across, normal = view.frame()
        along = jnp.maximum(direction[0] * normal[0] + direction[1] * normal[1], 1e-3)
        if self.screen_depth is not None:
            depth = take(self.screen_depth, index)
            signal = signal * jnp.expm1(-depth / along) / jnp.expm1(-depth)
        if self.strips is None:
            return signal
        sideways = direction[0] * across[0] + direction[1] * across[1] if self.strips.axis else direction[2]
        tangent = sideways / along - position[self.strips.axis] / view.source_to_detector
        # The flat field already holds what the grid does to the primary.
        straight = strip_transmission(self.strips, jnp.float32(0), jnp.float32(1), energy_kev)
        return signal * strip_transmission(self.strips, tangent, 1 / along, energy_kev) / straight
