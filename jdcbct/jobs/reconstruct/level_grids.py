"""The grids of the solver's levels. Of the object they know only whether it leaves the field of view."""

import math

import numpy as np

from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.preprocess.extent import Extent, farthest_matter_mm, working_domain
from jdcbct.projection.coverage import Coverage
from jdcbct.solver.backdrop import UNFADED
from jdcbct.solver.region import LevelGrids

_COUCH_REACH_MM = 330.0  # room for a treatment couch and a wide patient
_CORNERS = 1.25  # how much farther than its side a box's matter may lie from the axis
_CELLS_IN_VIEW, _CELLS_IN_ALL, _FEWEST_SLICES = 128, 165, 24
_WORTH_A_LEVEL = 1.5  # the least ratio of the coarse voxel to the fine
_FEW_VOXELS = 4e6  # as in a fan beam; a second level would take longer to compile than it saves
_MARGIN_CELLS = 1.5


def _reaches_mm(seen: Coverage, extent: Extent) -> tuple[float, float]:
    """Half the width that usually holds everything, and the first of its multiples that holds this object."""
    if not extent.truncated:
        return seen.radius, seen.radius
    farthest = farthest_matter_mm(seen)
    usual = min(max(_COUCH_REACH_MM, 1.25 * seen.radius), farthest)
    needed = max(np.abs(extent.across).max(), extent.radius / _CORNERS)
    return usual, min(usual * 1.3 ** max(math.ceil(math.log(needed / usual, 1.3)), 0), max(farthest, needed))


def _grown(grid: Grid, added: np.ndarray) -> Grid:
    """By voxels at each end of each axis, and then to a number of slices that vectorises well."""
    shape = grid.shape + added.sum(1)
    spare = np.array([-shape[0] % 8 if shape[0] > 32 else 0, 0, 0])
    shift = (added[:, 1] - added[:, 0] + spare % 2) / 2 * grid.voxel_size
    return Grid((shape + spare).tolist(), grid.voxel_size, (grid.center + shift).tolist())


def level_grids(grid: Grid, geometry: Geometry, seen: Coverage, extent: Extent) -> LevelGrids:
    usual, reach = _reaches_mm(seen, extent)
    radius, sides = reach * (_CORNERS if extent.truncated else 1), np.array([[-reach, reach]] * 2)
    room = working_domain(
        grid, seen, Extent(radius, np.array([-np.inf, np.inf]), extent.truncated, True, sides)
    )
    coarse_mm, fine_mm = (
        2 * max(seen.radius / _CELLS_IN_VIEW, usual / _CELLS_IN_ALL),
        np.array(grid.voxel_size),
    )
    if coarse_mm < _WORTH_A_LEVEL * fine_mm[1:].min() or math.prod(room.shape) < _FEW_VOXELS:
        return LevelGrids(_grown(room, np.zeros((3, 2), int)), None, geometry.shape)

    size = np.maximum([min(coarse_mm, room.extent[0] / _FEWEST_SLICES), coarse_mm, coarse_mm], fine_mm)
    whole = _grown(
        Grid(np.ceil(room.extent / size - 0.5).tolist(), size.tolist(), room.center), np.zeros((3, 2), int)
    )
    beyond = np.round(np.abs(room.ends - grid.ends) / fine_mm[:, None])
    margin = UNFADED + np.ceil(_MARGIN_CELLS * size / fine_mm - 0.01)[:, None]
    window = _grown(grid, np.where(beyond <= 2 * margin, beyond, margin).astype(int))
    binning = np.maximum(np.floor(size[:2] / geometry.pixel_at_axis + 0.4), 1)
    return LevelGrids(whole, window, tuple(int(n) for n in np.ceil(geometry.shape / binning)))
