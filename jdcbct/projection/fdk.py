"""Feldkamp-Davis-Kress filtered back projection, for full, short and half-fan scans."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Shaped
from scipy.fft import next_fast_len

from jdcbct._util.batches import Batches, steps_to_cover
from jdcbct._util.errors import InputError
from jdcbct._util.fusion import materialise, take
from jdcbct._util.precision import is_traced, single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.tilt import cover
from jdcbct.geometry.upright import warp
from jdcbct.geometry.views import Geometry
from jdcbct.projection.orbit import Orbit, redundancy, survey
from jdcbct.projection.sharding import OneShare, shares_of
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.projection.voxel_driven import backproject_voxelwise

# At least this many views are filtered in one step.
_FILTERED_VIEWS = 12
# Filtered rows are kept this many columns past each side of a centred panel.
_MARGIN_COLUMNS = 8
# A truncated row fades to zero over this share of its length, as a body would, instead of ending in a step.
_FADE_SHARE = 0.25


class FdkWeights(eqx.Module):
    """What FDK needs to know of the whole scan, while it works on a few views."""

    orbit: Orbit
    share: Float[Any, " views"]
    """Each view's part of the orbit, in radians."""
    offset_panel: bool = eqx.field(static=True)
    """As from `is_offset`."""


def _ramp(length: int) -> Float[np.ndarray, " frequencies"]:
    """Return the band-limited ramp filter for a pitch of one.

    It is made from its samples in space, so that its mean is right: h(0) = 1/4, h(n) = −1/(πn)² for odd n,
    and 0 for even n.
    """
    n = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(n % 2 == 1, -1 / (np.pi * np.maximum(n, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real.astype(np.float32)


def is_offset(geometry: Geometry) -> bool:
    """Whether the panel may be offset by more than a few pixels. A traced geometry always may."""
    if is_traced(geometry):
        return True
    geometry = jax.tree.map(np.asarray, geometry)
    magnification = geometry.source_to_detector / geometry.source_to_axis
    axis_shadow_mm = geometry.source_offset[:, 1] * (1 - magnification)
    offset_mm = np.abs(geometry.detector_offset[:, 1] - axis_shadow_mm).max()
    return bool(offset_mm > _MARGIN_COLUMNS / 2 * geometry.pixel_size[1])


def fdk_part(
    lines: Float[Array, "views rows columns"],
    share: Float[Array, " views"],
    weights: FdkWeights,
    grid: Grid,
    geometry: Geometry,
    batches: Batches,
    radius: float = math.inf,
    onto: Float[Array, "z y x"] | None = None,
) -> Float[Array, "z y x"]:
    """Return some views' part of the image, added to `onto`. The parts of all the views sum to the image.

    `share` is these views' part of the orbit, and zero for padding. `weights` is for the whole scan.
    Voxels farther than `radius` mm from the axis are left inexact.
    """
    rows, columns = geometry.shape
    pitch_mm = geometry.pixel_size[1]
    # The ramp spreads an offset panel's rays over the side that it lacks, so columns are added there.
    added = columns if weights.offset_panel else 2 * _MARGIN_COLUMNS
    offset_columns = jnp.tan(weights.orbit.fan).sum() / 2 * geometry.source_to_detector / pitch_mm
    added_before = jnp.clip(jnp.round(added / 2 + offset_columns), 0, added)
    shift_mm = jnp.stack([0 * added_before, (added / 2 - added_before) * pitch_mm], 1)
    wide = dataclasses.replace(
        geometry, shape=(rows, columns + added), detector_offset=geometry.detector_offset + shift_mm
    )

    def one_view(image: Array, view: Geometry, share: Array, added_before: Array) -> Array:
        return _filtered(_weighted(image, view, share, weights.orbit), added_before, columns + added)

    filtered = jax.vmap(one_view)(lines, geometry, share, added_before)
    return backproject_voxelwise(
        filtered, grid, wide, batches, distance_power=2, extend_rows=True, radius=radius, onto=onto
    )


def _weighted(
    image: Float[Array, "rows columns"], view: Geometry, share: Float[Array, ""], orbit: Orbit
) -> Float[Array, "rows columns"]:
    """Weight one view by each ray's cosine to the ray through the axis, and by its part of the orbit."""
    sdd_mm = view.source_to_detector
    u_mm = view.pixel_offsets(1)
    v_mm = view.pixel_offsets(0)[:, None]
    toward_axis_mm = sdd_mm - u_mm * view.source_offset[1] / view.source_to_axis
    cosine = toward_axis_mm / jnp.sqrt(sdd_mm**2 + u_mm**2 + v_mm**2)
    image = image * cosine
    # The ramp is for a pitch of one, so this also divides by this view's pitch at the axis.
    by_column = redundancy(orbit, view) * share * sdd_mm / (view.source_to_axis * view.pixel_size[1])
    return image * materialise(by_column)


def _filtered(
    image: Float[Array, "rows columns"], added_before: Float[Array, ""], width: int
) -> Float[Array, "rows width"]:
    """Apply the ramp filter to each row, and keep `width` columns from `added_before` before the first."""
    columns = image.shape[1]
    length = next_fast_len(2 * width, real=True)
    spare = (length - columns) // 2
    # The padded row is periodic, with half of its spare length on either side of the image.
    column = (jnp.arange(length, dtype=jnp.int32) - added_before.astype(jnp.int32) + spare) % length - spare
    past_edge = jnp.maximum(jnp.maximum(-column, column - (columns - 1)), 0).astype(image.dtype)
    fade = jnp.maximum(1 - past_edge / (_FADE_SHARE * columns), 0)
    extended = take(materialise(image), materialise(jnp.clip(column, 0, columns - 1)), 1)
    spectrum = jnp.fft.rfft(extended * materialise(fade)) * _ramp(length).astype(np.complex64)
    return jnp.fft.irfft(spectrum, length)[:, :width]


@validated
def fdk(
    lines: Shaped[ArrayLike, "views rows columns"],
    grid: Grid,
    geometry: Geometry,
    batches: Batches | None = None,
) -> Float[Array, "z y x"]:
    """Reconstruct from line integrals, in their units per mm. Beyond the cone, the outer rows are carried on.

    The views that it is given are taken for the whole scan, and are weighted by the arc that they cover.
    So on a slice of a geometry, or on a device's share inside your own `shard_map`, it gives the image of a
    shorter or sparser scan, and such images do not add up to the whole. To share the work among devices,
    pass all the lines and the whole geometry, sharded by view. Each device then filters and back projects
    its own views, and every device gets the whole image.

    Args:
        lines: The line integrals, [view, row, column].
        grid: The voxels to fill.
        geometry: The source and the panel in each view of a full turn, a short scan or a half fan.
        batches: The sizes of its steps; by default the first device's.
    """
    if jnp.shape(lines) != (geometry.views, *geometry.shape):
        raise InputError(f"the line integrals have shape {jnp.shape(lines)}, which is not the geometry's")
    lines = jnp.asarray(lines, jnp.float32)
    batches = batches or Batches.for_device()
    # A traced tilt cannot size the panel that suits it best, so it takes the one that covers it.
    upright = cover(geometry) if is_traced(geometry) else geometry.upright()
    offset_panel = is_offset(upright)
    geometry, upright = single_precision((geometry, upright))
    shares = shares_of(geometry, lines=lines)
    return shares.run(_fdk, shares, lines, grid, geometry, upright, offset_panel, batches)


@eqx.filter_jit
def _fdk(
    shares: OneShare,
    lines: Array,
    grid: Grid,
    geometry: Geometry,
    upright: Geometry,
    offset_panel: bool,
    batches: Batches,
) -> Array:
    orbit, orbit_share = survey(shares.whole(upright))

    def part_of_image(lines: Array, by_view: tuple[Geometry, Geometry, Array], orbit: Orbit) -> Array:
        views, upright_views, orbit_share = by_view
        if views.tilt is not None:
            lines = warp(lines, views, upright_views)
        weights = FdkWeights(orbit, orbit_share, offset_panel)
        return _sum_of_parts(lines, grid, upright_views, weights, batches)

    return shares.total(part_of_image, lines, (geometry, upright, orbit_share), orbit)


def _sum_of_parts(
    lines: Array, grid: Grid, geometry: Geometry, weights: FdkWeights, batches: Batches
) -> Float[Array, "z y x"]:
    """Filter and back project a few views at a time, so that the filtered views are never all stored."""
    per_step = min(max(_FILTERED_VIEWS, batches.backprojected_views), geometry.views)

    def add_views(step: Array, total: Array) -> Array:
        index = step * per_step + jnp.arange(per_step, dtype=jnp.int32)
        is_view = index < geometry.views
        index = jnp.minimum(index, geometry.views - 1)
        share = jnp.where(is_view, weights.share[index], 0)
        image = fdk_part(lines[index], share, weights, grid, geometry[index], batches, onto=z_first(total))
        return z_last(image)

    start = z_last(jnp.zeros(grid.shape, jnp.float32))
    return z_first(lax.fori_loop(0, steps_to_cover(geometry.views, per_step), add_views, start))
