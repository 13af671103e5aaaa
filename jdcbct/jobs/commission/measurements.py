"""From the scan of a cylinder to the few coarse views that are fitted, with their scatter and weights."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.precision import as_float32
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel, Scan
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.cells import INDEPENDENT_PATCHES, cells_for, coarsen
from jdcbct.jobs.commission.cylinder import OUTWARD, Cylinder, cylinder_scatter, find_cylinder
from jdcbct.jobs.commission.evidence import CylinderViews, ScatterSlopes, SimulatedScatter
from jdcbct.jobs.commission.unknowns import DataSheet, Deviations, Placement
from jdcbct.physics.curve import material_curve
from jdcbct.physics.materials import Material
from jdcbct.physics.model import Model
from jdcbct.physics.tabulate import behind_grid, build_model, ideal_flat, relative_solid_angle
from jdcbct.scatter.body import OVERHANG_MM

_MOST_CELLS = (64, 128)
_MOST_FAN_COLUMNS = 320  # a panel of few rows can afford more columns
_MOST_RAYS = 2**15  # for each cylinder
_FEWEST_VIEWS = 4
_MOST_VIEWS = 60

_FADING_MM = 100.0  # over which matter past the beam comes to add no more scatter
_LENGTH_SPREAD = 0.6  # the relative standard deviation of the prior on the scatter that such matter adds

# The errors of the model, which set the weights.
_LINE_ERROR = 0.002
_SCATTER_ERROR = 0.015  # of the scatter
_RIM_ERROR = 0.05  # of the step from one cell to the next
_RIM_CHORD = 0.2  # a chord under this share of the diameter may lie a cell to either side
MONITORED_OUTPUT_ERROR = 0.005
UNMONITORED_OUTPUT_ERROR = 0.1


class MeasuredCylinder(NamedTuple):
    """The part of a cylinder's scan that is fitted.

    Attributes:
        geometry: Source and panel at the chosen views, with one pixel for each cell.
        transmission: The counts over the flat field; NaN where there is no reading.
        variance: That of the transmission's noise.
        fitted: The rays that count. The others are predicted too.
        flat: The flat field; zero where it is not lit.
        output_error: The standard deviation of the tube's output in each view.
        field_mm: The collimated field, as in `Scan`.
        coherent_scatter: As in `Scan`.
        cylinder: Where it stands.
        material: What it is made of.
        surely_reaches_mm: For an end that may lie anywhere past the beam, the z that it is seen to reach. For
            an end that is known, an infinity.
    """

    geometry: Geometry
    transmission: Float[np.ndarray, "views rows columns"]
    variance: Float[np.ndarray, "views rows columns"]
    fitted: Bool[np.ndarray, "views rows columns"]
    flat: Float[np.ndarray, "rows columns"]
    output_error: float
    field_mm: Any
    coherent_scatter: str
    cylinder: Cylinder
    material: Material
    surely_reaches_mm: Float[np.ndarray, " 2"]


def _usual_overhang_mm(diameter_mm: float) -> float:
    return min(OVERHANG_MM, diameter_mm)


def _cylinder_cells(shape: tuple[int, ...]) -> tuple[int, ...]:
    is_fan = shape[0] * _MOST_FAN_COLUMNS <= math.prod(_MOST_CELLS)
    return cells_for(shape, (_MOST_CELLS[0], _MOST_FAN_COLUMNS) if is_fan else _MOST_CELLS)


def _fitted_views(geometry: Geometry) -> np.ndarray:
    """As many evenly spread views as the number of rays allows."""
    affordable = _MOST_RAYS // math.prod(geometry.shape)
    count = min(int(np.clip(affordable, _FEWEST_VIEWS, _MOST_VIEWS)), geometry.views)
    return ((np.arange(count) + 0.5) * geometry.views / count).astype(int)


def measure_cylinder(
    scan: Scan, material: Material, diameter_mm: float, height_mm: float | None
) -> MeasuredCylinder:
    """The whole panel in coarse cells, at a few views."""
    stride = math.ceil(scan.geometry.views / (2 * _MOST_VIEWS))
    scan = scan.select_views(slice(None, None, stride))
    cells = _cylinder_cells(scan.geometry.shape)
    coarse = coarsen(scan, cells)
    geometry = scan.geometry.resampled(cells)
    overhang_mm = _usual_overhang_mm(diameter_mm)
    shadow = find_cylinder(coarse.transmission, geometry, diameter_mm, height_mm, overhang_mm)
    knows_ends = shadow.shows_ends | (height_mm is not None)
    reach_mm = np.where(knows_ends, OUTWARD * np.inf, shadow.cylinder.ends_mm - OUTWARD * overhang_mm)

    views = _fitted_views(geometry)
    geometry = geometry[views]
    transmission = coarse.transmission[views]
    # A ray that leaves the far side of the cylinder past that reach may have met its end.
    scale_at_far_side = (geometry.source_to_axis + diameter_mm / 2) / geometry.source_to_detector
    exit_z_mm = geometry.source_offset[:, :1] + geometry.pixel_offsets(0) * scale_at_far_side[:, None]
    within_reach = (exit_z_mm >= reach_mm[0]) & (exit_z_mm <= reach_mm[1])
    return MeasuredCylinder(
        geometry=geometry,
        transmission=transmission,
        variance=coarse.variance[views],
        fitted=np.isfinite(transmission) & within_reach[..., None],
        flat=coarse.flat,
        output_error=UNMONITORED_OUTPUT_ERROR if scan.tube_output is None else MONITORED_OUTPUT_ERROR,
        field_mm=scan.field_mm,
        coherent_scatter=scan.coherent_scatter,
        cylinder=shadow.cylinder,
        material=material,
        surely_reaches_mm=reach_mm,
    )


def _cylinder_of_length(measured: MeasuredCylinder, length: Any) -> Cylinder:
    """The cylinder with its unknown ends moved, so that the scatter is nearly linear in `length`."""
    cylinder = measured.cylinder
    usual_share = -np.expm1(-_usual_overhang_mm(cylinder.diameter_mm) / _FADING_MM)
    share_of_endless = np.clip(usual_share * (1 + _LENGTH_SPREAD * length), 0, 0.95)
    overhang_mm = -_FADING_MM * np.log1p(-share_of_endless)
    moved_mm = measured.surely_reaches_mm + OUTWARD * overhang_mm
    return cylinder._replace(ends_mm=np.where(np.isfinite(moved_mm), moved_mm, cylinder.ends_mm))


def _simulate(
    measured: MeasuredCylinder, beam: Beam, panel: Panel, length: Any, key: PRNGKeyArray
) -> tuple[Model, Float[np.ndarray, "views rows columns"]]:
    """The model of the cylinder behind this panel's grid, and its scatter over the open signal."""
    geometry = measured.geometry
    flat = ideal_flat(behind_grid(beam, panel.grid), geometry)
    model = build_model(
        beam,
        geometry,
        flat,
        curve=material_curve([measured.material]),
        panel=Panel(panel.grid),
        field_mm=measured.field_mm,
        coherent_scatter=measured.coherent_scatter,
    )
    cylinder = _cylinder_of_length(measured, length)
    return model, cylinder_scatter(geometry, model, cylinder, measured.material.red, key) / flat


