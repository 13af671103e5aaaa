"""Any flat panel maps exactly onto an upright one seen from the same source. This resamples its images."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import ndimage

from jdcbct.geometry.panel_pose import pixel_rays, shadow_mm
from jdcbct.geometry.views import Geometry, pose_of

# A resampled pixel is unmeasured if a smaller share of its weight lies on measured pixels.
_MIN_MEASURED_WEIGHT = 0.3
_LINEAR = 1
_CUBIC = 3


def _homographies(given: Geometry, wanted: Geometry, xp: Any = np) -> Float[Any, "views 3 3"]:
    """Return the maps from the wanted panel's (row, column, 1) to a multiple of the given panel's."""
    return xp.linalg.solve(pixel_rays(pose_of(given, xp)), pixel_rays(pose_of(wanted, xp)))


def _mapped_pixels(homography: Float[Any, "3 3"], shape: tuple[int, ...]) -> list[Any]:
    """Return the row and the column to which the map takes each pixel of a panel of this shape."""
    row = np.arange(shape[0], dtype=np.float32)[:, None]
    column = np.arange(shape[1], dtype=np.float32)
    new_row, new_column, scale = (a * row + (b * column + c) for a, b, c in homography)
    return [new_row / scale, new_column / scale]


def warp(images: Float[Array, "*c views r k"], given: Geometry, wanted: Geometry) -> Float[Array, "..."]:
    """Return images of the given panel at the pixels of the wanted one.

    The result is linear in the images, and differentiable in both panels.
    """

    def one_view(view: tuple[Array, Array]) -> Array:
        channels, homography = view
        pixels = _mapped_pixels(homography, wanted.shape)

        def one_channel(image: Array) -> Array:
            return jax.scipy.ndimage.map_coordinates(image, pixels, _LINEAR, "nearest")

        return jax.vmap(one_channel)(channels)

    homographies = _homographies(given, wanted, jnp).astype(images.dtype)
    by_view = jnp.swapaxes(images.reshape(-1, *images.shape[-3:]), 0, 1)
    warped = lax.map(one_view, (by_view, homographies))
    return jnp.swapaxes(warped, 0, 1).reshape(*images.shape[:-2], *wanted.shape)


def warp_adjoint(
    images: Float[Array, "*c views r k"], given: Geometry, wanted: Geometry
) -> Float[Array, "..."]:
    """The transpose of `warp`. It takes images of the wanted panel, and returns images of the given one."""
    blank = jnp.zeros((*images.shape[:-2], *given.shape), images.dtype)
    _, transpose = jax.vjp(lambda stack: warp(stack, given, wanted), blank)
    return transpose(images)[0]


def _interpolate(
    image: Float[np.ndarray, "r k"], pixels: list[np.ndarray], order: int
) -> Float[np.ndarray, "rows columns"]:
    """Interpolate from the finite pixels alone. The result is NaN where there are next to none."""
    measured = np.isfinite(image)
    if not measured.all():
        nearest = ndimage.distance_transform_edt(~measured, return_distances=False, return_indices=True)
        image = image[tuple(nearest)]
    weight = ndimage.map_coordinates(measured.astype(np.float32), pixels, order=_LINEAR, mode="grid-constant")
    values = ndimage.map_coordinates(image, pixels, np.float32, order, mode="nearest")
    return np.where(weight > _MIN_MEASURED_WEIGHT, values, np.float32(np.nan))


def _panel_map_resampler(tilted: Geometry) -> Callable[[Any], np.ndarray]:
    """Return a function that resamples what belongs to the panel and not to a view, such as its gain.

    It takes the mean tilt, and carries the outer pixels on past the panel's edges.
    """
    upright = tilted.upright()
    rows, columns = _mapped_pixels(_homographies(tilted, upright).mean(0), upright.shape)
    pixels = [np.clip(rows, 0, tilted.shape[0] - 1), np.clip(columns, 0, tilted.shape[1] - 1)]
    return lambda image: _interpolate(np.asarray(image, np.float32), pixels, _LINEAR)


def upright_views(
    views: Iterable[Any], flat: Float[Any, "r k"], tilted: Geometry, indices: Iterable[int]
) -> Iterator[Float[np.ndarray, "rows columns"]]:
    """Yield the counts on the upright panel, for views with these numbers. Unmeasured corners are NaN.

    Line integrals are interpolated by cubic splines, since straight lines would blur thin bone.
    """
    upright = tilted.upright()
    homographies = _homographies(tilted, upright)
    flat = np.asarray(flat)
    upright_flat = _panel_map_resampler(tilted)(flat)
    for index, view in zip(indices, views, strict=True):
        counts = np.asarray(view)
        pixels = _mapped_pixels(homographies[index], upright.shape)
        with np.errstate(invalid="ignore", divide="ignore"):
            log_transmission = _interpolate(np.log(counts / flat), pixels, _CUBIC)
            resampled = upright_flat * np.exp(log_transmission)
        saturated = np.isposinf(counts)
        if saturated.any():
            resampled[ndimage.map_coordinates(saturated, pixels, order=0)] = np.inf
        yield resampled


def upright_parts(scan: Any, tilted: Geometry) -> dict[str, Any]:
    """Return the fields of a `Scan` that follow its panel, other than the views, for the upright panel."""
    upright = tilted.upright()
    resample = _panel_map_resampler(tilted)
    parts = {"geometry": upright, "flat": resample(scan.flat)}
    if scan.beam.bowtie_mm is not None:
        bowtie_mm = resample(np.broadcast_to(scan.beam.bowtie_mm, tilted.shape))
        parts["beam"] = dataclasses.replace(scan.beam, bowtie_mm=bowtie_mm[upright.shape[0] // 2])
    if scan.panel.gain is not None:
        parts["panel"] = dataclasses.replace(scan.panel, gain=resample(scan.panel.gain))
    if scan.flats_by_angle is not None:
        ratio = np.stack([resample(image) for image in scan.flats_by_angle.ratio])
        parts["flats_by_angle"] = dataclasses.replace(scan.flats_by_angle, ratio=ratio)
    if scan.field_mm is not None:
        parts["field_mm"] = _upright_field_mm(scan.field_mm, tilted, upright)
    return parts


def _upright_field_mm(field_mm: Any, tilted: Geometry, upright: Geometry) -> Float[np.ndarray, " 4"]:
    """Return the collimated field on the upright panel, from where the middles of its four edges fall."""
    low_row, high_row, low_column, high_column = np.asarray(field_mm, float)
    middles_mm = np.array([[low_row, 0], [high_row, 0], [0, low_column], [0, high_column]])
    edges_mm = shadow_mm(pose_of(tilted), middles_mm).mean(0)
    edges_mm -= np.mean(upright.detector_offset - tilted.detector_offset, 0)
    return np.column_stack([edges_mm.min(0), edges_mm.max(0)]).ravel()
