"""What the forward model predicts of a cylinder, an edge and the flat field, and by how much it misses."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.nodes import shrink
from jdcbct._util.precision import as_float32
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.forward.counts import record, total_signal
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.unknowns import DataSheet, Deviations, EdgeExposure, Placement, Unknowns
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import Background, GlareTail
from jdcbct.physics.source import Filter, Lines, heel_mm

# The standard deviations of the priors on a cylinder's placement and on the edge image's exposure.
_AXIS_SPREAD = 0.02  # in radii
_END_SPREAD = 0.05  # in radii
_TILT_SPREAD = 0.01  # in radians
_EDGE_OUTPUT_SPREAD = 0.03
_USUAL_LEAK = 1e-4  # the lead's transmission
_LEAK_SPREAD = 2  # of its logarithm

_SMOOTH_GAIN = 0.01  # by which a panel's sensitivity may wander between coarse cells
_FLAT_CELLS = 8
_SCATTER_DEPTH = 0.6  # scatter follows the transmission through about this share of the diameter
# The cylinder's side and ends are rounded, which keeps the slope of a chord finite there.
_SIDE_ROUNDING = 0.1  # in pixels
_END_ROUNDING = 0.01  # in radii


class ScatterSlopes(NamedTuple):
    """The derivatives of the scatter's logarithm in the grid's strips and in the cylinder's length."""

    strip: Float[Any, "rows columns"]
    length: Float[Any, "rows columns"]


class SimulatedScatter(NamedTuple):
    """A cylinder's scatter over the open signal, with the unknowns for which it was simulated."""

    over_open_signal: Float[Any, "views rows columns"]
    slopes: ScatterSlopes
    deviations: Deviations
    length: Float[Any, ""]