def _scatter_slopes(
    measured: MeasuredCylinder,
    sheet: DataSheet,
    deviations: Deviations,
    beam: Beam,
    length: Any,
    scatter: Float[np.ndarray, "views rows columns"],
    key: PRNGKeyArray,
) -> ScatterSlopes:
    """The slopes of `scatter`, from one more simulation with the same photons for each unknown."""

    def log_change(deviations: Deviations, length: Any) -> np.ndarray:
        _, changed = _simulate(measured, beam, sheet.panel_at(deviations), length, key)
        return np.log((changed.sum(0) + 1e-12) / (scatter.sum(0) + 1e-12))

    strip_slope = np.zeros(measured.geometry.shape)
    length_slope = np.zeros(measured.geometry.shape)
    has_rows = measured.geometry.shape[0] > 1
    if has_rows and "strip" in sheet.free:
        strip_slope = log_change(deviations | {"strip": deviations["strip"] + 1}, length)
    if has_rows and np.isfinite(measured.surely_reaches_mm).any():
        length_slope = -log_change(deviations, length - 1)
    return ScatterSlopes(as_float32(strip_slope), as_float32(length_slope))


def _weights(
    measured: MeasuredCylinder, chords_mm: np.ndarray, scatter: np.ndarray
) -> Float[np.ndarray, "views rows columns"]:
    """One over the standard deviation of each line integral, from the model's errors and the noise."""
    diameter_mm = measured.cylinder.diameter_mm
    known = np.isfinite(measured.transmission)
    transmission = np.where(known, measured.transmission, 1)
    if chords_mm[known].max(initial=0) < diameter_mm / 2:
        raise InputError("too few rays cross the cylinder; centre it, and check the flat field")
    # The steps come from the chords, not from the data, so that the weights do not follow the noise.
    deepest = np.percentile(-np.log(transmission[known]), 99)
    rough_line_integrals = chords_mm * deepest / chords_mm.max()
    step = ndimage.morphological_gradient(rough_line_integrals, (1, 3, 3), mode="nearest") / 2
    on_rim = chords_mm < _RIM_CHORD * diameter_mm
    step = np.where(on_rim, ndimage.maximum_filter(step, (1, 1, 3)), step)
    scatter_share = np.minimum(scatter / transmission, 1)
    model_error = _LINE_ERROR + _SCATTER_ERROR * scatter_share + _RIM_ERROR * step * (1 + 4 * step)
    noise_variance = np.nan_to_num(measured.variance) / transmission**2
    variance = model_error**2 * measured.fitted.sum() / INDEPENDENT_PATCHES + noise_variance
    return as_float32(measured.fitted / np.sqrt(variance))


