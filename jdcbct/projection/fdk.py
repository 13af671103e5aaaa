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

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct._util.fusion import materialise, take
from jdcbct._util.precision import is_traced, single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.tilt import cover
from jdcbct.geometry.upright import warp
from jdcbct.geometry.views import Geometry
from jdcbct.projection.orbit import Orbit, redundancy, survey
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.projection.voxel_driven import backproject_voxelwise

_FILTERED_VIEWS = 12
_MARGIN = 8


class FdkWeights(eqx.Module):
    """What FDK needs to know of the whole scan, while it works on a few views."""

    orbit: Orbit
    share: Float[Any, " views"]
    """Each view's part of the orbit, in radians."""
    offset_panel: bool = eqx.field(static=True)


def _ramp(length: int) -> Float[np.ndarray, " frequencies"]:
    """The band-limited ramp for unit pitch, from its samples in space so that its mean is right."""
    n = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(n % 2 == 1, -1 / (np.pi * np.maximum(n, 1)) ** 2, 0.25 * (n == 0))
    return np.fft.rfft(kernel).real.astype(np.float32)


def is_offset(geometry: Geometry) -> bool:
    """Whether the panel may be offset by more than a few pixels; a traced geometry may always be."""
    if is_traced(geometry):
        return True
    g = jax.tree.map(np.asarray, geometry)
    axis_shadow = g.source_offset[:, 1] * (1 - g.source_to_detector / g.source_to_axis)
    return bool(np.abs(g.detector_offset[:, 1] - axis_shadow).max() > _MARGIN / 2 * g.pixel_size[1])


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
    """Some views' part of the image, added to `onto`; `share` is theirs, and zero for padding."""
    (rows, columns), pitch, orbit = geometry.shape, geometry.pixel_size[1], weights.orbit
    # The ramp spreads an offset panel's rays over the side that it lacks, so keep columns there too.
    added = columns if weights.offset_panel else 2 * _MARGIN
    shift = jnp.tan(orbit.fan).sum() / 2 * geometry.source_to_detector / pitch
    before = jnp.clip(jnp.round(added / 2 + shift), 0, added)
    offset = geometry.detector_offset + jnp.stack([0 * before, (added / 2 - before) * pitch], 1)
    wide = dataclasses.replace(geometry, shape=(rows, columns + added), detector_offset=offset)
    length = next_fast_len(2 * (columns + added), real=True)

    def filtered(image: Array, view: Geometry, share: Array, before: Array) -> Array:
        sdd, u, v = view.source_to_detector, view.pixel_offsets(1), view.pixel_offsets(0)[:, None]
        cosine = (sdd - u * view.source_offset[1] / view.source_to_axis) / jnp.sqrt(sdd**2 + u**2 + v**2)
        image = (
            image
            * cosine
            * materialise(redundancy(orbit, view) * share * sdd / (view.source_to_axis * pitch))
        )
        # A truncated row fades out as a body would, instead of ending in a step.
        spare = (length - columns) // 2
        column = (jnp.arange(length, dtype=jnp.int32) - before.astype(jnp.int32) + spare) % length - spare
        distance = jnp.maximum(jnp.maximum(-column, column - (columns - 1)), 0).astype(image.dtype)
        fade = jnp.maximum(1 - distance / (columns / 4), 0)
        padded = take(materialise(image), materialise(jnp.clip(column, 0, columns - 1)), 1) * materialise(
            fade
        )
        return jnp.fft.irfft(jnp.fft.rfft(padded) * _ramp(length).astype(np.complex64), length)[
            :, : columns + added
        ]

    return backproject_voxelwise(
        jax.vmap(filtered)(lines, geometry, share, before), grid, wide, batches, 2, True, radius, onto
    )


@validated
def fdk(
    lines: Shaped[ArrayLike, "views rows columns"],
    grid: Grid,
    geometry: Geometry,
    batches: Batches | None = None,
) -> Float[Array, "z y x"]:
    """Reconstruct from line integrals, in their units per mm. Beyond the cone the image is extruded.

    Args:
        lines: Line integrals, [view, row, column].
        grid: The voxels to fill.
        geometry: Source and panel at each view: a full turn, a short scan or a half fan.
        batches: The sizes of its steps; by default the first device's.
    """
    if jnp.shape(lines) != (geometry.views, *geometry.shape):
        raise InputError(f"the line integrals have shape {jnp.shape(lines)}, which is not the geometry's")
    lines, batches = jnp.asarray(lines, jnp.float32), batches or Batches.for_device()
    if geometry.tilt is not None:
        upright = cover(geometry) if is_traced(geometry) else geometry.upright()
        lines, geometry = warp(lines, *single_precision((geometry, upright))), upright
    return _fdk(lines, grid, single_precision(geometry), is_offset(geometry), batches)


@eqx.filter_jit
def _fdk(lines: Array, grid: Grid, geometry: Geometry, offset_panel: bool, batches: Batches) -> Array:
    orbit, shares = survey(geometry)
    weights = FdkWeights(orbit, shares, offset_panel)
    chunk = min(max(_FILTERED_VIEWS, batches.backprojected_views), geometry.views)

    def add(step: Array, total: Array) -> Array:
        index = step * chunk + jnp.arange(chunk, dtype=jnp.int32)
        real, index = index < geometry.views, jnp.minimum(index, geometry.views - 1)
        share = jnp.where(real, weights.share[index], 0)
        return z_last(
            fdk_part(lines[index], share, weights, grid, geometry[index], batches, onto=z_first(total))
        )

    start = z_last(jnp.zeros(grid.shape, jnp.float32))
    return z_first(lax.fori_loop(0, -(-geometry.views // chunk), add, start))
