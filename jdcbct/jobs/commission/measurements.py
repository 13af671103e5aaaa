"""From the scans of a cylinder or an edge to the few coarse views that are fitted, and their weights."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import shrink
from jdcbct._util.precision import as_float32
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel, Scan
from jdcbct.jobs.commission.cylinder import Cylinder, cylinder_scatter, find_cylinder
from jdcbct.jobs.commission.evidence import PLACEMENTS, CylinderViews, EdgeImage
from jdcbct.jobs.commission.unknowns import DataSheet
from jdcbct.physics.curve import material_curve
from jdcbct.physics.materials import Material
from jdcbct.physics.tabulate import behind_grid, build_model, glare_tail, ideal_flat, relative_solid_angle
from jdcbct.preprocess.inspection import noise_of, saturation_level, usable_pixels, valid_pixels
from jdcbct.scatter.body import OVERHANG_MM

_CYLINDER_CELLS = (64, 128)
_FAN_COLUMNS = 320
_RAYS = 2**15  # for each cylinder
_VIEWS = (4, 60)
_SCATTER_VIEWS, _EFFORT = 4, 0.5
_FADING_MM = 100.0  # over which matter past the beam comes to add no more scatter
# The model's own errors go together over large patches, so an image counts as this many measurements.
_PATCHES = 60
_LINE_ERROR = 0.002
_SCATTER_ERROR = 0.015
_RIM_ERROR = 0.05  # of the step from one pixel to the next
_GLARE_ERROR = 0.02
_OUTPUT_ERRORS = 0.005, 0.1  # of the tube, with a monitor and without


def _coarse(scan: Scan, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In coarse cells: the transmission, NaN where there is none; its variance; and the flat field."""
    usable, saturation = usable_pixels(scan), saturation_level(scan)
    valid = valid_pixels(scan.data, usable, saturation)
    share, counts, flat = (
        shrink(np.where(valid, a, 0).astype("f4"), shape) for a in (1, scan.data, scan.flat)
    )
    flat = np.where(share > 0.5, flat, np.nan)
    passed = counts / flat / (1 if scan.tube_output is None else scan.tube_output[:, None, None])
    variance = noise_of(scan, np.nan_to_num(scan.flat), usable, saturation)[0] * passed / flat
    lit = shrink(np.float32(np.outer(usable.any(1), usable.any(0))), shape)
    mean_flat = shrink(np.where(usable, scan.flat, 0), shape) / np.maximum(
        shrink(np.float32(usable), shape), 1e-9
    )
    return passed, variance * np.prod(shape) / usable.size, as_float32(mean_flat * lit)