def cylinder_views(
    measured: MeasuredCylinder,
    sheet: DataSheet,
    deviations: Deviations,
    placement: Placement,
    beam: Beam,
    known_slopes: ScatterSlopes | None,
    key: PRNGKeyArray,
) -> CylinderViews:
    """One cylinder for one round of the fit, with its scatter simulated anew.

    Args:
        measured: The cylinder's scan.
        sheet: The stated scanner.
        deviations: The scanner's unknowns so far.
        placement: The cylinder's unknowns so far.
        beam: The beam that `deviations` stand for, with its bowtie at this cylinder's columns.
        known_slopes: The scatter's slopes, if an earlier round has found them. They hardly change.
        key: Seeds the scatter.
    """
    geometry = measured.geometry
    cylinder = measured.cylinder
    model, scatter = _simulate(measured, beam, sheet.panel_at(deviations), placement.length, key)
    slopes = known_slopes
    if slopes is None:
        slopes = _scatter_slopes(measured, sheet, deviations, beam, placement.length, scatter, key)
    views = CylinderViews(
        geometry=geometry,
        line_integrals=as_float32(np.nan_to_num(-np.log(measured.transmission))),
        weight=as_float32(measured.fitted),
        output_error=as_float32(measured.output_error),
        red=as_float32(measured.material.red),
        diameter_mm=as_float32(cylinder.diameter_mm),
        centre_mm=as_float32(cylinder.centre_mm),
        ends_mm=as_float32(cylinder.ends_mm),
        unfiltered=as_float32(np.where(measured.flat > 0, relative_solid_angle(geometry), 0)),
        model=model,
        glare=sheet.glare_on(geometry, measured.field_mm),
        scatter=SimulatedScatter(as_float32(scatter), slopes, deviations, as_float32(placement.length)),
    )
    chords_mm = np.asarray(views.chords_mm(sheet, Placement()))
    return dataclasses.replace(views, weight=_weights(measured, chords_mm, scatter))
