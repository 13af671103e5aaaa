"""Slices on rings about the axis, where the line integrals through the field of view take a simple form.

Turning a slice turns its projections with it. So each angular harmonic of the slice makes only the same
harmonic of the projections, and the projector falls apart into one small matrix for each (Cormack, J. Appl.
Phys. 34, 2722, 1963). Lengths are in widths of an inner ring, so the tables suit every scan.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid

RINGS_IN_VIEW = 24
SECTORS = 128
HARMONICS = np.arange(SECTORS // 2 + 1)
_FARTHEST_RING = 4.2  # in radii of the field of view
_RING_GROWTH = 1.5  # a ring outside the view is wider by this power of its radius, since fewer rays cross it
_RAYS_PER_RING = 6
_SAMPLES_IN_CHORD = 8
_SAMPLES_IN_CELL = 4  # along each side


def _ring_edges() -> Float[np.ndarray, " edges"]:
    edges = list(np.arange(RINGS_IN_VIEW + 1.0))
    while edges[-1] < _FARTHEST_RING * RINGS_IN_VIEW:
        edges.append(edges[-1] + (edges[-1] / RINGS_IN_VIEW) ** _RING_GROWTH)
    return np.array(edges)


EDGES = _ring_edges()
RADII = (EDGES[1:] + EDGES[:-1]) / 2
AREAS = RADII * np.diff(EDGES)
"""Of each ring, per radian."""

Rings = Float[Array, "sectors rings slices"]


@functools.cache
def projector() -> Float[np.ndarray, "harmonics rays rings"]:
    """The line integrals of each harmonic of each ring, along rays that pass through the field of view.

    A ray at distance s from the axis gets 2 ∫ cos(m · arctan(t / s)) dt, over its part t within the ring.
    """
    distance = (np.arange(RINGS_IN_VIEW * _RAYS_PER_RING) + 0.5) / _RAYS_PER_RING
    to_edges = np.sqrt(np.maximum(EDGES**2 - distance[:, None] ** 2, 0))
    chords = np.diff(to_edges)
    fractions = (np.arange(_SAMPLES_IN_CHORD) + 0.5) / _SAMPLES_IN_CHORD
    along = to_edges[:, :-1, None] + chords[..., None] * fractions
    angle_rad = np.arctan(along / distance[:, None, None])
    thin_rays = np.stack([2 * chords * np.cos(harmonic * angle_rad).mean(-1) for harmonic in HARMONICS])
    # Rays as wide as a ring do not show the steps between the rings.
    widening = np.maximum(1 - np.abs(distance - RADII[:RINGS_IN_VIEW, None]), 0)
    return widening / widening.sum(1, keepdims=True) @ thin_rays


@functools.cache
def _fourier_basis() -> Float[np.ndarray, "harmonics 2 sectors"]:
    """Orthonormal cosines and sines. At this size a product is faster than an FFT."""
    phase_rad = HARMONICS[:, None] * np.arange(SECTORS) * 2 * np.pi / SECTORS
    waves = np.stack([np.cos(phase_rad), np.sin(phase_rad)], 1)
    norms = np.linalg.norm(waves, axis=-1, keepdims=True)
    return (waves / np.maximum(norms, 1)).astype(np.float32)


def by_harmonic(
    matrices: Float[np.ndarray, "harmonics new rings"], image: Rings
) -> Float[Array, "sectors new slices"]:
    """The image with each angular harmonic multiplied by its own matrix."""
    basis = _fourier_basis()
    spectrum = jnp.einsum("mcp,prz->mrcz", basis, image, precision="highest")
    spectrum = jnp.einsum("mnr,mrcz->mncz", np.float32(matrices), spectrum, precision="highest")
    return jnp.einsum("mcp,mncz->pnz", basis, spectrum, precision="highest")


def _interpolated(
    table: Float[Array, "a b slices"], first: Array, second: Array
) -> Float[Array, "... slices"]:
    """The table at fractional indices, which must lie inside it."""
    rows, columns, slices = table.shape
    row = jnp.minimum(jnp.floor(first), rows - 2)
    column = jnp.minimum(jnp.floor(second), columns - 2)
    corner = row.astype(jnp.int32) * columns + column.astype(jnp.int32)
    down, across, corner = materialise((first - row, second - column, corner))
    pencils = materialise(table.reshape(-1, slices))

    def along_row(start: Array) -> Array:
        return (1 - across[..., None]) * take(pencils, start) + across[..., None] * take(pencils, start + 1)

    return (1 - down[..., None]) * along_row(corner) + down[..., None] * along_row(corner + columns)


def onto_rings(pencils: Float[Array, "y x slices"], grid: Grid, view_radius_mm: Any) -> Rings:
    """The mean over each cell of the rings, with zero beyond the grid."""
    within = (np.arange(_SAMPLES_IN_CELL) + 0.5) / _SAMPLES_IN_CELL
    radius = (EDGES[:-1] + np.diff(EDGES) * within[:, None]).astype(np.float32)
    angle_rad = np.float32((np.arange(SECTORS) + within[:, None] - 0.5) * 2 * np.pi / SECTORS)
    radius_mm = radius[:, None, None, :] * (view_radius_mm / RINGS_IN_VIEW)

    def index_along(axis: int, direction: np.ndarray) -> Array:
        index = (radius_mm * direction[..., None] - grid.origin[axis]) / grid.voxel_size[axis]
        return jnp.clip(index + 1, 0, grid.shape[axis] + 1).astype(jnp.float32)

    framed = jnp.pad(pencils, [(1, 1), (1, 1), (0, 0)])
    samples = _interpolated(framed, index_along(1, np.sin(angle_rad)), index_along(2, np.cos(angle_rad)))
    return samples.mean((0, 1))


def from_rings(image: Rings, grid: Grid, view_radius_mm: Any) -> Float[Array, "y x slices"]:
    """The image at the grid's pencils."""
    y_mm = jnp.float32(grid.coordinates(1))[:, None]
    x_mm = jnp.float32(grid.coordinates(2))
    radius = jnp.hypot(x_mm, y_mm) * (RINGS_IN_VIEW / view_radius_mm)
    ring = jnp.interp(radius, np.float32(RADII), np.arange(len(RADII), dtype=np.float32))
    sector = jnp.arctan2(y_mm, x_mm) * (SECTORS / (2 * np.pi)) % SECTORS
    return _interpolated(jnp.concatenate([image, image[:1]]), sector, ring)