def _cells(shape: tuple[int, ...], most: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n // -(-n // limit) for n, limit in zip(shape, most, strict=True))


class Measured(NamedTuple):
    """A cylinder's scan in coarse cells and a few views."""

    scan: Scan
    """Its data are transmissions."""
    variance: Float[np.ndarray, "views rows columns"]
    cylinder: Cylinder
    content: Material
    unseen: Float[np.ndarray, " 2"]
    """Heights past which the cylinder may end without the shadows showing it."""


def measure_cylinder(scan: Scan, content: Material, diameter_mm: float, height_mm: float | None) -> Measured:
    few_rows = scan.geometry.shape[0] * _FAN_COLUMNS <= np.prod(_CYLINDER_CELLS)
    shape = _cells(
        scan.geometry.shape, (_CYLINDER_CELLS[0], _FAN_COLUMNS if few_rows else _CYLINDER_CELLS[1])
    )
    scan = scan.select_views(slice(None, None, -(-scan.geometry.views // (2 * _VIEWS[1]))))
    (passed, variance, flat), geometry = _coarse(scan, shape), scan.geometry.resampled(shape)
    cylinder, seen = find_cylinder(passed, geometry, diameter_mm, height_mm, OVERHANG_MM)[:2]
    count = min(int(np.clip(_RAYS // np.prod(shape), *_VIEWS)), geometry.views)
    views = ((np.arange(count) + 0.5) * geometry.views / count).astype(int)
    output = None if scan.tube_output is None else np.ones(count)
    bare = dataclasses.replace(scan.beam, bowtie_mm=None)
    few = Scan(
        passed[views],
        flat,
        geometry[views],
        bare,
        Panel(),
        output,
        scan.field_mm,
        coherent_scatter=scan.coherent_scatter,
    )
    margin = min(OVERHANG_MM, diameter_mm) * np.array([1, -1])
    unseen = np.where(seen | (height_mm is not None), [-np.inf, np.inf], cylinder.ends_mm + margin)
    return Measured(few, variance[views], cylinder, content, unseen)


def _ends_mm(measured: Measured, length: Any) -> Float[np.ndarray, " 2"]:
    """The ends. Those that are not seen move with the unknown `length`, in which scatter is near linear."""
    usual_mm = min(OVERHANG_MM, measured.cylinder.diameter_mm)
    share = np.clip(-np.expm1(-usual_mm / _FADING_MM) * (1 + 0.6 * length), 0, 0.95)
    moved = measured.unseen + np.array([1, -1]) * _FADING_MM * np.log1p(-share)
    return np.where(np.isfinite(measured.unseen), moved, measured.cylinder.ends_mm)


def cylinder_views(
    measured: Measured,
    sheet: DataSheet,
    z: dict[str, Any],
    fitted: tuple[Beam, Panel],
    length: Any,
    earlier: CylinderViews | None,
    key: PRNGKeyArray,
) -> CylinderViews:
    """With the scatter of the beam and panel as `fitted` so far."""
    (beam, panel), scan, cylinder = fitted, measured.scan, measured.cylinder
    geometry, lit = scan.geometry, np.float32(scan.flat > 0)

    def simulated(grid: Any, length: Any) -> tuple[Any, np.ndarray]:
        flat, curve = ideal_flat(behind_grid(beam, grid), geometry), material_curve([measured.content])
        model = build_model(beam, geometry, flat, curve, Panel(grid), scan.field_mm, scan.coherent_scatter)
        body = cylinder._replace(ends_mm=_ends_mm(measured, length))
        scatter = cylinder_scatter(
            geometry, model, body, measured.content.red, _SCATTER_VIEWS, key, effort=_EFFORT
        )
        return model, scatter / flat

    model, scatter = simulated(panel.grid, length)
    slopes = np.zeros((2, 1, *geometry.shape)) if earlier is None else earlier.scatter_slopes
    if earlier is None:
        thicker = sheet.fitted(z | {"strip": z["strip"] + 1}, beam, panel)[1].grid
        changes = (
            (panel.grid is not None, thicker, length, 1),
            (np.isfinite(measured.unseen).any(), panel.grid, length - 1, -1),
        )
        for slope, (matters, grid, other, step) in zip(slopes, changes, strict=True):
            if matters and geometry.shape[0] > 1:
                slope += np.log((simulated(grid, other)[1].sum(0) + 1e-12) / (scatter.sum(0) + 1e-12)) / step
    known = np.isfinite(scan.data)
    passed = np.where(known, scan.data, 1)
    lines = -np.log(passed)
    views = CylinderViews(
        geometry=geometry,
        lines=as_float32(lines),
        weight=as_float32(known),
        output_error=as_float32(_OUTPUT_ERRORS[scan.tube_output is None]),
        red=as_float32(measured.content.red),
        diameter_mm=as_float32(cylinder.diameter_mm),
        place_mm=as_float32([*cylinder.centre_mm, *cylinder.ends_mm]),
        unfiltered=as_float32(relative_solid_angle(geometry) * lit),
        model=model,
        glare=glare_tail(np.outer(sheet.glare_sigma_mm, [0, 1]), geometry, scan.field_mm),
        scatter=as_float32(scatter),
        scatter_slopes=as_float32(slopes),
        scatter_at=z | {"length": as_float32(length)},
    )
    # From the chords as first placed, not from the data, so that the weights do not follow the noise.
    chords = np.asarray(views.chords_mm(jnp.zeros(PLACEMENTS, jnp.float32)))
    if chords[known].max(initial=0) < cylinder.diameter_mm / 2:
        raise InputError("too few rays cross the cylinder; centre it, and check the flat field")
    rough = chords * np.percentile(lines[known], 99) / chords.max()
    step = ndimage.morphological_gradient(rough, (1, 3, 3), mode="nearest") / 2
    step = np.maximum(step, ndimage.maximum_filter(step, (1, 1, 3)) * (chords < 0.2 * cylinder.diameter_mm))
    error = (
        _LINE_ERROR + _SCATTER_ERROR * np.minimum(scatter / passed, 1) + _RIM_ERROR * step * (1 + 4 * step)
    )
    far = (geometry.source_to_axis + cylinder.diameter_mm / 2) / geometry.source_to_detector
    height = geometry.source_offset[:, :1] + geometry.pixel_offsets(0) * far[:, None]
    known &= ((height >= measured.unseen[0]) & (height <= measured.unseen[1]))[..., None]
    variance = error**2 * known.sum() / _PATCHES + np.nan_to_num(measured.variance) / passed**2
    return dataclasses.replace(views, weight=np.float32(known / np.sqrt(variance)))


def edge_image(scan: Scan, sheet: DataSheet) -> EdgeImage:
    """The cover may have any shape. Pixels on its border keep their own reading, and are not fitted."""
    shape = _cells(scan.geometry.shape, (_CYLINDER_CELLS[1],) * 2)
    # Zero and less are sound readings here.
    positive = dataclasses.replace(scan, data=scan.data + scan.flat, tube_output=None)
    passed, _, flat = _coarse(positive, shape)
    known, passed = np.isfinite(passed[-1]), np.nan_to_num(passed[-1] - 1)
    level = np.percentile(passed[known], 95) if known.any() else 0.0
    passed = ndimage.median_filter(passed, 3) * ~known + passed * known
    dark, bright = passed < 0.2 * level, passed > 0.8 * level
    if not (0.5 < level < 2 and 0.1 < dark[known].mean() < 0.9 and (dark | bright)[known].mean() > 0.9):
        raise InputError(
            "the edge image must show the open beam, at the flat field's exposure, with a sheet of lead on "
            "about half of the panel and nothing else"
        )
    passed = passed / np.median(passed[bright])
    inner = [ndimage.binary_erosion(side, border_value=1) for side in (dark, bright)]
    known &= inner[0] | inner[1]
    glare = ndimage.gaussian_filter(np.abs(passed - bright), 1.0)
    noise = [np.median(np.abs(np.diff(passed)[side[:, 1:]])) for side in inner]
    error = _GLARE_ERROR * glare + np.where(bright, 3e-4, 2e-5)
    variance = error**2 * known.sum() / _PATCHES + np.where(bright, noise[1], noise[0]) ** 2
    uncovered = np.where(inner[0] | inner[1], bright, np.clip(passed, 0, 1))
    tail = glare_tail(np.outer(sheet.glare_sigma_mm, [0, 1]), scan.geometry.resampled(shape), scan.field_mm)
    weight = as_float32(known / np.sqrt(variance))
    return EdgeImage(as_float32(passed), weight, as_float32(uncovered), flat / flat.max(), tail)
