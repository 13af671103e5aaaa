"""What makes the projectors separable: within a thin slab of depth, all rays share one magnification.

A pencil is the line of voxels along z at one place in the plane. Volumes are stored as pencils, `[y · x, z]`,
so that every sample in the plane gathers a whole pencil. The step from z to the panel's rows is then the same
for a whole slab: one transpose, and a gather of whole rows again.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.batches import steps_to_cover
from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry

# Points nearer to the source than this, or behind it, cast no shadow.
MIN_DEPTH_MM = 1e-3
# A ray may rise by two voxels through a slab, which keeps it within one of its height in the slab's middle.
_MAX_RISE_VOXELS = 2.0
_MAX_PLANES_PER_SLAB = 8
# A sum of more terms than this is left to XLA's reduction, since it is slow to compile when written out.
_WRITTEN_OUT_TAPS = 48


def z_last(volumes: Any) -> Any:
    """Return volumes in the pencils' order. Stored so between two operators, they need no transposing."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, -3, -1) if jnp.ndim(array) >= 3 else array, volumes)


def z_first(volumes: Any) -> Any:
    """Undo `z_last`."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, -3) if jnp.ndim(array) >= 3 else array, volumes)


def voxelwise(function: Callable[..., Any], *volumes: Any) -> Any:
    """Return `function(*volumes)`, for a function that treats all axes alike, computed in the pencils' order.

    XLA cancels transposes that meet, but not those with arithmetic between them. Those cost the default
    method a fifth of its image updates' time.
    """
    return z_first(function(*z_last(volumes)))


def to_pencils(volume: Float[Array, "*c z y x"]) -> Float[Array, "*c yx z"]:
    """Return a volume as pencils."""
    return z_last(volume).reshape(*volume.shape[:-3], -1, volume.shape[-3])


def from_pencils(pencils: Float[Array, "*c yx z"], grid: Grid) -> Float[Array, "*c z y x"]:
    """Undo `to_pencils`."""
    return z_first(pencils.reshape(*pencils.shape[:-2], *grid.shape[1:], grid.shape[0]))


def pencil_positions(grid: Grid) -> tuple[Float[Array, " yx"], Float[Array, " yx"]]:
    """Return the x and the y of each pencil, in mm."""
    _, ny, nx = grid.shape
    return jnp.tile(grid.coordinates(2), ny), jnp.repeat(grid.coordinates(1), nx)


def planes_per_slab(grid: Grid, geometry: Geometry) -> int:
    """Return the largest power of two that keeps the steepest ray within a voxel of its true height."""
    rise_per_plane = geometry.cone_slope * max(grid.voxel_size[1:]) / grid.voxel_size[0]
    doublings = math.floor(math.log2(_MAX_RISE_VOXELS / rise_per_plane) + 1e-6)
    return int(np.clip(2**doublings, 1, _MAX_PLANES_PER_SLAB))


def most_slabs(grid: Grid, planes: int) -> int:
    """Return a bound on the slabs that a view crosses, for rays within 45° of the panel's normal."""
    _, hy, hx = grid.voxel_size
    _, length_y, length_x = grid.extent
    diagonal_mm = math.hypot(length_x + hx, length_y + hy)
    return math.ceil(2**0.5 * diagonal_mm / (planes * min(hx, hy)))


