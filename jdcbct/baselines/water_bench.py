"""Monte Carlo of water in a scan's beam and distances: the only data that scatter kernels are fitted to.

The bench's panel has cells the size of the scan's nodes and is twice as wide, so that it holds every
distance between two nodes. Its open signal is one.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from jdcbct._util.nodes import NODES, shrink
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel, Scan
from jdcbct.forward.primary import attenuate
from jdcbct.geometry.grid import Grid, centred
from jdcbct.geometry.views import Geometry
from jdcbct.physics.curve import material_curve
from jdcbct.physics.materials import material
from jdcbct.physics.model import Model
from jdcbct.physics.source import Lines
from jdcbct.physics.tabulate import bowtie_transmission, build_model
from jdcbct.projection.coverage import coverage
from jdcbct.scatter.body import Body
from jdcbct.scatter.monte_carlo import transport_view

_CELLS = (2 * NODES[0], 2 * NODES[1])
_VOXELS = 64
# The middle of the water stays this many of its widths from the panel, so that the cube clears it.
_LEAST_AIR_GAP = 0.55
_SLABS = 9
# Too few photons cross a slab of more mean free paths than this.
_MOST_FREE_PATHS = 7.0
# The width of a pencil beam on the panel, in cells.
_PENCIL_CELLS = 0.1
_SLAB_PHOTONS = 6e4
_CYLINDER_PHOTONS = 3e5
# Half the width, depth and height, over the thickest slab: long and short, broadside and end on.
_CYLINDERS = np.array([[0.42, 0.28, 2.0], [0.28, 0.42, 0.3], [0.2, 0.25, 0.35], [0.4, 0.3, 0.13]])
# Rays to a cell, along each axis, for the cylinders' primary signal.
_SUBSAMPLES = 4
# A cell whose transmission is below this lies behind the object, and counts toward the error.
_SHADOW_TRANSMISSION = 0.9
# A tuned setting stays within this factor of its upper limit.
_TUNING_RANGE = 100

_transport = eqx.filter_jit(transport_view)
_attenuate = eqx.filter_jit(attenuate)


class Bench(NamedTuple):
    """One view of water in the scan's beam, at the scan's distances."""

    beam: Beam
    model: Model
    view: Geometry
    grid: Grid
    """A cube as wide as the field of view, and clear of the panel."""

    @property
    def air_gap_mm(self) -> float:
        """The distance from the middle of the water to the panel."""
        return float(self.view.source_to_detector - self.view.source_to_axis)

    def thickest_mm(self) -> float:
        """The most water that the field of view holds and the whole spectrum gets through."""
        width_mm = self.grid.extent[1]
        free_paths = -np.log(self.transmission(np.array(width_mm)))
        return width_mm * min(1, _MOST_FREE_PATHS / free_paths)

    def thickest_at_mm(self, energy_kev: float) -> float:
        """The most water that the field of view holds and one energy gets through."""
        water_per_mm = float(material("water").attenuation_per_mm(energy_kev))
        return min(self.grid.extent[1], _MOST_FREE_PATHS / water_per_mm)

    def transmission(self, water_mm: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        """The share of the open signal that passes through so much water unscattered."""
        water_channels = self.model.matter.channels(jnp.ones((1, 1, 1), jnp.float32))
        paths_mm = water_channels * np.float32(water_mm).reshape(-1, 1)
        lines = _attenuate(paths_mm, self.model).lines[0, :, 0]
        return np.exp(-np.asarray(lines, float)).reshape(np.shape(water_mm))


class PencilScatter(NamedTuple):
    """The share of a pencil beam's open signal that scatter in slabs brings to rings on the panel."""

    water_mm: Float[np.ndarray, " slabs"]
    rings: Float[np.ndarray, "slabs rings"]


class Cylinders(NamedTuple):
    """Views of elliptic cylinders, to tune what slabs cannot show: the effects of an outline."""

    paths_mm: Float[Array, "bodies rows columns"]
    primary: Float[Array, "bodies rows columns"]
    scatter: Float[Array, "bodies r c"]

    def error(self, estimate: Float[Array, "bodies r c"]) -> Float[Array, ""]:
        """The SPMAPE of an estimate: the mean of |estimate - scatter| / primary behind the object."""
        primary = shrink(self.primary, NODES)
        return jnp.mean(jnp.abs(estimate - self.scatter) / primary, where=primary < _SHADOW_TRANSMISSION)


