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

_SLAB_VOXELS = 2**19
_VACUUM_RED = 0.02  # below this, a reconstruction holds only noise
_RED_RANGE = (-5.0, 20.0)  # wide enough for streaks and for gold, and no HU scale fits in it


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
        shape = np.maximum(np.ceil(np.array(self.extent_mm) / voxel_mm - 1e-6), 1)
        return Grid(shape.tolist(), self.extent_mm / shape, self.center_mm)


def solid_phantom(
    name: str,
    description: str,
    materials: Mapping[str, Material],
    layers: Callable[[Any, Any, Any], Layers],
    extent_mm: tuple[float, ...],
) -> Phantom:
    """A phantom whose `layers`(z, y, x) fill a box about the isocentre with pure materials."""
    red: dict[str | None, float] = {None: 0.0} | {key: m.red for key, m in materials.items()}

    def red_at(*point: Any) -> Float[np.ndarray, "z y x"]:
        volume = np.zeros(np.broadcast_shapes(*map(np.shape, point)), np.float32)
        for key, region in layers(*point):
            np.copyto(volume, red[key], where=region)
        for position, size in zip(point, extent_mm, strict=True):
            volume *= np.abs(position) < size / 2
        return volume

    curve = material_curve(list(materials.values()))
    return Phantom(name, description, curve, functools.partial(sampled, red_at), extent_mm, red_at=red_at)


def sampled(red_at: Callable[..., Any], grid: Grid) -> Float[np.ndarray, "z y x"]:
    """The RED at each voxel's centre, a slab at a time."""
    z, y, x = np.ix_(*map(grid.coordinates, range(3)))
    volume, step = np.empty(grid.shape, np.float32), max(1, _SLAB_VOXELS // (y.size * x.size))
    for first in range(0, len(z), step):
        volume[first : first + step] = red_at(z[first : first + step], y, x)
    return volume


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
    if red.min() < _RED_RANGE[0] or red.max() > _RED_RANGE[1]:
        raise InputError(
            f"{name} runs from {red.min():g} to {red.max():g}, which is not relative electron density "
            "(water is 1); convert HU to RED first"
        )
    matter = red > _VACUUM_RED
    if not matter.any():
        raise InputError(f"{name} is empty: no voxel is above a RED of {_VACUUM_RED}; water must be 1")
    if curve is None:
        curve = tissue_curve()
        curve = curve.with_metal() if red.max() > curve.red[-1] else curve
    ends = np.array(
        [grid.coordinates(a)[matter.any(tuple({0, 1, 2} - {a}))][[0, -1]] for a in range(3)], float
    )
    return Phantom(
        name,
        f"the RED volume {name}",
        curve,
        functools.partial(average_onto, red * matter, grid),
        tuple((ends[:, 1] - ends[:, 0] + grid.voxel_size).tolist()),
        tuple(ends.mean(1).tolist()),
    )


def average_onto(volume: Float[np.ndarray, "z y x"], grid: Grid, target: Grid) -> Float[np.ndarray, "k j i"]:
    """The mean over each voxel of `target`, with voxels as uniform boxes and vacuum outside."""
    for axis, (old, new) in enumerate(zip(grid.voxel_size, target.voxel_size, strict=True)):
        apart = np.abs(target.coordinates(axis)[:, None] - grid.coordinates(axis))
        overlap = np.clip((old + new) / 2 - apart, 0, min(old, new)) / new
        volume = np.tensordot(volume, overlap.astype(np.float32), (0, 1))
    return volume
