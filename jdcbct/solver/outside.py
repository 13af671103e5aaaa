"""A body that is wider than the field of view: its outer part is taken to be solid, up to an outline.

The data give how much matter lies outside in each direction, but hardly how far out. Spread thinly it makes
the image too dark, and heaped at the rim too bright. So it is packed against the rim at the density that the
body has there. A couch is thin where it crosses the rim, and is left alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdcbct.solver.region import Region

_SECTORS = 48
_OUTLINES = 40  # radii at which each sector's content is tabulated
_SOLID = (0.5, 0.8)  # over this range of density at the rim, a sector comes to count as the body's
_DENSITIES = (0.9, 1.5)
_TRUNCATED_SECTORS = 0.5  # in a slice, on average


def _polar(region: Region) -> tuple[Array, Array, Array]:
    """Each pencil's radius and shares in the sectors, and the width of the rings at the rim."""
    y, x = jnp.meshgrid(*map(region.domain.coordinates, (1, 2)), indexing="ij")
    turn = jnp.arctan2(y, x).reshape(-1, 1) * (_SECTORS / (2 * np.pi)) - np.arange(_SECTORS, dtype=np.float32)
    shares = jnp.maximum(1 - jnp.abs((turn + _SECTORS / 2) % _SECTORS - _SECTORS / 2), 0)
    return jnp.hypot(x, y).ravel(), shares, 2 * jnp.maximum(region.seen_mm / 40, region.domain.voxel_size[2])


def _by_sector(values: Array, shares: Array) -> Array:
    return jnp.matmul(values, shares, precision="highest")


def _rim_of_body(
    image: Float[Array, "z y x"], region: Region
) -> tuple[Float[Array, "z s"], Float[Array, "z s"]]:
    """By slice and sector: from 0 to 1, how surely the body crosses the rim; and its density just inside."""
    (radius, shares, width), pencils, means = _polar(region), image.reshape(len(image), -1), []
    for inner, outer in ((3, 1), (1, 0)):
        ring = ((radius > region.seen_mm - inner * width) & (radius <= region.seen_mm - outer * width))[
            :, None
        ]
        ring = jnp.where(ring, shares, 0)
        means.append(_by_sector(pencils, ring) / jnp.maximum(ring.sum(0), 1e-6))
    return jnp.clip((jnp.minimum(*means) - _SOLID[0]) / (_SOLID[1] - _SOLID[0]), 0, 1), means[0]


def is_truncated(image: Float[Array, "z y x"], region: Region) -> Bool[Array, ""]:
    """Whether a body, and not only a couch, crosses the rim."""
    if region.seen_mm is None:
        return jnp.zeros((), bool)
    sectors = (_rim_of_body(image, region)[0] > 0.5).sum(dtype=jnp.float32)
    return sectors > _TRUNCATED_SECTORS * (image > 0.5).any((1, 2)).sum(dtype=jnp.float32)


def pack_outside(image: Float[Array, "z y x"], region: Region) -> Float[Array, "z y x"]:
    """The image, relative to water, with the body's outer part made solid."""
    (radius, shares, width), (crosses, density) = _polar(region), _rim_of_body(image, region)
    pencils, density = image.reshape(len(image), -1), jnp.clip(density, *_DENSITIES)
    # The outermost ring is packed too: there a wrong amount outside shows, as a bright or dark rim.
    start, voxel_mm = region.seen_mm - width, region.domain.voxel_size[2]
    # Far matter is crossed by fewer of the measured rays.
    weight = jnp.where(radius >= start, (start / jnp.maximum(radius, start)) ** 2, 0)

    def within(outline_mm: Array) -> Array:
        return jnp.clip((outline_mm - radius) / voxel_mm + 0.5, 0, 1)

    outlines = start + (region.radius_mm - start) * np.linspace(0, 1, _OUTLINES, dtype=np.float32)
    held = _by_sector(weight * within(outlines[:, None]), shares)
    outline = jax.vmap(jnp.interp, (1, 1, None), 1)(
        _by_sector(pencils * weight, shares) / density, held, outlines
    )
    crosses, density, outline = (_by_sector(a, shares.T) for a in (crosses, density, outline))
    packed = pencils + jnp.where(radius >= start, crosses * (density * within(outline) - pencils), 0)
    return region.confine(packed.reshape(image.shape))
