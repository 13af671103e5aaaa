"""What the forward model predicts of a cylinder, an edge and the flat field, and by how much it misses."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.fusion import dot
from jdcbct._util.nodes import shrink
from jdcbct.forward.counts import record, total_signal
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.unknowns import DataSheet
from jdcbct.physics.flat_panel import GlareTail
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import Background
from jdcbct.physics.source import Filter, Lines, heel_mm

PLACEMENTS = 9
_SMOOTH_GAIN = 0.01  # by which a panel's sensitivity may wander between coarse cells
_FLAT_CELLS = 8
_SCATTER_DEPTH = 0.6  # scatter follows the transmission through about this share of the diameter


class CylinderViews(eqx.Module):
    """A few views of one cylinder, and what does not depend on the unknowns."""

    geometry: Geometry
    lines: Float[Any, "views rows columns"]
    weight: Float[Any, "views rows columns"]
    """One over each line integral's standard deviation; zero where it is not fitted."""
    output_error: Float[Any, ""]
    red: Float[Any, ""]
    diameter_mm: Float[Any, ""]
    place_mm: Float[Any, " 4"]
    """The axis's x and y, and the two ends, as first found."""
    unfiltered: Float[Any, "rows columns"]
    """The open beam without the bowtie and the heel."""
    model: Model
    """Of the last round, with the cylinder's matter."""
    glare: GlareTail
    scatter: Float[Any, "views rows columns"]
    """Over the open signal."""
    scatter_slopes: Float[Any, "2 1 rows columns"]
    """Its logarithm's, in the unknowns of the grid's strips and of the cylinder's length."""
    scatter_at: dict[str, Any]
    """The unknowns for which it was simulated."""

    def chords_mm(self, placement: Float[Array, " 9"]) -> Float[Array, "views rows columns"]:
        """The placement shifts the axis and the ends, tilts it, and corrects the shadow's size and offset.

        Its last number is the length past the beam, which changes only the scatter.
        """
        g, radius = self.geometry, self.diameter_mm / 2
        x, y, low, high = (
            self.place_mm + radius * jnp.array([0.02, 0.02, 0.05, 0.05], jnp.float32) * placement[:4]
        )
        source, across, normal = (a[..., None, None] for a in g.frame())
        sdd, v = g.source_to_detector[:, None, None], g.pixel_offsets(0)[..., None]
        u = g.pixel_offsets(1)[:, None] + g.pixel_size[1] * placement[7]
        run = jnp.hypot(sdd, u)
        ray = [(sdd * normal[a] + u * across[a]) / run for a in (0, 1)]
        nearest = (x - source[0]) * ray[0] + (y - source[1]) * ray[1]
        z = source[2] + v / run * nearest
        x, y = x + 0.01 * placement[4] * z, y + 0.01 * placement[5] * z
        passing = ((x - source[0]) * ray[1] - (y - source[1]) * ray[0]) / (1 + 0.005 * placement[6])
        # Rounded over a fraction of a pixel, which keeps the slope finite at the rim.
        soft = 0.1 * radius * g.pixel_size[1] * g.source_to_axis[0] / g.source_to_detector[0]
        half = jnp.sqrt(soft * jnp.logaddexp((radius**2 - passing**2) / soft, 0) + 1e-12)
        rise = jnp.abs(v) / run * half + 0.01 * radius
        inside = (jnp.clip(z + rise, low, high) - jnp.clip(z - rise, low, high)) / (2 * rise)
        return 2 * half * inside * jnp.hypot(1, v / run)

    def trial(self, sheet: DataSheet, z: dict[str, Any]) -> Model:
        """The forward model with these unknowns."""
        values, source = sheet.values(z), self.model.source
        filters = source.filters[:1]
        if sheet.anode_side is not None:
            heel = heel_mm(values["heel_um"] / 1e3, values["anode_deg"], sheet.anode_side, self.geometry)
            filters = (*filters, Filter(heel, sheet.tungsten_per_mm))
        lines = Lines(sheet.lines_kev, sheet.signal_by_line(values))
        source = dataclasses.replace(source, filters=filters, primary_lines=lines)
        source = dataclasses.replace(source, open_signal=self.unfiltered * source.spectrum().sum(0))
        glare = dataclasses.replace(self.glare, share=sheet.glare_shares(z))
        effects = Background(values["background"] / 100), glare
        return dataclasses.replace(
            self.model, source=source, response=jnp.ones_like(self.model.response), effects=effects
        )

    def _passed(self, sheet: DataSheet, z: dict[str, Any]) -> Array:
        per_mm = self.model.matter.channels(self.red) @ self.model.matter.basis_at(sheet.lines_kev)
        return sheet.signal_by_line(sheet.values(z)) @ jnp.exp(-per_mm * _SCATTER_DEPTH * self.diameter_mm)

    def predict(self, sheet: DataSheet, z: dict[str, Any], placement: Array) -> tuple[Array, Array]:
        """The line integrals, at the tube output that suits each view best; and the flat field."""
        model = self.trial(sheet, z)
        open_signal = model.source.open_signal
        paths_mm = model.matter.channels(self.red)[:, None, None, None] * self.chords_mm(placement)
        # The simulation is too slow to repeat at each step, so until the next it is only scaled.
        scatter = self.scatter * open_signal * self._passed(sheet, z) / self._passed(sheet, self.scatter_at)
        moved = z["strip"] - self.scatter_at["strip"], placement[-1] - self.scatter_at["length"]
        scatter = scatter * jnp.exp(dot(self.scatter_slopes, moved))
        signal = total_signal(primary_signal(attenuate(paths_mm, model).lines, model), scatter)
        counts = jnp.maximum(record(jnp.concatenate([open_signal[None], signal]), model), 1e-12)
        lines, share = jnp.log(counts[0] / counts[1:]), self.weight**2
        output = (share * (lines - self.lines)).sum((1, 2)) / (share.sum((1, 2)) + self.output_error**-2)
        return lines - output[:, None, None], counts[0]


