"""Where the shadows put the object, and the larger grid that holds all of it."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, sparse

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import NODES
from jdcbct.data.tolerances import TruncationTolerances
from jdcbct.geometry.grid import Grid, centred
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.inspection import Inspection
from jdcbct.projection.coverage import Coverage
from jdcbct.projection.orbit import onto_columns

_OUTWARD = np.array([-1, 1])  # from the lower and from the upper end of a range
_SHADOW_MARGIN_NODES = 1.5  # from a node's centre to its edge, and one more for an edge too thin to show
_SIDE_PERCENTILE = 95  # over the views, so that a few odd frames do not count
_SHORT_SCAN_DISTANCE = 1.1  # times the axis's: an end that is seen from one side only may lie this far away

# The coarse slice in which matter outside the field of view is looked for.
_SLICE_CELLS = 72
_SLICE_VIEWS = 90
_SLICE_ITERATIONS = 250
_DISTANCE_PENALTY = 0.001
_CLEAR_OF_SOURCE = 0.7  # of its distance from the axis
_WIDEST_BORE_MM = 800.0  # a patient and a couch must clear the gantry
_DENSE_PERCENTILE = 95
# These are in radii of the field of view.
_FARTHEST_MATTER = 2.6
_ROOM_IN_LARGE_VIEW = 1.5
_MATTER_MARGIN = 0.15
_CORE_RADIUS = 0.7  # the object's density is read inside this
_RIM_RADIUS = 0.9  # and the slice is held below that density outside this

# The domain grows in steps, so that similar scans share their compiled code.
_STEPS_PER_RADIUS = 8
_STEP_SLACK = 0.02
_VOXEL_SLACK = 0.01
# In z, y and x. The outline has a margin, but a long body's end slices would make up for all that is missed.
_MAY_MISS_VOXELS = (0.3, 1.0, 1.0)


class Extent(NamedTuple):
    """A cylinder about the rotation axis that holds all the matter in the beam. Lengths are in mm.

    Attributes:
        radius: The cylinder's radius.
        z: Its lower and upper end; infinite where the object goes on past the beam.
        truncated: Whether the shadow goes on past a side of the panel.
        long: Whether it goes on past the top or the bottom.
        across: The ends in y, and then in x, of a box that holds the matter too.
    """

    radius: float
    z: np.ndarray
    truncated: bool
    long: bool
    across: np.ndarray


def find_extent(geometry: Geometry, coverage: Coverage, inspection: Inspection) -> Extent:
    """Where the shadows put the object."""
    radius_mm, truncated = shadow_radius(geometry, coverage, inspection)
    across_mm = np.array([[-radius_mm, radius_mm], [-radius_mm, radius_mm]])
    if truncated:
        coarse_slice, position_mm = _coarse_slice(geometry, inspection.lines, radius_mm)
        radius_mm, across_mm = _bounds_of_matter(coarse_slice, position_mm, radius_mm)
    z_mm = _ends_along_axis(geometry, coverage, inspection, radius_mm)
    long = bool(np.isinf(z_mm).any())
    return Extent(radius=float(radius_mm), z=z_mm, truncated=truncated, long=long, across=across_mm)


def shadow_radius(geometry: Geometry, coverage: Coverage, inspection: Inspection) -> tuple[float, bool]:
    """How far from the axis the shadows on the panel reach, in mm, and whether they go on past its side."""
    shadow = _shadow(inspection)
    sides_rad = np.abs(coverage.orbit.fan)
    widest_rad = sides_rad.max()
    # A half fan always cuts its short side.
    is_long_side = sides_rad > TruncationTolerances.min_side_reach * widest_rad
    darkest_side_by_view = inspection.side_lines[..., is_long_side].max((1, 2))
    side_line_integral = float(np.percentile(darkest_side_by_view, _SIDE_PERCENTILE))
    noise_limit = TruncationTolerances.side_over_shadow_limit * inspection.line_floor
    if side_line_integral > max(TruncationTolerances.side_line_integral, noise_limit):
        return coverage.source_to_axis * math.sin(widest_rad), True

    nodes = geometry.resampled(NODES)
    distance_mm = np.asarray(geometry.source_to_detector)[:, None]
    source_rad = np.arctan(geometry.source_offset[:, 1] / geometry.source_to_axis)[:, None]
    from_axis_rad = np.abs(np.arctan(np.asarray(nodes.pixel_offsets(1)) / distance_mm) + source_rad)
    margin_rad = _SHADOW_MARGIN_NODES * nodes.pixel_size[1] / distance_mm.mean()
    reach_rad = from_axis_rad[shadow.any(1)].max() + margin_rad
    return coverage.source_to_axis * math.sin(min(reach_rad, widest_rad)), False


def farthest_matter_mm(coverage: Coverage) -> float:
    """How far along x or y matter is looked for."""
    return _searched_mm(coverage.radius, coverage.source_to_axis) + _MATTER_MARGIN * coverage.radius


def roomy_box_mm(coverage: Coverage, extent: Extent) -> Float[np.ndarray, "3 2"]:
    """The low and high faces, in z, y and x, of a box that holds all that attenuates. No grid affects it."""
    along_mm = _beam_ends_mm(coverage, extent) if extent.long else coverage.heights(coverage.source_to_axis)
    return np.array([along_mm, *(np.sign(extent.across) * _rounded_up(extent.across, coverage))])


def _rounded_up(distance_mm: Any, coverage: Coverage) -> Any:
    steps = np.ceil(_STEPS_PER_RADIUS * np.abs(distance_mm) / coverage.radius - _STEP_SLACK)
    return coverage.radius * np.maximum(steps / _STEPS_PER_RADIUS, 1)


def _beam_ends_mm(coverage: Coverage, extent: Extent) -> Float[np.ndarray, " 2"]:
    """The lowest and the highest z at which the beam may meet matter."""
    reach_mm = _rounded_up(extent.radius, coverage)
    heights_mm = coverage.heights(coverage.source_to_axis + _OUTWARD * reach_mm)
    return np.array([heights_mm.min(), heights_mm.max()])


def working_domain(grid: Grid, coverage: Coverage, extent: Extent) -> Grid:
    """The grid, grown on its own lattice until it holds everything that attenuates."""
    # Along each axis: the ends that the grid must hold, and those to which it grows if it does not.
    needed_mm = [np.clip(extent.z, *_beam_ends_mm(coverage, extent)), *extent.across]
    grown_mm = roomy_box_mm(coverage, extent)

    shape = []
    centre_mm = []
    for axis in range(3):
        below, above = _added_voxels(grid, axis, needed_mm[axis], grown_mm[axis])
        shape.append(grid.shape[axis] + below + above)
        centre_mm.append(grid.center[axis] + (above - below) * grid.voxel_size[axis] / 2)
    return Grid(shape, grid.voxel_size, centre_mm)


def _added_voxels(
    grid: Grid, axis: int, needed_mm: Float[np.ndarray, " 2"], grown_mm: Float[np.ndarray, " 2"]
) -> tuple[int, int]:
    """The voxels to add below and above along one axis. None are if the grid misses by very little."""
    voxel_mm = grid.voxel_size[axis]
    half_mm = grid.shape[axis] * voxel_mm / 2
    low_mm = grid.center[axis] - half_mm
    high_mm = grid.center[axis] + half_mm
    may_miss_mm = _MAY_MISS_VOXELS[axis] * voxel_mm
    if needed_mm[0] >= low_mm - may_miss_mm and needed_mm[1] <= high_mm + may_miss_mm:
        return 0, 0
    missing_mm = np.array([low_mm - grown_mm[0], grown_mm[1] - high_mm])
    below, above = np.maximum(np.ceil(missing_mm / voxel_mm - _VOXEL_SLACK), 0)
    return int(below), int(above)


def _shadow(inspection: Inspection) -> Bool[np.ndarray, "views r c"]:
    """The nodes that lie behind the object. A scan without any is refused."""
    shadow = inspection.lines > inspection.line_floor
    if not shadow.any():
        raise InputError("the projections show no object; check that they are not the flat fields")
    return shadow


def _ends_along_axis(
    geometry: Geometry, coverage: Coverage, inspection: Inspection, radius_mm: float
) -> Float[np.ndarray, " 2"]:
    """The object's lower and upper end in mm; infinite where its shadow goes on past the beam."""
    nodes = geometry.resampled(NODES)
    distance_mm = np.asarray(geometry.source_to_detector)[:, None]
    row_slopes = np.asarray(nodes.pixel_offsets(0)) / distance_mm
    shadow_slopes = row_slopes[_shadow(inspection).any(2)]
    node_slope = nodes.pixel_size[0] / distance_mm.mean()
    end_slopes = np.array([shadow_slopes.min(), shadow_slopes.max()])
    end_slopes = end_slopes + _SHADOW_MARGIN_NODES * node_slope * _OUTWARD
    is_cut = _OUTWARD * (end_slopes - coverage.slopes) > TruncationTolerances.end_overshoot_nodes * node_slope

    # In a whole turn, each end has also been seen from its own side of the axis.
    farthest_mm = coverage.source_to_axis * (1 if coverage.orbit.closed else _SHORT_SCAN_DISTANCE)
    nearest_mm = coverage.source_to_axis - radius_mm
    lower_mm, upper_mm = np.outer(end_slopes, [farthest_mm, nearest_mm])
    ends_mm = coverage.source_z + np.array([lower_mm.min(), upper_mm.max()])
    return np.where(is_cut, [-np.inf, np.inf], ends_mm)


