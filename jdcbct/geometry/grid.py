"""Where the voxels are."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_magnitude, check_volume_size

Numbers = ArrayLike | Sequence[Any]


def finite_numbers(value: Any, count: int, name: str, positive: bool = True) -> tuple[float, ...]:
    """Return `count` floats from one number or from `count` of them. A refusal calls them `name`."""
    values = np.asarray(value, float).ravel()
    wrong_sign = positive and (values <= 0).any()
    if values.size not in (1, count) or not np.isfinite(values).all() or wrong_sign:
        kind = "finite positive" if positive else "finite"
        raise InputError(f"{name} must be 1 or {count} {kind} numbers, not {value}")
    for number in values:
        # A position may be as near to zero as it likes, but a size may not.
        check_magnitude(number if positive else abs(number) + 1, name)
    return tuple(float(number) for number in np.broadcast_to(values, count))


def whole_numbers(value: Any, count: int, name: str) -> tuple[int, ...]:
    """Return exactly `count` positive integers. A refusal calls them `name`."""
    if np.shape(value) != (count,) or not all(1 <= n < 2**63 and n == int(n) for n in value):
        raise InputError(f"{name} must be {count} positive whole numbers, not {value}")
    return tuple(int(n) for n in value)


def centred(count: int, step: float) -> Float[np.ndarray, " count"]:
    """Return the centres of `count` cells of width `step` that lie evenly about zero."""
    return ((np.arange(count) - (count - 1) / 2) * step).astype(np.float32)


class Grid(eqx.Module):
    """A voxel grid. All triples are in z, y, x order.

    Args:
        shape: The number of voxels along each axis.
        voxel_size: The voxels' size in mm, as one number or three.
        center: The grid's centre, in mm from the isocentre.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    voxel_size: tuple[float, ...] = eqx.field(static=True)
    center: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, shape: Numbers, voxel_size: Numbers, center: Numbers = 0.0):
        self.shape = whole_numbers(shape, 3, "the grid's shape")
        self.voxel_size = finite_numbers(voxel_size, 3, "the voxel size")
        self.center = finite_numbers(center, 3, "the grid's centre", positive=False)
        check_volume_size(self.shape)

    def coordinates(self, axis: int) -> Float[np.ndarray, " n"]:
        """Return the voxels' centres along one axis, in mm.

        Args:
            axis: 0 for z, 1 for y or 2 for x.
        """
        return centred(self.shape[axis], self.voxel_size[axis]) + np.float32(self.center[axis])

    @property
    def extent(self) -> tuple[float, ...]:
        """The lengths of the grid's edges, in mm."""
        return tuple(n * size for n, size in zip(self.shape, self.voxel_size, strict=True))

    @property
    def ends(self) -> Float[np.ndarray, "3 2"]:
        """The low and high face along each axis, in mm."""
        return np.array(self.center)[:, None] + np.outer(self.extent, [-0.5, 0.5])

    @property
    def origin(self) -> tuple[float, ...]:
        """The centre of voxel (0, 0, 0) in mm."""
        axes = zip(self.center, self.extent, self.voxel_size, strict=True)
        return tuple(centre - (length - size) / 2 for centre, length, size in axes)
