"""The parts of the forward model, as arrays: a source, the object's matter, and the panel."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._compat.flat_tables import FlatTables, Physics
from jdcbct._util.errors import InputError
from jdcbct._util.fusion import take
from jdcbct._util.nodes import shrink
from jdcbct._util.precision import as_float32
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.geometry.views import Geometry
from jdcbct.physics.lookup import ENERGIES_KEV, at_energies, energy_index
from jdcbct.physics.materials import Material, as_material
from jdcbct.physics.matter import Matter
from jdcbct.physics.panel_effects import Background, Glare, apply_effects, remove_effects
from jdcbct.physics.source import Filter, Lines, Source
from jdcbct.physics.strips import Strips, strip_transmission

_LEAST_COSINE = 1e-3  # keeps the path of a grazing photon through the screen finite


class Model(FlatTables):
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

    # `FlatTables` lies in a lower layer, so it cannot import these.
    _physics: ClassVar[Physics] = Physics(
        Source=Source,
        Filter=Filter,
        Lines=Lines,
        Background=Background,
        Glare=Glare,
        at_energies=at_energies,
        apply_effects=apply_effects,
        remove_effects=remove_effects,
    )

    def with_filter(self, material: Material | str, thickness_mm: Any) -> Model:
        """The model with one more filter in the beam. The open signal stays as it was measured.

        Args:
            material: The filter's material, or its name.
            thickness_mm: Its thickness in mm: one number, one for each column, or a map [row, column] that
                tiles the panel. It may be traced, and negative for a beam that is softer than stated.
        """
        attenuation_per_mm = as_material(material).attenuation_per_mm(ENERGIES_KEV)
        added = Filter(as_float32(thickness_mm), as_float32(attenuation_per_mm))
        if added.thickness_mm.ndim > 2:
            raise InputError(f"a filter's thickness has at most 2 axes, not shape {added.thickness_mm.shape}")
        source = dataclasses.replace(self.source, filters=(*self.source.filters, added))
        return dataclasses.replace(self, source=source)

    def _signal_by_line(self) -> Float[Array, "e _ _"]:
        response = at_energies(self.response, self.source.primary_lines.energy_kev)
        return self.source.spectrum() * response[:, None, None]

    def detected_spectrum(self) -> Float[Array, "e _ _"]:
        """The spectrum times the response, q(E) · D(E), for each primary line. A pixel's sum is one."""
        signal = self._signal_by_line()
        return signal / signal.sum(0)

    def emitted_photons(self) -> Float[Array, "cells_v cells_u"]:
        """Tube photons toward each cell before the filters, scaled so that scatter comes out in counts."""
        open_cells = self.source.open_cells
        signal_per_photon = shrink(self._signal_by_line().sum(0), open_cells.shape)
        return open_cells / signal_per_photon

    def detected(
        self, energy_kev: Array, direction: Array, position: tuple[Array, Array], view: Geometry
    ) -> Array:
        """The signal of scattered photons that reach the panel.

        At an angle θ to the panel's normal, a screen of optical depth d stops 1 - exp(-d / cos θ) of them.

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
        _, column_axis, normal = view.frame()
        cosine = jnp.maximum(direction[0] * normal[0] + direction[1] * normal[1], _LEAST_COSINE)
        if self.screen_depth is not None:
            depth = take(self.screen_depth, index)
            signal = signal * jnp.expm1(-depth / cosine) / jnp.expm1(-depth)
        if self.strips is None:
            return signal
        if self.strips.axis == 0:
            across_strips = direction[2]
        else:
            across_strips = direction[0] * column_axis[0] + direction[1] * column_axis[1]
        # The strips are focused on the source, so the tangent is relative to the primary ray's.
        tangent = across_strips / cosine - position[self.strips.axis] / view.source_to_detector
        # The flat field already holds what the grid does to the primary.
        of_primary = strip_transmission(self.strips, jnp.float32(0), jnp.float32(1), energy_kev)
        of_scatter = strip_transmission(self.strips, tangent, 1 / cosine, energy_kev)
        return signal * of_scatter / of_primary
