"""Rough scatter in every view, from its own signal, to follow the changes between the simulated views.

Scatter changes quickly with the angle where a gap opens, as between an arm and the chest. A spline misses
that, so only what these guides leave unexplained is interpolated.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct._util.nodes import gaussian_matrix

_WIDTHS = (0.06, 0.15, 0.4)  # the standard deviations of the guides' kernels, over the panel's side
_ESCAPE_POWER = 0.8  # of a ray's transmission; its scatter finds shorter ways out than the ray itself
_DARKEST = 1e-5  # transmission
_RIDGE = 0.01  # the guides are much alike, so their shares are held small


def pencil_guides(
    primary: Float[Array, "views r c"], open_signal: Float[Array, "r c"]
) -> Float[Array, "guides views r c"]:
    """What each ray scatters forward, but for a factor, spread over the panel by each of a few kernels."""
    transmission = jnp.maximum(primary / jnp.maximum(open_signal, 1e-15), _DARKEST)
    scattered = -open_signal * jnp.log(transmission) * transmission**_ESCAPE_POWER
    over_rows, over_columns = map(_kernels, open_signal.shape)
    return jnp.einsum("gar,vrc,gcb->gvab", over_rows, scattered, over_columns, precision="highest")


def _kernels(count: int) -> Float[np.ndarray, "guides count count"]:
    return np.stack([gaussian_matrix(count, width) for width in _WIDTHS])


def guide_shares(
    scatter: Float[Array, "k r c"], guides: Float[Array, "guides k r c"], signal: Float[Array, "k r c"]
) -> Float[Array, " guides"]:
    """The multiples of the guides that best explain the scatter's second differences from view to view.

    Each node counts by how much of its `signal` is scatter.
    """
    total = jnp.maximum(jnp.maximum(signal, scatter), 1e-15)
    weight = scatter / total / total
    bends = jnp.diff(jnp.concatenate([guides, scatter[None]]), 2, axis=1) * weight[1:-1]
    products = jnp.einsum("avrc,bvrc->ab", bends[:-1], bends, precision="highest")
    normal = products[:, :-1]
    ridge = jnp.diag(_RIDGE * jnp.diag(normal) + 1e-12)
    return jnp.linalg.solve(normal + ridge, products[:, -1])
