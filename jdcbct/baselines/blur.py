"""The Gaussian smoothing that both kernel methods apply to a thickness map."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdcbct.geometry.grid import centred


def blurred(
    image: Float[Array, "r c"], sigma_mm: Float[ArrayLike, ""], cell_mm: tuple[float, ...]
) -> Float[Array, "r c"]:
    """A weighted mean over the panel only, since the object may go on past it."""
    rows, columns = (
        jax.nn.softmax(-((x[:, None] - x) ** 2) / (2 * jnp.square(sigma_mm)))
        for x in map(centred, image.shape, cell_mm)
    )
    return jnp.einsum("ir,rc,jc->ij", rows, image, columns, precision="highest")
