"""The grids of the solver's levels. Of the object they know only whether it leaves the field of view."""

import math

import numpy as np

from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.extent import Extent, farthest_matter_mm, working_domain
from jdcbct.projection.coverage import Coverage
from jdcbct.solver.backdrop import FADE_CELLS
from jdcbct.solver.problem import LevelGrids

_COUCH_REACH_MM = 330.0  # room for a treatment couch and a wide patient
_LEAST_REACH = 1.25  # in radii of the field of view
_REACH_STEP = 1.3  # the room grows by such factors, so that few sizes are ever compiled
_CORNERS = 1.25  # how much farther than its side a box's matter may lie from the axis
_CELLS_IN_VIEW = 128
_CELLS_IN_ALL = 165
_FEWEST_SLICES = 24
_WORTH_A_LEVEL = 1.5  # the least ratio of the coarse voxel to the fine
_FEW_VOXELS = 4e6  # as in a fan beam; a second level would take longer to compile than it saves
# The window's margin, in coarse voxels. It is wider where the seam lies in the field of view.
_LEAST_MARGIN_CELLS = 2.5
_SEEN_MARGIN_CELLS = FADE_CELLS + 4
_AFFORDABLE_VOXELS = 12e6
_NO_MARGIN = np.zeros((3, 2), int)


def level_grids(grid: Grid, geometry: Geometry, coverage: Coverage, extent: Extent) -> LevelGrids:
    """The grid that holds the whole beam; and, if that is coarser than the result's, the fine window."""
    usual_mm, reach_mm = _half_widths_mm(coverage, extent)
    roomy = Extent(
        radius=reach_mm * (_CORNERS if extent.truncated else 1),
        z=np.array([-np.inf, np.inf]),
        truncated=extent.truncated,
        long=True,
        across=np.array([[-reach_mm, reach_mm]] * 2),
    )
    room = working_domain(grid, coverage, roomy)
    coarse_mm = 2 * max(coverage.radius / _CELLS_IN_VIEW, usual_mm / _CELLS_IN_ALL)
    fine_mm = np.array(grid.voxel_size)
    if coarse_mm < _WORTH_A_LEVEL * fine_mm[1:].min() or math.prod(room.shape) < _FEW_VOXELS:
        return LevelGrids(_grown(room, _NO_MARGIN), None, geometry.shape)

    slice_mm = min(coarse_mm, room.extent[0] / _FEWEST_SLICES)
    cell_mm = np.maximum([slice_mm, coarse_mm, coarse_mm], fine_mm)
    cells = np.ceil(room.extent / cell_mm - 0.5)
    whole = _grown(Grid(cells.tolist(), cell_mm.tolist(), room.center), _NO_MARGIN)

    window = _window(grid, room, cell_mm, coverage)

    binning = np.maximum(np.floor(cell_mm[:2] / geometry.pixel_at_axis + 0.4), 1)
    panel_shape = np.ceil(geometry.shape / binning).astype(int)
    return LevelGrids(whole, window, tuple(panel_shape.tolist()))


def _window(grid: Grid, room: Grid, cell_mm: np.ndarray, coverage: Coverage) -> Grid:
    """The grid, with as much around it as makes its voxels come out as they would in the whole volume.

    The rays through the grid cross whole slices, and any coarse detail on their way would streak it.
    """
    outward = np.array([-1, 1])
    fine_mm = np.array(grid.voxel_size)[:, None]
    least_mm = _LEAST_MARGIN_CELLS * cell_mm[:, None]
    view_mm = np.array([coverage.heights(coverage.source_to_axis), *[outward * coverage.radius] * 2])
    past_view_mm = np.maximum(outward * (view_mm - grid.ends), 0) + least_mm
    to_the_end = np.round(np.abs(room.ends - grid.ends) / fine_mm)

    def with_margin(wanted_mm: np.ndarray) -> Grid:
        margin = np.ceil(np.minimum(wanted_mm, past_view_mm) / fine_mm - 0.01)
        return _grown(
            grid, np.where(to_the_end <= margin + least_mm / fine_mm, to_the_end, margin).astype(int)
        )

    seen_mm = _SEEN_MARGIN_CELLS * cell_mm[:, None]
    whole_slices = with_margin(np.array([seen_mm[0], [np.inf], [np.inf]]))
    return whole_slices if math.prod(whole_slices.shape) <= _AFFORDABLE_VOXELS else with_margin(seen_mm)


def _half_widths_mm(coverage: Coverage, extent: Extent) -> tuple[float, float]:
    """Half the width that usually holds everything, and the first of its multiples that holds this object."""
    if not extent.truncated:
        return coverage.radius, coverage.radius
    farthest_mm = farthest_matter_mm(coverage)
    usual_mm = min(max(_COUCH_REACH_MM, _LEAST_REACH * coverage.radius), farthest_mm)
    needed_mm = max(np.abs(extent.across).max(), extent.radius / _CORNERS)
    steps = max(math.ceil(math.log(needed_mm / usual_mm, _REACH_STEP)), 0)
    return usual_mm, min(usual_mm * _REACH_STEP**steps, max(farthest_mm, needed_mm))


def _grown(grid: Grid, added: np.ndarray) -> Grid:
    """The grid with voxels added at each end of each axis, and a number of slices that vectorises well."""
    shape = grid.shape + added.sum(1)
    spare_slices = -shape[0] % 8 if shape[0] > 32 else 0
    spare = np.array([spare_slices, 0, 0])
    shift_mm = (added[:, 1] - added[:, 0] + spare % 2) / 2 * grid.voxel_size
    return Grid((shape + spare).tolist(), grid.voxel_size, (grid.center + shift_mm).tolist())
