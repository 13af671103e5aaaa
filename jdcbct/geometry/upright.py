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

from jdcbct.geometry.tilt import pixel_rays, shadow_mm
from jdcbct.geometry.views import Geometry


def _homographies(seen: Geometry, wanted: Geometry, xp: Any = np) -> Float[Any, "views 3 3"]:
    """From the wanted panel's (row, column, 1) to the seen one's."""
    return xp.linalg.solve(pixel_rays(seen, xp), pixel_rays(wanted, xp))


def _places(homography: Float[Any, "3 3"], shape: tuple[int, ...]) -> list[Any]:
    row, column = np.arange(shape[0], dtype=np.float32)[:, None], np.arange(shape[1], dtype=np.float32)
    *place, depth = (a * row + (b * column + c) for a, b, c in homography)
    return [each / depth for each in place]


def warp(images: Float[Array, "*c views r k"], seen: Geometry, wanted: Geometry) -> Float[Array, "..."]:
    """Images of one panel at the pixels of another: linear in them, and differentiable in both panels."""

    def one_view(view: tuple[Array, Array]) -> Array:
        places = _places(view[1], wanted.shape)
        return jax.vmap(lambda image: jax.scipy.ndimage.map_coordinates(image, places, 1, "nearest"))(view[0])

    maps = _homographies(seen, wanted, jnp).astype(images.dtype)
    warped = lax.map(one_view, (jnp.swapaxes(images.reshape(-1, *images.shape[-3:]), 0, 1), maps))
    return jnp.swapaxes(warped, 0, 1).reshape(*images.shape[:-2], *wanted.shape)


def warp_adjoint(
    images: Float[Array, "*c views r k"], seen: Geometry, wanted: Geometry
) -> Float[Array, "..."]:
    blank = jnp.zeros((*images.shape[:-2], *seen.shape), images.dtype)
    return jax.vjp(lambda each: warp(each, seen, wanted), blank)[1](images)[0]


def _interpolate(
    image: Float[np.ndarray, "r k"], places: list[np.ndarray], order: int
) -> Float[np.ndarray, "rows columns"]:
    """From the finite pixels alone; NaN where there are next to none."""
    if not (good := np.isfinite(image)).all():
        nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
        image = image[tuple(nearest)]
    weight = ndimage.map_coordinates(good.astype(np.float32), places, order=1, mode="grid-constant")
    values = ndimage.map_coordinates(image, places, np.float32, order, mode="nearest")
    return np.where(weight > 0.3, values, np.float32(np.nan))


def _still(tilted: Geometry) -> Callable[[Any], np.ndarray]:
    """For what belongs to the panel and not to a view. It takes the mean tilt, and goes on past the rim."""
    upright = tilted.upright()
    places = _places(_homographies(tilted, upright).mean(0), upright.shape)
    places = [np.clip(each, 0, n - 1) for each, n in zip(places, tilted.shape, strict=True)]
    return lambda image: _interpolate(np.asarray(image, np.float32), places, 1)


def upright_views(
    views: Iterable[Any], flat: Float[Any, "r k"], tilted: Geometry, indices: Iterable[int]
) -> Iterator[Float[np.ndarray, "rows columns"]]:
    """The counts in the views so numbered. Corners that nothing measured are NaN.

    Line integrals are interpolated by cubic splines, since straight lines would blur thin bone.
    """
    upright, flat = tilted.upright(), np.asarray(flat)
    maps, new_flat = _homographies(tilted, upright), _still(tilted)(flat)
    for index, view in zip(indices, map(np.asarray, views), strict=True):
        places = _places(maps[index], upright.shape)
        with np.errstate(invalid="ignore", divide="ignore"):
            resampled = new_flat * np.exp(_interpolate(np.log(view / flat), places, 3))
        if (saturated := np.isposinf(view)).any():
            resampled[ndimage.map_coordinates(saturated, places, order=0)] = np.inf
        yield resampled


def upright_parts(scan: Any, tilted: Geometry) -> dict[str, Any]:
    """The fields of a `Scan` that follow its panel, but for the views."""
    upright, still = tilted.upright(), _still(tilted)
    parts = {"geometry": upright, "flat": still(scan.flat)}
    if scan.beam.bowtie_mm is not None:
        bowtie = still(np.broadcast_to(scan.beam.bowtie_mm, tilted.shape))[upright.shape[0] // 2]
        parts["beam"] = dataclasses.replace(scan.beam, bowtie_mm=bowtie)
    if scan.panel.gain is not None:
        parts["panel"] = dataclasses.replace(scan.panel, gain=still(scan.panel.gain))
    if (turning := scan.flats_by_angle) is not None:
        parts["flats_by_angle"] = dataclasses.replace(turning, ratio=np.stack([*map(still, turning.ratio)]))
    if scan.field_mm is not None:
        edges = shadow_mm(tilted, np.reshape(scan.field_mm, (4, 1)) * np.repeat(np.eye(2), 2, 0)).mean(0)
        edges -= np.mean(upright.detector_offset - tilted.detector_offset, 0)
        parts["field_mm"] = np.column_stack([edges.min(0), edges.max(0)]).ravel()
    return parts
