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
_SLABS = 9
_DEEPEST = 7.0  # mean free paths; too few photons cross a thicker slab
_PENCIL_CELLS = 0.1
_SLAB_PHOTONS, _CYLINDER_PHOTONS = 6e4, 3e5
# Half the width, depth and height, over the thickest slab: long and short, broadside and end on.
_CYLINDERS = np.array([[0.42, 0.28, 2.0], [0.28, 0.42, 0.3], [0.2, 0.25, 0.35], [0.4, 0.3, 0.13]])
_SUBSAMPLES = 4

_transport, _attenuate = eqx.filter_jit(transport_view), eqx.filter_jit(attenuate)


class Bench(NamedTuple):
    beam: Beam
    model: Model
    view: Geometry
    grid: Grid
    """A cube as wide as the field of view, and clear of the panel."""

    @property
    def air_gap_mm(self) -> float:
        """From the middle of the water to the panel."""
        return float(self.view.source_to_detector - self.view.source_to_axis)

    def thickest_mm(self, energy_kev: float | None = None) -> float:
        """The most water that the field of view holds and the whole spectrum, or one energy, gets through."""
        width = self.grid.extent[1]
        if energy_kev is None:
            return width * min(1, _DEEPEST / -np.log(self.transmission(np.array(width))))
        return min(width, _DEEPEST / float(material("water").attenuation_per_mm(energy_kev)))

    def transmission(self, water_mm: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        paths_mm = self.model.matter.channels(jnp.ones((1, 1, 1), jnp.float32)) * np.float32(
            water_mm
        ).reshape(-1, 1)
        lines = _attenuate(paths_mm, self.model).lines[0, :, 0]
        return np.exp(-np.asarray(lines, float)).reshape(np.shape(water_mm))


class Spread(NamedTuple):
    """The share of a pencil beam's open signal that scatter brings to rings on the panel."""

    water_mm: Float[np.ndarray, " slabs"]
    rings: Float[np.ndarray, "slabs rings"]


class Cylinders(NamedTuple):
    """Views of elliptic cylinders, to tune what slabs cannot show: the effects of an outline."""

    paths_mm: Float[Array, "bodies rows columns"]
    primary: Float[Array, "bodies rows columns"]
    scatter: Float[Array, "bodies r c"]

    def error(self, estimate: Float[Array, "bodies r c"]) -> Float[Array, ""]:
        """The SPMAPE of an estimate."""
        primary = shrink(self.primary, NODES)
        return jnp.mean(jnp.abs(estimate - self.scatter) / primary, where=primary < 0.9)


def central_beam(beam: Beam) -> Beam:
    """The beam behind the thinnest part of its bowtie, on the central ray."""
    passed = bowtie_transmission(beam, beam.energy_kev).max(1)
    return dataclasses.replace(beam, photon_fraction=beam.photon_fraction * passed, bowtie_mm=None, heel=None)


def water_bench(scan: Scan) -> Bench:
    geometry, beam = scan.geometry, central_beam(scan.beam)
    width, sdd = 2 * coverage(geometry).radius, float(np.mean(geometry.source_to_detector))
    sod = min(float(np.mean(geometry.source_to_axis)), sdd - 0.55 * width)
    cell = np.array(geometry.resampled(NODES).pixel_size)
    # Half a cell aside, so that the central ray meets the middle of one.
    panel = Geometry.circular([0.0], sod, sdd, _CELLS, tuple(cell), -cell / 2)
    model = build_model(
        beam,
        panel,
        np.ones(_CELLS),
        material_curve(["water"]),
        Panel(scan.panel.grid),
        None,
        scan.coherent_scatter,
    )
    # With no filter the spectrum is the same in every pixel, so the model suits images of any shape.
    model = eqx.tree_at(lambda m: m.source.filters[0].thickness_mm, model, np.zeros((), np.float32))
    return Bench(beam, model, panel[0], Grid([_VOXELS] * 3, width / _VOXELS))


def _scatter(bench: Bench, model: Model, body: Body, field_cells: np.ndarray, photons: float) -> np.ndarray:
    """Total scatter in each cell, with the beam collimated to `field_cells` about the central ray."""
    cell = np.array(bench.view.pixel_size)[:, None]
    model = eqx.tree_at(lambda m: m.source.field_mm, model, np.float32((field_cells + 0.5) * cell))
    body = jax.tree.map(lambda a: np.asarray(a, np.float32), body)
    tally = _transport(body, bench.view, model, jax.random.key(0), np.asarray(photons, np.float32), _CELLS)
    return np.asarray(tally.total, float)


def squared_distances_mm2(bench: Bench) -> Float[np.ndarray, "rows columns"]:
    """Of each cell from the central ray."""
    v, u = (np.asarray(bench.view.pixel_offsets(axis), float) for axis in (0, 1))
    return v[:, None] ** 2 + u**2


def ring_sums(bench: Bench, per_mm2: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " rings"]:
    """The integral over each ring about the central ray, out to the width of the scan's panel."""
    cell = bench.view.pixel_size
    ring = np.sqrt(squared_distances_mm2(bench)) / max(cell) + 0.5
    return np.bincount(ring.astype(int).ravel(), per_mm2.ravel())[: NODES[1]] * cell[0] * cell[1]


def pencil_beams(bench: Bench, energy_kev: float | None = None) -> Spread:
    """Scatter behind slabs centred on the isocentre, for the whole spectrum or for one energy."""
    model, thickest = bench.model, bench.thickest_mm(energy_kev)
    if energy_kev is not None:
        photons = 1 / (
            float(model.emitted_photons().mean()) * bench.beam.signal_per_photon(np.array(energy_kev))
        )
        lines = Lines(*(np.full_like(model.source.photon_lines.photons, a) for a in (energy_kev, photons)))
        model = eqx.tree_at(lambda m: m.source.photon_lines, model, lines)
    water_mm = thickest * (np.arange(_SLABS) + 0.5) / _SLABS
    field = _PENCIL_CELLS * np.array([[-0.5, 0.5]] * 2)
    area_mm2 = _PENCIL_CELLS**2 * np.prod(bench.view.pixel_size)

    def behind(slab_mm: float) -> np.ndarray:
        half = np.array([bench.grid.extent[2], slab_mm / 2, bench.grid.extent[0]])
        slab = Body(np.ones(_VOXELS**3), -half, half, 2 * half[0], bench.grid)
        return ring_sums(bench, _scatter(bench, model, slab, field, _SLAB_PHOTONS) / area_mm2)

    return Spread(water_mm, np.stack([behind(slab_mm) for slab_mm in water_mm]))


def cylinders(bench: Bench) -> Cylinders:
    """The cylinders on a panel as large as the scan's."""
    grid, view = bench.grid, bench.view
    sod, sdd = float(view.source_to_axis), float(view.source_to_detector)
    v, u = (
        (centred(n * _SUBSAMPLES, cell / _SUBSAMPLES) - cell / 2) / sdd
        for n, cell in zip(NODES, view.pixel_size, strict=True)
    )
    inner = tuple(slice(n // 2, n // 2 + n) for n in NODES)
    field = np.array([[-(n + 1) / 2, (n - 1) / 2] for n in NODES])
    paths, scatter = [], []
    for across, along, height in bench.thickest_mm() * _CYLINDERS:
        section = np.hypot(grid.coordinates(2) / across, grid.coordinates(1)[:, None] / along) < 1
        half = np.array([across, along, height])
        body = Body(
            np.tile(section.ravel(), grid.shape[0]).astype(np.float32), -half, half, 2 * half[:2].max(), grid
        )
        scatter.append(_scatter(bench, bench.model, body, field, _CYLINDER_PHOTONS)[inner])
        # The depths at which each ray enters and leaves are the roots of a quadratic.
        pace = (u / across) ** 2 + along**-2
        middle = sod / along**2 / pace
        reach = np.sqrt(np.maximum(pace - (u * sod / (across * along)) ** 2, 0)) / pace
        leave = np.minimum(middle + reach, height / np.abs(v[:, None]))
        paths.append(np.maximum(leave - (middle - reach), 0) * np.sqrt(1 + u**2 + v[:, None] ** 2))
    return Cylinders(
        *map(jnp.float32, (np.stack(paths), bench.transmission(np.stack(paths)), np.stack(scatter)))
    )


def tune(error: Callable[[Array], Array], start: list[float], highest: list[float]) -> Float[Array, " n"]:
    """The settings of least `error`, each within its limit and a hundredth of that."""
    first, top = np.log(start), np.log(highest)
    found = minimize(
        lambda x: float(error(jnp.float32(np.exp(x)))),
        first,
        method="Nelder-Mead",
        bounds=[(x - np.log(100), x) for x in top],
        options={
            "initial_simplex": [first, *(first - 0.5 * np.eye(len(start)))],
            "xatol": 0.02,
            "fatol": 1e-4,
        },
    )
    return jnp.float32(np.exp(found.x))