class EdgeImage(eqx.Module):
    """An image of the open beam with part of the panel covered."""

    passed: Float[Any, "rows columns"]
    weight: Float[Any, "rows columns"]
    uncovered: Float[Any, "rows columns"]
    flat: Float[Any, "rows columns"]
    glare: GlareTail

    def predict(self, sheet: DataSheet, z: dict[str, Any], own: Float[Array, " 2"]) -> Array:
        """Its own unknowns are the tube's output, and what leaks through the cover."""
        glare = dataclasses.replace(self.glare, share=sheet.glare_shares(z))
        passed = self.uncovered + (1 - self.uncovered) * 1e-4 * jnp.exp(2 * own[1])
        covered, flat = glare.apply(jnp.stack([passed * self.flat, self.flat]), self.flat)
        return (1 + 0.03 * own[0]) * covered / jnp.maximum(flat, 1e-12)


class Evidence(eqx.Module):
    sheet: DataSheet
    cylinders: list[CylinderViews]
    edge: EdgeImage | None
    log_flat: Float[Any, "rows columns"]
    """The first cylinder's; NaN where it is not lit."""


def _flat_residuals(flat: Array, log_flat: Array, side: str) -> Array:
    """The flat field's profile along the heel, against the model's."""
    lit, axis = jnp.isfinite(log_flat).astype(jnp.float32), int(side[1] == "u")
    miss = jnp.log(flat) - jnp.nan_to_num(log_flat)
    miss -= (lit * miss).sum(axis, keepdims=True) / jnp.maximum(lit.sum(axis, keepdims=True), 1)
    return shrink(lit * miss, (1, _FLAT_CELLS) if axis else (_FLAT_CELLS, 1)).ravel() / _SMOOTH_GAIN


def residuals(unknowns: dict[str, Any], evidence: Evidence) -> Float[Array, " n"]:
    sheet, z, parts = evidence.sheet, unknowns["scanner"], []
    for number, (views, placement) in enumerate(zip(evidence.cylinders, unknowns["placements"], strict=True)):
        lines, flat = views.predict(sheet, z, placement)
        parts.append(views.weight * (lines - views.lines))
        if number == 0 and sheet.anode_side is not None:
            parts.append(_flat_residuals(flat, evidence.log_flat, sheet.anode_side))
    if (edge := evidence.edge) is not None:
        parts.append(edge.weight * (edge.predict(sheet, z, unknowns["edge"]) - edge.passed))
    return jnp.concatenate([part.ravel() for part in parts])