class CylinderViews(eqx.Module):
    """A few views of one cylinder, and all that stays fixed during one round of the fit.

    Attributes:
        geometry: Source and panel at these views.
        line_integrals: The measured ones.
        weight: One over each line integral's standard deviation; zero where it is not fitted.
        output_error: The standard deviation of the tube's output in each view.
        red: The cylinder's RED.
        diameter_mm: Its stated diameter.
        centre_mm: The x and y of its axis, as first found.
        ends_mm: The z of its ends, as first found.
        unfiltered: The open beam without the bowtie and the heel.
        model: The scanner as fitted before this round, with the cylinder's matter.
        glare: The glare's Gaussians on this panel. Their shares are among the unknowns.
        scatter: The scatter of that model.
    """

    geometry: Geometry
    line_integrals: Float[Any, "views rows columns"]
    weight: Float[Any, "views rows columns"]
    output_error: Float[Any, ""]
    red: Float[Any, ""]
    diameter_mm: Float[Any, ""]
    centre_mm: Float[Any, " 2"]
    ends_mm: Float[Any, " 2"]
    unfiltered: Float[Any, "rows columns"]
    model: Model
    glare: GlareTail
    scatter: SimulatedScatter

    def chords_mm(self, sheet: DataSheet, placement: Placement) -> Float[Array, "views rows columns"]:
        """Each ray's path through the cylinder: 2 √(radius² - distance²), where it lies between the ends."""
        geometry = self.geometry
        radius_mm = self.diameter_mm / 2
        source, column_axis, normal = (vector[..., None, None] for vector in geometry.frame())
        to_panel_mm = geometry.source_to_detector[:, None, None]
        row_mm = geometry.pixel_offsets(0)[..., None]
        column_mm = geometry.pixel_offsets(1)[:, None] + geometry.pixel_size[1] * placement.column_offset
        in_plane_mm = jnp.hypot(to_panel_mm, column_mm)
        ray_x = (to_panel_mm * normal[0] + column_mm * column_axis[0]) / in_plane_mm
        ray_y = (to_panel_mm * normal[1] + column_mm * column_axis[1]) / in_plane_mm
        ray_slope = row_mm / in_plane_mm

        # The axis from the source, and the height at which each ray comes nearest to it.
        axis_x = self.centre_mm[0] + _AXIS_SPREAD * radius_mm * placement.x - source[0]
        axis_y = self.centre_mm[1] + _AXIS_SPREAD * radius_mm * placement.y - source[1]
        z_mm = source[2] + ray_slope * (axis_x * ray_x + axis_y * ray_y)
        axis_x = axis_x + _TILT_SPREAD * placement.tilt_x * z_mm
        axis_y = axis_y + _TILT_SPREAD * placement.tilt_y * z_mm
        shadow_width = 1 + sheet.shadow_spread * placement.shadow_width
        distance_mm = (axis_x * ray_y - axis_y * ray_x) / shadow_width

        rounding_mm2 = _SIDE_ROUNDING * radius_mm * as_float32(geometry.pixel_at_axis[1])
        half_chord_mm2 = rounding_mm2 * jnp.logaddexp((radius_mm**2 - distance_mm**2) / rounding_mm2, 0)
        half_chord_mm = jnp.sqrt(half_chord_mm2 + 1e-12)

        low_mm = self.ends_mm[0] + _END_SPREAD * radius_mm * placement.low_end
        high_mm = self.ends_mm[1] + _END_SPREAD * radius_mm * placement.high_end
        half_rise_mm = jnp.abs(ray_slope) * half_chord_mm + _END_ROUNDING * radius_mm
        top_mm = jnp.clip(z_mm + half_rise_mm, low_mm, high_mm)
        bottom_mm = jnp.clip(z_mm - half_rise_mm, low_mm, high_mm)
        share_between_ends = (top_mm - bottom_mm) / (2 * half_rise_mm)
        return 2 * half_chord_mm * share_between_ends * jnp.hypot(1, ray_slope)

    def model_at(self, sheet: DataSheet, deviations: Deviations) -> Model:
        """The forward model with these unknowns. Its lines already hold the panel's response."""
        values = sheet.values(deviations)
        filters = self.model.source.filters
        if "heel" in sheet.free:  # otherwise a stated heel stays among the filters, as it does in the beam
            assert sheet.anode_side is not None
            bowtie = filters[0]
            tungsten_mm = heel_mm(values["heel"] / 1e3, values["anode"], sheet.anode_side, self.geometry)
            filters = (bowtie, Filter(tungsten_mm, sheet.tungsten_per_mm))
        lines = Lines(sheet.lines_kev, sheet.signal_by_line(values))
        source = dataclasses.replace(self.model.source, filters=filters, primary_lines=lines)
        source = dataclasses.replace(source, open_signal=self.unfiltered * source.spectrum().sum(0))
        effects: list[PanelEffect] = [Background(values["background"] / 100)]
        if "glare" in sheet.free:
            effects.append(dataclasses.replace(self.glare, share=sheet.glare_shares(deviations)))
        response = jnp.ones_like(self.model.response)
        return dataclasses.replace(self.model, source=source, response=response, effects=tuple(effects))

    def _typical_transmission(self, sheet: DataSheet, deviations: Deviations) -> Float[Array, ""]:
        matter = self.model.matter
        attenuation_per_mm = matter.channels(self.red) @ matter.basis_at(sheet.lines_kev)
        by_line = jnp.exp(-attenuation_per_mm * _SCATTER_DEPTH * self.diameter_mm)
        return sheet.signal_by_line(sheet.values(deviations)) @ by_line

    def _scatter_at(
        self, sheet: DataSheet, deviations: Deviations, placement: Placement
    ) -> Float[Array, "views rows columns"]:
        """The scatter over the open signal. It is too slow to simulate at each step, so it is only scaled."""
        simulated = self.scatter
        transmission = self._typical_transmission(sheet, deviations)
        simulated_transmission = self._typical_transmission(sheet, simulated.deviations)
        log_change = simulated.slopes.length * (placement.length - simulated.length)
        if "strip" in sheet.free:
            log_change += simulated.slopes.strip * (deviations["strip"] - simulated.deviations["strip"])
        return simulated.over_open_signal * transmission / simulated_transmission * jnp.exp(log_change)

    def predict(
        self, sheet: DataSheet, deviations: Deviations, placement: Placement
    ) -> tuple[Float[Array, "views rows columns"], Float[Array, "rows columns"]]:
        """The line integrals, at the tube output that suits each view best; and the flat field."""
        model = self.model_at(sheet, deviations)
        open_signal = model.source.open_signal
        paths_mm = model.matter.channels(self.red)[:, None, None, None] * self.chords_mm(sheet, placement)
        primary = primary_signal(attenuate(paths_mm, model).lines, model)
        scatter = open_signal * self._scatter_at(sheet, deviations, placement)
        # The flat field goes through the panel's effects as one more view.
        signal = jnp.concatenate([open_signal[None], total_signal(primary, scatter)])
        counts = jnp.maximum(record(signal, model), 1e-12)
        flat = counts[0]
        predicted = jnp.log(flat / counts[1:])
        precision = self.weight**2
        weighted_misfit = (precision * (predicted - self.line_integrals)).sum((1, 2))
        log_output = weighted_misfit / (precision.sum((1, 2)) + self.output_error**-2)
        return predicted - log_output[:, None, None], flat