def _searched_mm(view_radius_mm: float, source_to_axis_mm: float) -> float:
    """Half the width of the coarse slice."""
    bore_mm = max(_WIDEST_BORE_MM / 2, _ROOM_IN_LARGE_VIEW * view_radius_mm)
    return min(_FARTHEST_MATTER * view_radius_mm, bore_mm, _CLEAR_OF_SOURCE * source_to_axis_mm)


def _coarse_slice(
    geometry: Geometry, lines: Float[np.ndarray, "views r c"], view_radius_mm: float
) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, " n"]]:
    """A coarse slice of all the matter, averaged over the rows, and the positions of its cells in mm.

    It is the least matter that explains the shadows, as near the axis as it can be without growing denser
    than the object. With A the projector, p the line integrals and c a penalty that rises with the distance
    past the field of view, it minimises ½ ‖Aμ − p‖² + c · μ over μ ≥ 0, by accelerated projected gradients.
    """
    views = slice(None, None, math.ceil(geometry.views / _SLICE_VIEWS))
    cell_mm = 2 * _searched_mm(view_radius_mm, float(np.min(geometry.source_to_axis))) / _SLICE_CELLS
    position_mm = centred(_SLICE_CELLS, cell_mm)
    y_mm, x_mm = (axis.ravel() for axis in np.meshgrid(position_mm, position_mm, indexing="ij"))
    projector = _fan_beam_matrix(geometry[views].resampled(NODES), x_mm, y_mm, cell_mm)
    measured = np.maximum(lines[views].mean(1).ravel(), 0)

    radius_mm = np.hypot(x_mm, y_mm)
    in_core = radius_mm < _CORE_RADIUS * view_radius_mm
    past_rim = radius_mm > _RIM_RADIUS * view_radius_mm
    distance_past_view = np.maximum(radius_mm / view_radius_mm - 1, 0)
    penalty = _DISTANCE_PENALTY * measured.max() * projector.sum(0) * distance_past_view
    curvature = projector.T @ (projector @ np.ones(len(x_mm))) + 1e-9

    image = np.zeros(len(x_mm))
    extrapolated = image
    for iteration in range(_SLICE_ITERATIONS):
        core = image[in_core]
        object_density = np.median(core[core >= core.max() / 3])  # of the cells that are not air
        densest = np.where(past_rim, object_density, np.inf)
        gradient = projector.T @ (projector @ extrapolated - measured) + penalty
        updated = np.clip(extrapolated - gradient / curvature, 0, densest)
        momentum = iteration / (iteration + 3)
        extrapolated = updated + momentum * (updated - image)
        image = updated
    return image.reshape(_SLICE_CELLS, _SLICE_CELLS), position_mm


