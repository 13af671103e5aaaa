"""The Gaussian smoothing that both kernel methods apply to a thickness map."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdcbct.geometry.grid import centred


def _gaussian_weights(cells: int, cell_mm: float, sigma_mm: Float[ArrayLike, ""]) -> Float[Array, "n n"]:
    """The matrix that smooths along one axis. Each of its rows sums to one."""
    position_mm = centred(cells, cell_mm)
    distance_mm = position_mm[:, None] - position_mm
    return jax.nn.softmax(-(distance_mm**2) / (2 * jnp.square(sigma_mm)))


def blurred(
    image: Float[Array, "r c"], sigma_mm: Float[ArrayLike, ""], cell_mm: tuple[float, ...]
) -> Float[Array, "r c"]:
    """Smooth an image with a Gaussian. The mean is over the panel only, as the object may go on past it."""
    over_rows = _gaussian_weights(image.shape[0], cell_mm[0], sigma_mm)
    over_columns = _gaussian_weights(image.shape[1], cell_mm[1], sigma_mm)
    return jnp.einsum("ir,rc,jc->ij", over_rows, image, over_columns, precision="highest")
