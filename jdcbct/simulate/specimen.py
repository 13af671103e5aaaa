"""A phantom: matter that can be sampled on any grid, from solids or from a volume."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Real

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_voxel_size
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.physics.curve import Curve, material_curve, tissue_curve
from jdcbct.physics.materials import Material

Layers = Iterable[tuple[str | None, Bool[np.ndarray, "..."]]]
"""Regions and their materials' names, each painted over the earlier ones; None is vacuum."""

# Solids are sampled in slabs of about this many voxels, so that their masks stay small.
_SLAB_VOXELS = 2**19
# Below this, a reconstruction holds only noise.
_VACUUM_RED = 0.02
# This range is wide enough for streaks and for gold, and no scale of HU fits in it.
_LOWEST_RED = -5.0
_HIGHEST_RED = 20.0


class Phantom(eqx.Module):
    """Matter that can be sampled on any grid.

    Attributes:
        name: A short name.
        description: What it is, in a phrase.
        curve: What each RED is made of.
        red_on: A function from a `Grid` to the RED on it, as `[z, y, x]`.
        extent_mm: The edges in mm of a box that holds all the matter, as z, y, x.
        center_mm: That box's centre in mm, as z, y, x.
        red_at: For solids, a function from arrays of z, y and x to the RED there.
    """

    name: str = eqx.field(static=True)
    description: str = eqx.field(static=True)
    curve: Curve = eqx.field(static=True)
    red_on: Callable[[Grid], Float[np.ndarray, "z y x"]] = eqx.field(static=True)
    extent_mm: tuple[float, ...] = eqx.field(static=True)
    center_mm: tuple[float, ...] = eqx.field(static=True, default=(0.0, 0.0, 0.0))
    red_at: Callable[..., Any] | None = eqx.field(static=True, default=None)

    def grid(self, voxel_mm: float) -> Grid:
        """A grid that fills the box exactly, so that flat faces stay in place.

        Args:
            voxel_mm: The longest edge that a voxel may have, in mm.

        Returns:
            The grid, for `red_on`.
        """
        check_voxel_size(voxel_mm)
        extent_mm = np.array(self.extent_mm)
        shape = np.maximum(np.ceil(extent_mm / voxel_mm - 1e-6), 1)
        return Grid(shape.tolist(), extent_mm / shape, self.center_mm)


def solid_phantom(
    name: str,
    description: str,
    materials: Mapping[str, Material],
    layers: Callable[[Any, Any, Any], Layers],
    extent_mm: tuple[float, ...],
) -> Phantom:
    """A phantom whose `layers`(z, y, x) fill a box about the isocentre with pure materials."""
    red_of: dict[str | None, float] = {key: substance.red for key, substance in materials.items()}
    red_of[None] = 0.0

    def red_at(*point: Any) -> Float[np.ndarray, "z y x"]:
        shape = np.broadcast_shapes(*map(np.shape, point))
        volume = np.zeros(shape, np.float32)
        for key, region in layers(*point):
            np.copyto(volume, red_of[key], where=region)
        for position_mm, size_mm in zip(point, extent_mm, strict=True):
            volume *= np.abs(position_mm) < size_mm / 2
        return volume

    return Phantom(
        name=name,
        description=description,
        curve=material_curve(list(materials.values())),
        red_on=functools.partial(sampled, red_at),
        extent_mm=extent_mm,
        red_at=red_at,
    )


def sampled(red_at: Callable[..., Any], grid: Grid) -> Float[np.ndarray, "z y x"]:
    """The RED at each voxel's centre, computed a slab at a time."""
    z, y, x = np.ix_(grid.coordinates(0), grid.coordinates(1), grid.coordinates(2))
    volume = np.empty(grid.shape, np.float32)
    slices_per_slab = max(1, _SLAB_VOXELS // (y.size * x.size))
    for first in range(0, len(z), slices_per_slab):
        slab = slice(first, first + slices_per_slab)
        volume[slab] = red_at(z[slab], y, x)
    return volume


def filled_ends_mm(filled: Bool[np.ndarray, "z y x"], grid: Grid) -> Float[np.ndarray, "3 2"]:
    """The centres of the first and the last voxel that is `filled`, along z, y and x."""
    ends_mm = []
    for axis, other_axes in enumerate([(1, 2), (0, 2), (0, 1)]):
        positions_mm = grid.coordinates(axis)[filled.any(other_axes)]
        ends_mm.append([positions_mm[0], positions_mm[-1]])
    return np.array(ends_mm)


@validated
def volume_phantom(
    red: Real[Any, "z y x"], grid: Grid, curve: Curve | None = None, name: str = "volume"
) -> Phantom:
    """A RED volume as a phantom.

    Args:
        red: Electron density relative to water, as `[z, y, x]`. Values of 0.02 and below become vacuum.
        grid: Where its voxels are.
        curve: What each RED is made of; by default tissues, with titanium if a voxel is beyond their curve.
        name: What messages and the description call it.

    Returns:
        The phantom, for `simulate_scan`.
    """
    red = np.asarray(red, np.float32)
    if red.shape != grid.shape:
        raise InputError(f"the volume has shape {red.shape} but the grid {grid.shape}; they must agree")
    if not np.isfinite(red).all():
        raise InputError(f"{name} holds NaN or infinite values; replace them with zero")
    if red.min() < _LOWEST_RED or red.max() > _HIGHEST_RED:
        raise InputError(
            f"{name} runs from {red.min():g} to {red.max():g}, which is not relative electron density "
            "(water is 1); convert HU to RED first"
        )
    filled = red > _VACUUM_RED
    if not filled.any():
        raise InputError(f"{name} is empty: no voxel is above a RED of {_VACUUM_RED}; water must be 1")
    if curve is None:
        curve = tissue_curve()
        if red.max() > curve.red[-1]:
            curve = curve.with_metal()
    ends_mm = filled_ends_mm(filled, grid).astype(float)
    extent_mm = ends_mm[:, 1] - ends_mm[:, 0] + grid.voxel_size
    return Phantom(
        name=name,
        description=f"the RED volume {name}",
        curve=curve,
        red_on=functools.partial(average_onto, red * filled, grid),
        extent_mm=tuple(extent_mm.tolist()),
        center_mm=tuple(ends_mm.mean(1).tolist()),
    )


def average_onto(volume: Float[np.ndarray, "z y x"], grid: Grid, target: Grid) -> Float[np.ndarray, "k j i"]:
    """The mean over each voxel of `target`, with voxels as uniform boxes and vacuum outside."""
    for axis in range(3):
        old_mm = grid.voxel_size[axis]
        new_mm = target.voxel_size[axis]
        apart_mm = np.abs(target.coordinates(axis)[:, None] - grid.coordinates(axis))
        overlap_mm = np.clip((old_mm + new_mm) / 2 - apart_mm, 0, min(old_mm, new_mm))
        weights = (overlap_mm / new_mm).astype(np.float32)
        # This puts the new axis last, so the next axis comes first, and after three the order is restored.
        volume = np.tensordot(volume, weights, (0, 1))
    return volume