def _fan_beam_matrix(
    nodes: Geometry, x_mm: Float[np.ndarray, " cells"], y_mm: Float[np.ndarray, " cells"], cell_mm: float
) -> sparse.csr_array:
    """The path in mm through each cell, [view × column, cell], with a triangular footprint on the panel."""
    on_panel_mm, magnification = map(np.asarray, onto_columns(nodes, x_mm, y_mm, cell_mm))
    footprint_mm = np.maximum(cell_mm * magnification, nodes.pixel_size[1])[:, None]
    from_ray_mm = np.abs(on_panel_mm[:, None] - nodes.pixel_offsets(1)[..., None])
    triangle = np.maximum(1 - from_ray_mm / footprint_mm, 0)
    paths_mm = triangle * cell_mm**2 * magnification[:, None] / footprint_mm
    return sparse.csr_array(paths_mm.reshape(-1, len(x_mm)))


def _bounds_of_matter(
    coarse_slice: Float[np.ndarray, "n n"], position_mm: Float[np.ndarray, " n"], view_radius_mm: float
) -> tuple[float, Float[np.ndarray, "2 2"]]:
    """The radius, and the ends in y and x, of the matter that hangs together with the field of view."""
    radius_mm = np.hypot(position_mm[:, None], position_mm)
    in_view = radius_mm < view_radius_mm
    smooth = ndimage.gaussian_filter(coarse_slice, 1.0)
    object_density = np.percentile(smooth[in_view], _DENSE_PERCENTILE)
    matter = (smooth > TruncationTolerances.faintest_matter * object_density) | in_view
    labels, _ = ndimage.label(ndimage.binary_dilation(matter), np.ones((3, 3)))
    middle = len(labels) // 2
    matter &= labels == labels[middle, middle]

    margin_mm = _MATTER_MARGIN * view_radius_mm
    ends_in_y = position_mm[matter.any(1)][[0, -1]]
    ends_in_x = position_mm[matter.any(0)][[0, -1]]
    ends_mm = np.array([ends_in_y, ends_in_x])
    past_view = _OUTWARD * ends_mm > view_radius_mm
    ends_mm = np.where(past_view, ends_mm + _OUTWARD * margin_mm, _OUTWARD * view_radius_mm)
    return max(float(radius_mm[matter].max()), view_radius_mm) + margin_mm, ends_mm