class EdgeImage(eqx.Module):
    """An image of the open beam with part of the panel covered by lead.

    Attributes:
        transmission: The image over the flat field.
        weight: One over each pixel's standard deviation; zero where it is not fitted.
        uncovered: The share of each pixel that the lead leaves free.
        flat: The flat field, with a peak of one.
        glare: The glare's Gaussians on this panel. Their shares are among the unknowns.
    """

    transmission: Float[Any, "rows columns"]
    weight: Float[Any, "rows columns"]
    uncovered: Float[Any, "rows columns"]
    flat: Float[Any, "rows columns"]
    glare: GlareTail

    def predict(
        self, sheet: DataSheet, deviations: Deviations, exposure: EdgeExposure
    ) -> Float[Array, "rows columns"]:
        """The transmission that the panel would record."""
        glare = dataclasses.replace(self.glare, share=sheet.glare_shares(deviations))
        leak = _USUAL_LEAK * jnp.exp(_LEAK_SPREAD * exposure.leak)
        arriving = (self.uncovered + (1 - self.uncovered) * leak) * self.flat
        image, flat = glare.apply(jnp.stack([arriving, self.flat]), self.flat)
        output = 1 + _EDGE_OUTPUT_SPREAD * exposure.output
        return output * image / jnp.maximum(flat, 1e-12)


class Evidence(eqx.Module):
    """All that one round of the fit is held to. `log_flat` is the first cylinder's, and NaN where unlit."""

    sheet: DataSheet
    cylinders: list[CylinderViews]
    edge: EdgeImage | None
    log_flat: Float[Any, "rows columns"]


def _heel_residuals(flat: Array, measured_log_flat: Array, anode_side: str) -> Array:
    """The misfit of the flat field's profile along the heel. Its level is free in each line across that."""
    axis = 1 if anode_side[1] == "u" else 0
    lit = jnp.isfinite(measured_log_flat).astype(jnp.float32)
    misfit = jnp.log(flat) - jnp.nan_to_num(measured_log_flat)
    misfit -= (lit * misfit).sum(axis, keepdims=True) / jnp.maximum(lit.sum(axis, keepdims=True), 1)
    cells = (1, _FLAT_CELLS) if axis == 1 else (_FLAT_CELLS, 1)
    return shrink(lit * misfit, cells).ravel() / _SMOOTH_GAIN


def residuals(unknowns: Unknowns, evidence: Evidence) -> Float[Array, " n"]:
    """Predicted minus measured, for all the evidence, each in its own standard deviations."""
    sheet = evidence.sheet
    parts = []
    for number, (views, placement) in enumerate(zip(evidence.cylinders, unknowns.placements, strict=True)):
        predicted, flat = views.predict(sheet, unknowns.scanner, placement)
        parts.append(views.weight * (predicted - views.line_integrals))
        if number == 0 and sheet.anode_side is not None:
            parts.append(_heel_residuals(flat, evidence.log_flat, sheet.anode_side))
    edge = evidence.edge
    if edge is not None:
        predicted = edge.predict(sheet, unknowns.scanner, unknowns.edge)
        parts.append(edge.weight * (predicted - edge.transmission))
    return jnp.concatenate([part.ravel() for part in parts])