def central_beam(beam: Beam) -> Beam:
    """The beam behind the thinnest part of its bowtie, on the central ray."""
    passed = bowtie_transmission(beam, beam.energy_kev).max(1)
    return dataclasses.replace(beam, photon_fraction=beam.photon_fraction * passed, bowtie_mm=None, heel=None)


def water_bench(scan: Scan) -> Bench:
    """The bench with a scan's beam, distances and anti-scatter grid."""
    geometry = scan.geometry
    beam = central_beam(scan.beam)
    width_mm = 2 * coverage(geometry).radius
    to_detector_mm = float(np.mean(geometry.source_to_detector))
    to_axis_mm = min(float(np.mean(geometry.source_to_axis)), to_detector_mm - _LEAST_AIR_GAP * width_mm)
    cell_mm = np.array(geometry.resampled(NODES).pixel_size)
    # The panel lies half a cell aside, so that the central ray meets the middle of one.
    one_view = Geometry.circular(
        [0.0], to_axis_mm, to_detector_mm, _CELLS, pixel_size=tuple(cell_mm), detector_offset=-cell_mm / 2
    )
    model = build_model(
        beam,
        one_view,
        flat=np.ones(_CELLS),
        curve=material_curve(["water"]),
        panel=Panel(scan.panel.grid),
        coherent_scatter=scan.coherent_scatter,
    )
    # With no filter the spectrum is the same in every pixel, so the model suits images of any shape.
    model = eqx.tree_at(lambda model: model.source.filters[0].thickness_mm, model, np.zeros((), np.float32))
    cube = Grid([_VOXELS] * 3, width_mm / _VOXELS)
    return Bench(beam=beam, model=model, view=one_view[0], grid=cube)


def _scatter(bench: Bench, model: Model, body: Body, field_cells: np.ndarray, photons: float) -> np.ndarray:
    """Total scatter in each cell, with the beam collimated to `field_cells` about the central ray."""
    cell_mm = np.array(bench.view.pixel_size)[:, None]
    field_mm = np.float32((field_cells + 0.5) * cell_mm)
    model = eqx.tree_at(lambda model: model.source.field_mm, model, field_mm)
    body = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), body)
    tally = _transport(body, bench.view, model, jax.random.key(0), np.asarray(photons, np.float32), _CELLS)
    return np.asarray(tally.total, float)


def squared_distances_mm2(bench: Bench) -> Float[np.ndarray, "rows columns"]:
    """The squared distance of each cell from the central ray."""
    v_mm = np.asarray(bench.view.pixel_offsets(0), float)
    u_mm = np.asarray(bench.view.pixel_offsets(1), float)
    return v_mm[:, None] ** 2 + u_mm**2


def ring_sums(bench: Bench, per_mm2: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " rings"]:
    """The integral over each ring about the central ray, out to the width of the scan's panel."""
    cell_mm = bench.view.pixel_size
    radius_in_cells = np.sqrt(squared_distances_mm2(bench)) / max(cell_mm)
    ring = (radius_in_cells + 0.5).astype(int)
    sums = np.bincount(ring.ravel(), per_mm2.ravel())
    return sums[: NODES[1]] * cell_mm[0] * cell_mm[1]


def _behind_slabs(bench: Bench, model: Model, thickest_mm: float) -> PencilScatter:
    """The scatter of a pencil beam in slabs that are centred on the isocentre."""
    water_mm = thickest_mm * (np.arange(_SLABS) + 0.5) / _SLABS
    field_cells = _PENCIL_CELLS * np.array([[-0.5, 0.5], [-0.5, 0.5]])
    area_mm2 = _PENCIL_CELLS**2 * np.prod(bench.view.pixel_size)
    rings = []
    for slab_mm in water_mm:
        corner_mm = np.array([bench.grid.extent[2], slab_mm / 2, bench.grid.extent[0]])
        slab = Body(
            np.ones(_VOXELS**3), low=-corner_mm, high=corner_mm, radius=2 * corner_mm[0], grid=bench.grid
        )
        scatter = _scatter(bench, model, slab, field_cells, _SLAB_PHOTONS)
        rings.append(ring_sums(bench, scatter / area_mm2))
    return PencilScatter(water_mm, np.stack(rings))


