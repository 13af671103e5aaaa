"""Find an upright cylinder from its shadows, and simulate its scatter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import expand
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.scatter.monte_carlo import monte_carlo
from jdcbct.scatter.single import single_scatter
from jdcbct.scatter.smoothing import match_to_tally
from jdcbct.scatter.views import scatter_views

_FAINTEST_SHADOW = 0.02  # the mean line integral of the darkest row
_MOST_MIDDLE_ROWS = 8
_EDGE_LEVEL = 0.3  # the share of the deepest line integral at which the shadow's edges are found
_WIDTH_OVER_EDGES = 1.03  # the diameter over the distance between those edges, with usual beam hardening
_EDGES_OVER_DIAMETER = (0.85, 1.03)  # the range of that distance that suits the stated diameter
_ROUNDNESS = 0.01  # the share of the diameter by which the edges may miss a circle's, if it is over a pixel

_VOXELS_ACROSS = 160
_SCATTER_VIEWS = 4  # a cylinder near the axis scatters nearly alike in all views
_PHOTONS = 2e5  # in each of those views
_RAYS = 256  # for each node of the single scatter

OUTWARD = np.array([-1, 1])
"""The direction along z that leads away from the cylinder at its low end and at its high end."""


class Cylinder(NamedTuple):
    """An upright cylinder: the x and y of its axis, its diameter, and the z of its low and high end."""

    centre_mm: Float[np.ndarray, " 2"]
    diameter_mm: float
    ends_mm: Float[np.ndarray, " 2"]


class Shadow(NamedTuple):
    """What a scan shows of a cylinder.

    Attributes:
        cylinder: The cylinder that casts it.
        shows_ends: Whether the low and the high end lie on the panel.
        middle_rows: A few rows at the middle of the shadow.
        middle_transmission: Their mean, interpolated over the columns that have no reading.
    """

    cylinder: Cylinder
    shows_ends: Bool[np.ndarray, " 2"]
    middle_rows: slice
    middle_transmission: Float[np.ndarray, "views columns"]


def _rays_in_plane(
    geometry: Geometry, column_mm: Float[np.ndarray, "views n"]
) -> tuple[Float[np.ndarray, "views n 2"], Float[np.ndarray, "views n"]]:
    """The rays to some places on the panel, as the unit normal n and the offset d of the line n · x = d."""
    source, column_axis, panel_normal = (np.asarray(v, float).T[:, None, :2] for v in geometry.frame())
    distance_mm = np.asarray(geometry.source_to_detector, float)[:, None, None]
    column_mm = column_mm[..., None]
    ray_normal = (distance_mm * column_axis - column_mm * panel_normal) / np.hypot(distance_mm, column_mm)
    return ray_normal, (ray_normal * source).sum(-1)


def distance_from_axis_mm(cylinder: Cylinder, geometry: Geometry) -> Float[np.ndarray, "views columns"]:
    """How far the rays to each column pass from the cylinder's axis."""
    ray_normal, offset_mm = _rays_in_plane(geometry, np.asarray(geometry.pixel_offsets(1), float))
    return np.abs(ray_normal @ cylinder.centre_mm - offset_mm)


def _first_and_last_row(line_integrals: Float[np.ndarray, "views rows columns"]) -> list[int]:
    by_row = np.nan_to_num(line_integrals).mean((0, 2))
    if by_row.max() < _FAINTEST_SHADOW:
        raise InputError("the scan shows no cylinder; check that the projections are not flat fields")
    shadowed = np.flatnonzero(by_row > by_row.max() / 2)
    return shadowed[[0, -1]].tolist()


