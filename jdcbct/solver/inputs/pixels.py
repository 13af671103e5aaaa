"""The panel's pixels as one level uses them: which the collimator hides, and whether they are binned."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jdcbct._util.fusion import materialise, take
from jdcbct._util.nodes import shrink
from jdcbct.physics.model import Model

_VALID_SHARE = 0.6  # of its pixels, for a binned one to count


class LitField(eqx.Module):
    """A beam that lights the whole panel."""

    def continued(self, images: Float[Array, "n rows columns"]) -> Float[Array, "n rows columns"]:
        """The images in which each pixel that the collimator hides has the value of the nearest lit one."""
        return images

    def binned(self, shape: tuple[int, ...]) -> LitField:
        """The same field for images that are binned to `shape`. A cell is lit if all its pixels are."""
        return self


class CollimatedField(LitField):
    """A beam that lights a part of the panel. For each row and column it holds the nearest lit one."""

    nearest_row: Int[Any, " rows"]
    nearest_column: Int[Any, " columns"]

    def continued(self, images: Array) -> Array:
        return take(take(images, self.nearest_row, 1), self.nearest_column, 2)

    def binned(self, shape: tuple[int, ...]) -> LitField:
        return CollimatedField(
            _nearest_cell(self.nearest_row, shape[0]), _nearest_cell(self.nearest_column, shape[1])
        )


def _nearest_cell(nearest_pixel: Int[Any, " pixels"], cells: int) -> Int[Array, " cells"]:
    pixels = len(nearest_pixel)
    first = -(-nearest_pixel[0] * cells // pixels)
    last = (nearest_pixel[-1] + 1) * cells // pixels - 1
    return jnp.clip(jnp.arange(cells, dtype=jnp.int32), first, jnp.maximum(last, 0))


class Readout(eqx.Module):
    """The views are used in the pixels in which they are stored."""

    def stored_model(self, model: Model) -> Model:
        """The model for the stored pixels, on which the panel's effects act."""
        return model

    def binned(
        self, signal: Float[Array, "n R C"], valid: Bool[Array, "n R C"], shape: tuple[int, ...]
    ) -> tuple[Float[Array, "n rows columns"], Bool[Array, "n rows columns"]]:
        """Stored views and their valid pixels, in the pixels that are used."""
        return signal, valid


class BinnedReadout(Readout):
    """The views stay as they are stored, and are averaged into larger pixels as each subset is read."""

    open_signal: Float[Any, "R C"]
    """The open beam in the stored pixels."""

    def stored_model(self, model: Model) -> Model:
        return eqx.tree_at(lambda model: model.source.open_signal, model, self.open_signal)

    def binned(self, signal: Array, valid: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        signal = shrink(signal.astype(jnp.float32), shape)
        valid_share = shrink(valid.astype(jnp.float32), shape)
        return signal, materialise(valid_share > _VALID_SHARE)