def pencil_beams(bench: Bench) -> PencilScatter:
    """The scatter behind slabs of water, for the whole spectrum."""
    return _behind_slabs(bench, bench.model, bench.thickest_mm())


def monoenergetic_pencil_beams(bench: Bench, energy_kev: float) -> PencilScatter:
    """The scatter behind slabs of water, for photons of one energy."""
    model = bench.model
    # So many photons keep the open signal at one.
    photons = 1 / (float(model.emitted_photons().mean()) * bench.beam.signal_per_photon(np.array(energy_kev)))
    template = model.source.photon_lines.photons
    lines = Lines(energy_kev=np.full_like(template, energy_kev), photons=np.full_like(template, photons))
    model = eqx.tree_at(lambda model: model.source.photon_lines, model, lines)
    return _behind_slabs(bench, model, bench.thickest_at_mm(energy_kev))


def _cylinder_scatter(bench: Bench, half_mm: np.ndarray) -> Float[np.ndarray, "r c"]:
    """The scatter of an elliptic cylinder with these half sizes in x, y and z, on the scan's nodes."""
    grid = bench.grid
    section = np.hypot(grid.coordinates(2) / half_mm[0], grid.coordinates(1)[:, None] / half_mm[1]) < 1
    red = np.tile(section.ravel(), grid.shape[0]).astype(np.float32)
    body = Body(red, low=-half_mm, high=half_mm, radius=2 * half_mm[:2].max(), grid=grid)
    field_cells = np.array([[-(count + 1) / 2, (count - 1) / 2] for count in NODES])
    scans_panel = tuple(slice(count // 2, count // 2 + count) for count in NODES)
    return _scatter(bench, bench.model, body, field_cells, _CYLINDER_PHOTONS)[scans_panel]


def _cylinder_paths_mm(bench: Bench, half_mm: np.ndarray) -> Float[np.ndarray, "rows columns"]:
    """The exact path of each ray through an elliptic cylinder with these half sizes in x, y and z."""
    half_width, half_depth, half_height = half_mm
    to_axis_mm = float(bench.view.source_to_axis)
    to_detector_mm = float(bench.view.source_to_detector)

    def slopes(axis: int) -> np.ndarray:
        cell_mm = bench.view.pixel_size[axis]
        return (centred(NODES[axis] * _SUBSAMPLES, cell_mm / _SUBSAMPLES) - cell_mm / 2) / to_detector_mm

    v = slopes(0)[:, None]
    u = slopes(1)
    # The depths from the source at which each ray enters and leaves are the roots of a quadratic.
    leading = (u / half_width) ** 2 + half_depth**-2
    middle_mm = to_axis_mm / half_depth**2 / leading
    discriminant = leading - (u * to_axis_mm / (half_width * half_depth)) ** 2
    half_chord_mm = np.sqrt(np.maximum(discriminant, 0)) / leading
    enters_mm = middle_mm - half_chord_mm
    leaves_mm = np.minimum(middle_mm + half_chord_mm, half_height / np.abs(v))
    return np.maximum(leaves_mm - enters_mm, 0) * np.sqrt(1 + u**2 + v**2)


def cylinders(bench: Bench) -> Cylinders:
    """The views of the cylinders, on a panel as large as the scan's."""
    half_sizes_mm = bench.thickest_mm() * _CYLINDERS
    paths_mm = np.stack([_cylinder_paths_mm(bench, half_mm) for half_mm in half_sizes_mm])
    scatter = np.stack([_cylinder_scatter(bench, half_mm) for half_mm in half_sizes_mm])
    return Cylinders(
        paths_mm=jnp.float32(paths_mm),
        primary=jnp.float32(bench.transmission(paths_mm)),
        scatter=jnp.float32(scatter),
    )


def tune(error: Callable[[Array], Array], start: list[float], highest: list[float]) -> Float[Array, " n"]:
    """The settings of least `error`, by Nelder and Mead's method on their logarithms."""

    def error_of_logs(log_settings: np.ndarray) -> float:
        return float(error(jnp.float32(np.exp(log_settings))))

    log_start = np.log(start)
    bounds = [(limit - np.log(_TUNING_RANGE), limit) for limit in np.log(highest)]
    simplex = [log_start, *(log_start - 0.5 * np.eye(len(start)))]
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-4}
    found = minimize(error_of_logs, log_start, method="Nelder-Mead", bounds=bounds, options=options)
    return jnp.float32(np.exp(found.x))
