"""What makes the projectors separable: within a thin slab of depth, all rays share one magnification.

Volumes are held as pencils, `[y · x, z]`, so that every sample in the plane gathers a whole z row. The
step from z to panel rows is then the same for a whole slab: one transpose, and a gather of whole rows again.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry

_MAX_SMEAR_VOXELS = 2.0
_WRITTEN_OUT_TAPS = 48


def z_last(volumes: Any) -> Any:
    """Volumes in the pencils' order. Stored so between two operators, they need no transposing for either."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -3, -1) if jnp.ndim(a) >= 3 else a, volumes)


def z_first(volumes: Any) -> Any:
    """The inverse of `z_last`."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, -3) if jnp.ndim(a) >= 3 else a, volumes)


def voxelwise(function: Callable[..., Any], *volumes: Any) -> Any:
    """`function(*volumes)`, for one that treats all axes alike, computed in the pencils' order.

    XLA cancels transposes that meet, but not those with arithmetic between them, which cost the default
    method a fifth of its image updates' time.
    """
    return z_first(function(*z_last(volumes)))


def to_pencils(volume: Float[Array, "*c z y x"]) -> Float[Array, "*c yx z"]:
    return z_last(volume).reshape(*volume.shape[:-3], -1, volume.shape[-3])


def from_pencils(pencils: Float[Array, "*c yx z"], grid: Grid) -> Float[Array, "*c z y x"]:
    return z_first(pencils.reshape(*pencils.shape[:-2], *grid.shape[1:], grid.shape[0]))


def pencil_positions(grid: Grid) -> tuple[Float[Array, " yx"], Float[Array, " yx"]]:
    """x and y of each pencil, in mm."""
    _, ny, nx = grid.shape
    return jnp.tile(grid.coordinates(2), ny), jnp.repeat(grid.coordinates(1), nx)


def planes_per_slab(grid: Grid, geometry: Geometry) -> int:
    """As many as keep the steepest ray within a voxel of its true height."""
    rise = geometry.cone_slope * max(grid.voxel_size[1:]) / grid.voxel_size[0]
    return int(np.clip(2 ** math.floor(math.log2(_MAX_SMEAR_VOXELS / rise) + 1e-6), 1, 8))


def most_slabs(grid: Grid, planes: int) -> int:
    """A bound on the slabs that a view crosses, for rays within 45° of the panel's normal."""
    (_, hy, hx), (_, ly, lx) = grid.voxel_size, grid.extent
    return math.ceil(2**0.5 * math.hypot(lx + hx, ly + hy) / (planes * min(hx, hy)))


def depth_range(
    grid: Grid, view: Geometry, radius: Any = jnp.inf
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Nearest and farthest depth from the source of the grid's part within `radius` of the axis."""
    source, _, normal = view.frame()
    centre = (grid.center[2] - source[0]) * normal[0] + (grid.center[1] - source[1]) * normal[1]
    (_, hy, hx), (_, ly, lx) = grid.voxel_size, grid.extent
    half = (jnp.abs(normal[0]) * (lx + hx) + jnp.abs(normal[1]) * (ly + hy)) / 2
    near = jnp.maximum(centre - half, view.source_to_axis - radius - max(hx, hy))
    return jnp.maximum(near, 0.0), jnp.minimum(centre + half, view.source_to_axis + radius + max(hx, hy))


def within(grid: Grid, j: Int[Array, "*n"], i: Int[Array, "*n"], radius: Any) -> Bool[Array, "*n"]:
    """Whether pencils lie within `radius` of the axis, with a voxel to spare."""
    y, x = (grid.origin[a] + grid.voxel_size[a] * n.astype(jnp.float32) for a, n in ((1, j), (2, i)))
    return x**2 + y**2 <= (jnp.float32(radius) + max(grid.voxel_size[1:])) ** 2


def hat(distance: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return jnp.maximum(1 - jnp.abs(distance), 0)


def linear_taps(position: Float[Array, "*n"], count: int) -> tuple[Int[Array, "2 *n"], Float[Array, "2 *n"]]:
    """The two neighbours of each position among `count` samples, and their weights; none beyond the ends."""
    position = jnp.clip(position, -2, count + 1)
    tap = jnp.floor(position) + jnp.arange(2, dtype=position.dtype).reshape(2, *[1] * position.ndim)
    weight = jnp.where((tap >= 0) & (tap < count), hat(position - tap), 0)
    return jnp.clip(tap, 0, count - 1).astype(jnp.int32), weight


def weighted_rows(
    table: Float[Array, "c n z"], index: Int[Array, "k *m"], weight: Float[Array, "k *m"]
) -> Array:
    """Σₖ weight[k] · table[:, index[k]], as one fused loop."""
    index, weight = materialise((index, weight))
    if len(index) > _WRITTEN_OUT_TAPS:
        return (take(table, index, 1) * weight[..., None]).sum(1)
    terms = [take(table, i, 1) * w[..., None] for i, w in zip(index, weight, strict=True)]
    return sum(terms[1:], terms[0])


def transposed(tables: Float[Array, "*n a b"]) -> Float[Array, "*n b a"]:
    """As a step of its own: fused with a gather on either side, it would keep that from vectorising."""
    return materialise(jnp.swapaxes(materialise(tables), -1, -2))


def accumulate_views(
    add: Callable[[Array, Array, Geometry], Array],
    start: Array,
    images: Array,
    geometry: Geometry,
    batch: int,
) -> Array:
    """Fold `add(total, images, views)` over batches of views, so the volume is rewritten once a batch."""
    geometry = jax.tree.map(jnp.asarray, geometry)
    if batch == geometry.views:
        return add(start, images, geometry)

    def step(number: Array, total: Array) -> Array:
        index = number * batch + jnp.arange(batch, dtype=jnp.int32)
        real = (index < geometry.views).reshape(-1, *[1] * (images.ndim - 1))
        index = jnp.minimum(index, geometry.views - 1)
        return add(total, jnp.where(real, take(images, index), 0), geometry[index])

    return lax.fori_loop(0, -(-geometry.views // batch), step, start)
