"""Where the shadows put the object, and the larger grid that holds all of it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import NODES
from jdcbct.geometry.grid import Grid, centred
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.inspection import Inspection
from jdcbct.projection.coverage import Coverage

_TRUNCATED = 0.15  # line integral at the panel's side
_SKETCH_CELLS, _SKETCH_VIEWS, _SKETCH_STEPS = 72, 90, 250
_FARTHEST = 2.6  # in radii of the field of view, as is the margin
_MARGIN = 0.15
_CLEAR_OF_SOURCE = 0.7  # of its distance
_PRICE = 0.001
_FAINTEST = 0.03  # of the object's density


class Extent(NamedTuple):
    """A cylinder that holds all the matter in the beam."""

    radius: float
    z: np.ndarray
    truncated: bool
    long: bool
    across: np.ndarray
    """The ends in y, then in x, of a box that holds it too."""


def _sketch(geometry: Geometry, lines: np.ndarray, seen_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """A coarse slice of all the matter, averaged over the rows, and its cells' positions.

    It is the least that explains the shadows, as near the axis as it can be without growing denser than the
    object: non-negative least squares with a rising price on distance, by accelerated projected gradients.
    """
    views = slice(None, None, -(-geometry.views // _SKETCH_VIEWS))
    lattice, lines = geometry[views].resampled(NODES), lines[views].mean(1)
    room = min(_FARTHEST * seen_mm, _CLEAR_OF_SOURCE * float(np.min(geometry.source_to_axis)))
    position, cell_mm = centred(_SKETCH_CELLS, 2 * room / _SKETCH_CELLS), 2 * room / _SKETCH_CELLS
    y, x = (a.ravel() for a in np.meshgrid(position, position, indexing="ij"))
    source, across, normal = (np.asarray(a)[..., None] for a in lattice.frame())
    depth, side = ((x - source[0]) * a[0] + (y - source[1]) * a[1] for a in (normal, across))
    scale = lattice.source_to_detector[:, None] / depth
    width = np.maximum(cell_mm * scale, lattice.pixel_size[1])[:, None]
    apart = np.abs((side * scale)[:, None] - lattice.pixel_offsets(1)[..., None])
    paths_mm = np.maximum(1 - apart / width, 0) * cell_mm**2 * scale[:, None] / width
    rays = sparse.csr_array(paths_mm.reshape(lines.size, -1))
    radius, lines = np.hypot(x, y), np.maximum(lines.ravel(), 0)
    hold = rays.T @ (rays @ np.ones(len(x))) + 1e-9
    price = _PRICE * lines.max() * rays.sum(0) * np.maximum(radius / seen_mm - 1, 0)
    image = ahead = np.zeros(len(x))
    for step in range(_SKETCH_STEPS):
        inside = image[radius < 0.7 * seen_mm]
        densest = np.where(radius > 0.9 * seen_mm, np.median(inside[inside >= inside.max() / 3]), np.inf)
        moved = np.clip(ahead - (rays.T @ (rays @ ahead - lines) + price) / hold, 0, densest)
        image, ahead = moved, moved + step / (step + 3) * (moved - image)
    return image.reshape(len(position), -1), position


def _bounds(sketch: np.ndarray, position: np.ndarray, seen_mm: float) -> tuple[float, np.ndarray]:
    """The radius, and the ends in y and x, of the matter that hangs together with the field of view."""
    radius, sketch = np.hypot(position[:, None], position), ndimage.gaussian_filter(sketch, 1.0)
    matter = (sketch > _FAINTEST * np.percentile(sketch[radius < seen_mm], 95)) | (radius < seen_mm)
    labels = ndimage.label(ndimage.binary_dilation(matter), np.ones((3, 3)))[0]
    matter &= labels == labels[len(labels) // 2, len(labels) // 2]
    margin, outward = _MARGIN * seen_mm, np.array([-1, 1])
    ends = np.array([position[matter.any(axis)][[0, -1]] for axis in (1, 0)])
    ends = np.where(outward * ends > seen_mm, ends + outward * margin, outward * seen_mm)
    return max(float(radius[matter].max()), seen_mm) + margin, ends


def farthest_matter_mm(seen: Coverage) -> float:
    """How far along x or y matter is looked for."""
    return min(_FARTHEST * seen.radius, _CLEAR_OF_SOURCE * seen.source_to_axis) + _MARGIN * seen.radius


def shadow_radius(geometry: Geometry, seen: Coverage, inspection: Inspection) -> tuple[float, bool]:
    """How far from the axis the shadows on the panel reach, in mm, and whether they go on past its side."""
    lattice, shadow = geometry.resampled(NODES), inspection.lines > inspection.line_floor
    if not shadow.any():
        raise InputError("the projections show no object; check that they are not the flat fields")
    sdd = np.asarray(geometry.source_to_detector)[:, None]
    to_axis = np.arctan(geometry.source_offset[:, 1] / geometry.source_to_axis)[:, None]
    gamma = np.abs(np.arctan(np.asarray(lattice.pixel_offsets(1)) / sdd) + to_axis)
    # One node more on each side, for edges too thin to darken theirs.
    reach = gamma[shadow.any(1)].max() + 1.5 * lattice.pixel_size[1] / sdd.mean()
    # A half fan always cuts its short side.
    outer = np.abs(seen.orbit.fan) > 0.8 * np.abs(seen.orbit.fan).max()
    side = float(np.percentile(inspection.side_lines[..., outer].max((1, 2)), 95))
    truncated, widest = side > max(_TRUNCATED, 2 * inspection.line_floor), np.abs(seen.orbit.fan).max()
    return seen.source_to_axis * math.sin(widest if truncated else min(reach, widest)), truncated


def find_extent(geometry: Geometry, seen: Coverage, inspection: Inspection) -> Extent:
    radius, truncated = shadow_radius(geometry, seen, inspection)
    across = np.array([[-radius, radius]] * 2)
    if truncated:
        radius, across = _bounds(*_sketch(geometry, inspection.lines, radius), radius)

    lattice, shadow = geometry.resampled(NODES), inspection.lines > inspection.line_floor
    sdd, v = np.asarray(geometry.source_to_detector)[:, None], np.asarray(lattice.pixel_offsets(0))
    slopes, node, outward = (v / sdd)[shadow.any(2)], lattice.pixel_size[0] / sdd.mean(), np.array([-1, 1])
    slopes = np.array([slopes.min(), slopes.max()]) + 1.5 * node * outward
    cut = outward * (slopes - seen.slopes) > 0.6 * node
    # A shadow that ends on the panel has been seen from the near side too.
    near = seen.source_to_axis * (1 if seen.orbit.closed else 1.1)
    ends = np.stack([slopes * near, slopes * (seen.source_to_axis - radius)])
    z = np.where(cut, [-np.inf, np.inf], seen.source_z + np.array([ends[:, 0].min(), ends[:, 1].max()]))
    return Extent(float(radius), z, bool(truncated), bool(cut.any()), across)


def working_domain(grid: Grid, seen: Coverage, extent: Extent) -> Grid:
    """The grid, grown on its own lattice until it holds everything that attenuates."""

    def rounded_up(distance: Any) -> Any:
        return seen.radius * np.maximum(np.ceil(8 * np.abs(distance) / seen.radius - 0.02) / 8, 1)

    reach = rounded_up(extent.radius)
    beam = np.concatenate([seen.heights(seen.source_to_axis + side * reach) for side in (-1, 1)])
    field = seen.heights(seen.source_to_axis)
    spans = [
        (np.clip(extent.z, beam.min(), beam.max()), (beam.min(), beam.max()) if extent.long else field),
        *[(ends, np.sign(ends) * rounded_up(ends)) for ends in extent.across],
    ]
    shape, centre = [], []
    for (needed, generous), count, size, middle in zip(
        spans, grid.shape, grid.voxel_size, grid.center, strict=True
    ):
        low, high = middle - count * size / 2, middle + count * size / 2
        added = np.zeros(2, int)
        if needed[0] < low - size or needed[1] > high + size:
            added = np.maximum(
                np.ceil(np.array([low - generous[0], generous[1] - high]) / size - 0.01), 0
            ).astype(int)
        shape.append(count + added.sum())
        centre.append(middle + (added[1] - added[0]) * size / 2)
    return Grid(shape, grid.voxel_size, centre)