def depth_range(
    grid: Grid, view: Geometry, radius_mm: Any = jnp.inf
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the least and the greatest depth from the source of the grid's part within `radius_mm`."""
    source, _, normal = view.frame()
    _, hy, hx = grid.voxel_size
    _, length_y, length_x = grid.extent
    centre_mm = (grid.center[2] - source[0]) * normal[0] + (grid.center[1] - source[1]) * normal[1]
    half_mm = (jnp.abs(normal[0]) * (length_x + hx) + jnp.abs(normal[1]) * (length_y + hy)) / 2
    near_mm = jnp.maximum(centre_mm - half_mm, view.source_to_axis - radius_mm - max(hx, hy))
    near_mm = jnp.maximum(near_mm, 0.0)
    far_mm = jnp.minimum(centre_mm + half_mm, view.source_to_axis + radius_mm + max(hx, hy))
    return near_mm, far_mm


def within(grid: Grid, j: Int[Array, "*n"], i: Int[Array, "*n"], radius_mm: Any) -> Bool[Array, "*n"]:
    """Whether the pencils at these y and x indices lie within `radius_mm`, with a voxel to spare."""
    y_mm = grid.origin[1] + grid.voxel_size[1] * j.astype(jnp.float32)
    x_mm = grid.origin[2] + grid.voxel_size[2] * i.astype(jnp.float32)
    return x_mm**2 + y_mm**2 <= (jnp.float32(radius_mm) + max(grid.voxel_size[1:])) ** 2


def hat(distance: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return the weight of linear interpolation, max(1 − |distance|, 0)."""
    return jnp.maximum(1 - jnp.abs(distance), 0)


def linear_taps(position: Float[Array, "*n"], count: int) -> tuple[Int[Array, "2 *n"], Float[Array, "2 *n"]]:
    """Return each position's two neighbours among `count` samples, and their weights: 0 beyond the ends."""
    position = jnp.clip(position, -2, count + 1)
    below = jnp.floor(position)
    tap = below + jnp.arange(2, dtype=position.dtype).reshape(2, *[1] * position.ndim)
    weight = jnp.where((tap >= 0) & (tap < count), hat(position - tap), 0)
    return jnp.clip(tap, 0, count - 1).astype(jnp.int32), weight


def weighted_rows(
    table: Float[Array, "c n z"], index: Int[Array, "k *m"], weight: Float[Array, "k *m"]
) -> Array:
    """Return Σₖ weight[k] · table[:, index[k]], computed as one fused loop."""
    index, weight = materialise((index, weight))
    if len(index) > _WRITTEN_OUT_TAPS:
        return (take(table, index, 1) * weight[..., None]).sum(1)
    terms = [take(table, row, 1) * share[..., None] for row, share in zip(index, weight, strict=True)]
    return sum(terms[1:], terms[0])


def spread_rows(
    table: Float[Array, "c n z"],
    index: Int[Array, "k *m"],
    weight: Float[Array, "k *m"],
    rows: Float[Array, "c *m z"],
) -> Float[Array, "c n z"]:
    """Add weight[k] · rows to table[:, index[k]], which is the transpose of `weighted_rows`."""
    # Taps of no weight share one index, and a GPU would queue them all to add their zeros there.
    index = jnp.where(weight == 0, table.shape[1], index)
    terms = rows[:, None] * weight[..., None]
    return table.at[:, index].add(terms, mode="drop", wrap_negative_indices=False)


def transposed(tables: Float[Array, "*n a b"]) -> Float[Array, "*n b a"]:
    """Transpose as a step of its own. Fused with a gather, it would keep that from vectorising."""
    return materialise(jnp.swapaxes(materialise(tables), -1, -2))


def accumulate_views(
    add: Callable[[Array, Array, Geometry], Array],
    start: Array,
    images: Array,
    geometry: Geometry,
    views_per_step: int,
) -> Array:
    """Fold `add(total, images, views)` over batches of views, so that the volume is rewritten once a batch.

    The last batch is padded with blank images.
    """
    geometry = jax.tree.map(jnp.asarray, geometry)
    if views_per_step == geometry.views:
        return add(start, images, geometry)

    def step(number: Array, total: Array) -> Array:
        index = number * views_per_step + jnp.arange(views_per_step, dtype=jnp.int32)
        is_view = (index < geometry.views).reshape(-1, *[1] * (images.ndim - 1))
        index = jnp.minimum(index, geometry.views - 1)
        return add(total, jnp.where(is_view, take(images, index), 0), geometry[index])

    return lax.fori_loop(0, steps_to_cover(geometry.views, views_per_step), step, start)
