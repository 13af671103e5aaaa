"""The effects of a real flat panel: glare with a long tail, lag and pixel gain; and flat fields by angle."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jdcbct._util.nodes import expand, shrink
from jdcbct.data.panel_effect import PanelEffect, SameInTheFlat

_GLARE_CELLS = 160 * 160  # a larger panel's glare is spread on a coarser lattice


class GlareTail(PanelEffect):
    """Glare as a sum of Gaussians, which can follow any tail. What passes the panel's rim is lost.

    Args:
        share: Of the signal that each Gaussian spreads.
        sigma_mm: Each one's standard deviation on the panel, in mm.
        pixel_size: Row and column pitch, in mm.
        beyond_mm: How far a cropped panel goes on, lit as its outer pixels are, in mm: below and above the
            rows, then the columns.
        removal_steps: Fixed-point steps of `remove`.
    """

    mixes_views: ClassVar[bool] = False
    share: Float[Any, " k"]
    sigma_mm: Float[Any, " k"]
    pixel_size: tuple[float, ...] = eqx.field(static=True, converter=tuple)
    beyond_mm: tuple[float, ...] = eqx.field(static=True, converter=tuple, default=(0.0,) * 4)
    removal_steps: int = eqx.field(static=True, default=5, kw_only=True)

    def _spread_along(self, axis: int, pixels: int, cells: int) -> Float[Array, "k cells cells"]:
        edges = np.linspace(0, pixels * self.pixel_size[axis], cells + 1)
        centres = (edges[1:] + edges[:-1]) / 2
        edges[[0, -1]] += -self.beyond_mm[2 * axis], self.beyond_mm[2 * axis + 1]
        apart = np.float32(edges - centres[:, None])
        return jnp.diff(ndtr(apart / jnp.asarray(self.sigma_mm, jnp.float32)[:, None, None]))

    def _spreader(self, shape: tuple[int, ...]) -> Any:
        step = math.ceil(math.sqrt(math.prod(shape) / _GLARE_CELLS))
        cells = tuple(-(-n // step) for n in shape)
        rows, columns = map(self._spread_along, (0, 1), shape, cells)
        rows = rows * jnp.asarray(self.share, jnp.float32)[:, None, None]

        def spread(image: Array) -> Array:
            coarse = shrink(image, cells) if step > 1 else image
            glare = jnp.einsum("kar,rc,kbc->ab", rows, coarse, columns, precision="highest")
            return expand(glare, shape) if step > 1 else glare

        return spread

    def apply(self, signal: Any, open_signal: Any) -> Any:
        spread, kept = self._spreader(signal.shape[-2:]), 1 - jnp.sum(jnp.asarray(self.share, jnp.float32))
        return _each_view(lambda image: kept * image + spread(image), signal)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        spread, kept = self._spreader(recorded.shape[-2:]), 1 - jnp.sum(jnp.asarray(self.share, jnp.float32))

        def unspread(image: Array) -> Array:
            # Shortened steps converge whatever the share, and fastest for the smoothest errors too.
            def improve(_: Any, guess: Array) -> Array:
                return guess + (image - kept * guess - spread(guess)) * (2 / (1 + kept))

            return lax.fori_loop(0, self.removal_steps, improve, image)

        return _each_view(unspread, recorded)

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return self.apply(flat, flat)

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return self.remove(flat, flat)


def _each_view(function: Any, images: Any) -> Array:
    stack = jnp.asarray(images, jnp.float32).reshape(-1, *images.shape[-2:])
    return lax.map(function, stack).reshape(images.shape)


class Lag(SameInTheFlat):
    """Charge that is trapped, and read out in later frames. A scan starts with none; a flat field is steady.

    Args:
        share: Of each frame's signal that each kind of trap holds back.
        frames: The time constant of each, in frames.
        removal_steps: Not used: the removal is exact.
    """

    share: Float[Any, " k"]
    frames: Float[Any, " k"]

    def _run(self, images: Any, backward: bool) -> Array:
        share, decay = (
            jnp.asarray(self.share, jnp.float32),
            jnp.exp(-1 / jnp.asarray(self.frames, jnp.float32)),
        )
        decay, prompt = decay.reshape(-1, *[1] * (images.ndim - 1)), 1 - share.sum()

        def frame(traps: Array, image: Array) -> tuple[Array, Array]:
            late = jnp.tensordot(share, traps, 1, precision="highest")
            arriving = (image - late) / prompt if backward else image
            return decay * traps + (1 - decay) * arriving, arriving if backward else prompt * image + late

        empty = jnp.zeros((len(share), *images.shape[1:]), jnp.float32)
        return lax.scan(frame, empty, jnp.asarray(images, jnp.float32))[1]

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return self._run(signal, backward=False)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return self._run(recorded, backward=True)


class PixelGain(PanelEffect):
    """Each pixel's own sensitivity. Unlike the beam's profile, it multiplies the scatter too.

    Args:
        gain: Near one, [row, column].
        removal_steps: Not used: the removal is exact.
    """

    mixes_views: ClassVar[bool] = False
    gain: Float[Any, "rows columns"]

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return signal * self.gain

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return recorded / self.gain

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return flat * self.gain

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return flat / self.gain