def _middle_rows(first: int, last: int) -> slice:
    """The middle third of these rows, or fewer."""
    count = int(np.clip((last - first + 1) // 3, 1, _MOST_MIDDLE_ROWS))
    start = (first + last + 2 - count) // 2
    return slice(start, start + count)


def _mean_row(transmission: Float[np.ndarray, "views rows columns"]) -> Float[np.ndarray, "views columns"]:
    """The mean over the rows, interpolated where it has no reading. A view with none at all is open."""
    readings = np.isfinite(transmission).sum(1)
    mean = np.nansum(transmission, 1) / np.maximum(readings, 1)
    columns = np.arange(mean.shape[1])
    filled = np.ones(mean.shape)
    for view, known in enumerate(readings > 0):
        if known.any():
            filled[view] = np.interp(columns, columns[known], mean[view, known])
    return filled


def _centre_mm(
    sinogram: Float[np.ndarray, "views columns"], geometry: Geometry, diameter_mm: float
) -> Float[np.ndarray, " 2"]:
    """Rays of one line integral all pass the centre at one distance, which fixes it by least squares."""
    edge_level = _EDGE_LEVEL * np.percentile(sinogram, 99)
    view, column = np.nonzero(np.diff(sinogram > edge_level, axis=1))
    if len(view) < 4:
        raise InputError("the cylinder's edges are not on the panel; scan a narrower one")
    before = np.maximum(sinogram[view, column], 0)
    after = np.maximum(sinogram[view, column + 1], 0)
    # Near the edge it is the square of the chord that is linear.
    fraction = (edge_level**2 - before**2) / (after**2 - before**2)
    pitch_mm = geometry.pixel_size[1]
    edge_mm = np.asarray(geometry.pixel_offsets(1), float)[view, column] + fraction * pitch_mm
    ray_normal, offset_mm = _rays_in_plane(geometry[view], edge_mm[:, None])
    # The unknowns are x, y and the radius, whose sign differs between a rising and a falling edge.
    design = np.column_stack([ray_normal[:, 0], -np.sign(after - before)])
    solution = np.linalg.lstsq(design, offset_mm[:, 0], rcond=1e-4)[0]
    misfit_mm = np.median(np.abs(design @ solution - offset_mm[:, 0]))
    if misfit_mm > max(_ROUNDNESS * diameter_mm, pitch_mm):
        raise InputError(
            "the shadows are not those of an upright cylinder; check the phantom, the angles and the offset"
        )
    between_edges_mm = 2 * solution[2]
    narrowest, widest = _EDGES_OVER_DIAMETER
    if not narrowest < between_edges_mm / diameter_mm < widest:
        raise InputError(
            f"the shadows are of a cylinder about {_WIDTH_OVER_EDGES * between_edges_mm:.0f} mm wide, not "
            f"{diameter_mm:g} mm; check the diameter"
        )
    return solution[:2]


def _ends_for_height(ends_mm: np.ndarray, shows_ends: np.ndarray, height_mm: float) -> np.ndarray:
    """The ends of a cylinder of known height. If the panel shows just one of them, that one stays."""
    from_middle_mm = OUTWARD * height_mm / 2
    if shows_ends.sum() == 1:
        return (ends_mm - from_middle_mm)[shows_ends] + from_middle_mm
    return ends_mm.mean() + from_middle_mm


def find_cylinder(
    transmission: Float[np.ndarray, "views rows columns"],
    geometry: Geometry,
    diameter_mm: float,
    height_mm: float | None,
    overhang_mm: float,
) -> Shadow:
    """Where the cylinder stands.

    Args:
        transmission: The scan over its flat field. NaN marks a pixel with no reading.
        geometry: Source and panel at each view.
        diameter_mm: The stated diameter, which the shadows must suit.
        height_mm: The stated height, if it is known.
        overhang_mm: How far an end that is off the panel is taken to lie past the beam.
    """
    end_rows = _first_and_last_row(-np.log(transmission))
    middle_rows = _middle_rows(*end_rows)
    middle_transmission = _mean_row(transmission[:, middle_rows])
    centre_mm = _centre_mm(-np.log(middle_transmission), geometry, diameter_mm)

    lit_rows = np.flatnonzero(np.isfinite(transmission).any((0, 2)))
    shows_ends = np.array(end_rows) != lit_rows[[0, -1]]
    row_mm = np.mean(geometry.pixel_offsets(0), 0, float)
    on_panel_mm = row_mm[end_rows] + OUTWARD * geometry.pixel_size[0] / 2
    ends_mm = on_panel_mm * geometry.scale_at_axis + np.mean(geometry.source_offset[:, 0])
    ends_mm += np.where(shows_ends, 0, OUTWARD * overhang_mm)
    if height_mm is not None:
        ends_mm = _ends_for_height(ends_mm, shows_ends, height_mm)
    return Shadow(Cylinder(centre_mm, diameter_mm, ends_mm), shows_ends, middle_rows, middle_transmission)


def _voxelise(cylinder: Cylinder) -> tuple[Float[np.ndarray, "1 y x"], Grid]:
    """The cylinder's volume fractions, in one slice as tall as it is."""
    voxel_mm = cylinder.diameter_mm / (_VOXELS_ACROSS - 2)
    height_mm = float(np.ptp(cylinder.ends_mm))
    x, y = cylinder.centre_mm
    grid = Grid(
        (1, _VOXELS_ACROSS, _VOXELS_ACROSS), (height_mm, voxel_mm, voxel_mm), (cylinder.ends_mm.mean(), y, x)
    )
    radius_mm = np.hypot(grid.coordinates(1)[:, None] - y, grid.coordinates(2) - x)
    fraction = np.clip((cylinder.diameter_mm / 2 - radius_mm) / voxel_mm + 0.5, 0, 1)
    return fraction[None], grid


def cylinder_scatter(
    geometry: Geometry, model: Model, cylinder: Cylinder, red: float, key: PRNGKeyArray
) -> Float[np.ndarray, "views rows columns"]:
    """All the cylinder's scatter in every view, in the model's counts. It is simulated at a few of them."""
    fraction, grid = _voxelise(cylinder)
    volume = np.float32(fraction * red)
    simulated = scatter_views(geometry, _SCATTER_VIEWS)
    few_views = geometry[np.asarray(simulated.views)]
    tally = monte_carlo(volume, grid, few_views, model, key, np.float32(_PHOTONS))
    uniform = jnp.ones_like(tally.multiple) * tally.multiple.mean()
    multiple = jax.jit(match_to_tally)(uniform, tally.multiple, tally.multiple_error, simulated.modes)
    compton, rayleigh = single_scatter(volume, grid, few_views, model, key, _RAYS)
    total = sum(expand(np.asarray(part), geometry.shape) for part in (compton, rayleigh, multiple))
    return np.maximum(np.tensordot(simulated.weights, total, 1), 0)
