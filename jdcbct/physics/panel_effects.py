"""What the panel does to the signal that reaches it, as a sequence of effects that can each be undone."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jdcbct._util.nodes import expand, shrink
from jdcbct.data.panel_effect import PanelEffect, SameInTheFlat
from jdcbct.geometry.grid import centred

_MOST_GLARE_CELLS = 160 * 160  # a larger panel's glare tail is spread on coarser cells, to save time


class Background(SameInTheFlat):
    """A share of the open signal that stays behind any object: off-focal radiation and long-range glare.

    The panel records (1 - fraction) · signal + fraction · open signal.

    Args:
        fraction: That share, from 0 to 0.5.
        removal_steps: Not used: the removal is exact.
    """

    fraction: Any

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return (1 - self.fraction) * signal + self.fraction * open_signal

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return (recorded - self.fraction * open_signal) / (1 - self.fraction)


class GlareTail(PanelEffect):
    """Glare as a sum of Gaussians, which can follow any tail. What passes the panel's rim is lost.

    The panel records (1 - Σ share) · signal + Σ share · (signal ∗ Gaussian).

    Args:
        share: The share of the signal that each Gaussian spreads.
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

    def _cells(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The rows and columns of the cells on which the signal is spread."""
        binning = math.ceil(math.sqrt(math.prod(shape) / _MOST_GLARE_CELLS))
        return tuple(math.ceil(pixels / binning) for pixels in shape)

    def _weights(self, axis: int, pixels: int, cells: int) -> Float[Array, "k cells cells"]:
        """What each cell along one axis receives from each other: each Gaussian's integral over that one."""
        edges_mm = np.linspace(0, pixels * self.pixel_size[axis], cells + 1)
        centres_mm = (edges_mm[1:] + edges_mm[:-1]) / 2
        edges_mm[0] -= self.beyond_mm[2 * axis]
        edges_mm[-1] += self.beyond_mm[2 * axis + 1]
        distance_mm = np.float32(edges_mm - centres_mm[:, None])
        sigma_mm = jnp.asarray(self.sigma_mm, jnp.float32)[:, None, None]
        return jnp.diff(ndtr(distance_mm / sigma_mm))

    def _spreader(self, shape: tuple[int, ...]) -> Callable[[Array], Array]:
        """The function that gives the glare of one image, Σ share · (image ∗ Gaussian)."""
        cells = self._cells(shape)
        share = jnp.asarray(self.share, jnp.float32)
        row_weights = self._weights(0, shape[0], cells[0]) * share[:, None, None]
        column_weights = self._weights(1, shape[1], cells[1])

        def spread(image: Array) -> Array:
            coarse = image if cells == shape else shrink(image, cells)
            glare = jnp.einsum("kar,rc,kbc->ab", row_weights, coarse, column_weights, precision="highest")
            return glare if cells == shape else expand(glare, shape)

        return spread

    def _unspread_share(self) -> Float[Array, ""]:
        return 1 - jnp.sum(jnp.asarray(self.share, jnp.float32))

    def apply(self, signal: Any, open_signal: Any) -> Any:
        spread = self._spreader(signal.shape[-2:])
        unspread = self._unspread_share()
        return _map_over_views(lambda image: unspread * image + spread(image), signal)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        spread = self._spreader(recorded.shape[-2:])
        unspread = self._unspread_share()

        def without_glare(image: Array) -> Array:
            def improve(_: Any, guess: Array) -> Array:
                residual = image - unspread * guess - spread(guess)
                # Richardson's best step for eigenvalues that lie between `unspread` and one.
                return guess + residual * (2 / (1 + unspread))

            return lax.fori_loop(0, self.removal_steps, improve, image)

        return _map_over_views(without_glare, recorded)

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return self.apply(flat, flat)

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return self.remove(flat, flat)


def _map_over_views(function: Callable[[Array], Array], images: Any) -> Array:
    stack = jnp.asarray(images, jnp.float32).reshape(-1, *images.shape[-2:])
    return lax.map(function, stack).reshape(images.shape)


class _NormalisedTail(GlareTail):
    """A tail that is sampled at every pixel's centre and normalised, so that an even signal stays even."""

    def _cells(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _weights(self, axis: int, pixels: int, cells: int) -> Float[Array, "k cells cells"]:
        centres_mm = centred(pixels, self.pixel_size[axis])
        distance_mm = np.float32(centres_mm[:, None] - centres_mm)
        sigma_mm = jnp.asarray(self.sigma_mm, jnp.float32)[:, None, None]
        weights = jnp.exp(-((distance_mm / sigma_mm) ** 2) / 2)
        return weights / weights.sum(-1, keepdims=True)


class Glare(PanelEffect):
    """A share of the signal that is spread by a Gaussian.

    It acts as a `GlareTail` of one term whose weights are normalised, so that the rim does not darken.

    Args:
        fraction: That share, from 0 to 0.3.
        sigma_mm: The Gaussian's standard deviation on the panel, in mm.
        pixel_size: Row and column pitch, in mm.
        removal_steps: Fixed-point steps of `remove`.
    """

    fraction: Any
    sigma_mm: Any
    pixel_size: tuple[float, ...] = eqx.field(static=True, converter=tuple)
    removal_steps: int = eqx.field(static=True, default=6, kw_only=True)

    def apply(self, signal: Any, open_signal: Any) -> Any:
        tail = _NormalisedTail(jnp.atleast_1d(self.fraction), jnp.atleast_1d(self.sigma_mm), self.pixel_size)
        return tail.apply(signal, open_signal)

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return self.apply(flat, flat)

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return self.remove(flat, flat)


class Lag(SameInTheFlat):
    """Charge that is trapped, and read out in later frames. A scan starts with none; a flat field is steady.

    The panel records (1 - Σ share) · signal + Σ share · trapped. After each frame, the trapped charge becomes
    d · trapped + (1 - d) · signal, with d = exp(-1 / frames).

    Args:
        share: The share of each frame's signal that each kind of trap holds back.
        frames: The time constant of each, in frames.
        removal_steps: Not used: the removal is exact.
    """

    share: Float[Any, " k"]
    frames: Float[Any, " k"]

    def _frame_by_frame(self, images: Any, convert: Callable[..., tuple[Array, Array]]) -> Array:
        """`convert(image, prompt_share, released)` gives the signal that arrived, and the converted image."""
        share = jnp.asarray(self.share, jnp.float32)
        prompt_share = 1 - share.sum()
        decay = jnp.exp(-1 / jnp.asarray(self.frames, jnp.float32))
        decay = jnp.expand_dims(jnp.ravel(decay), tuple(range(1, images.ndim)))

        def next_frame(trapped: Array, image: Array) -> tuple[Array, Array]:
            released = jnp.tensordot(share, trapped, 1, precision="highest")
            arrived, converted = convert(image, prompt_share, released)
            return decay * trapped + (1 - decay) * arrived, converted

        empty_traps = jnp.zeros((len(share), *images.shape[1:]), jnp.float32)
        return lax.scan(next_frame, empty_traps, jnp.asarray(images, jnp.float32))[1]

    def apply(self, signal: Any, open_signal: Any) -> Any:
        def add_lag(arrived: Array, prompt_share: Array, released: Array) -> tuple[Array, Array]:
            return arrived, prompt_share * arrived + released

        return self._frame_by_frame(signal, add_lag)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        def remove_lag(image: Array, prompt_share: Array, released: Array) -> tuple[Array, Array]:
            arrived = (image - released) / prompt_share
            return arrived, arrived

        return self._frame_by_frame(recorded, remove_lag)


class PixelGain(PanelEffect):
    """Each pixel's own sensitivity. Unlike the beam's profile, it multiplies the scatter too.

    Args:
        gain: The sensitivity, [row, column], which is near one.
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


def _open_signals(effects: Sequence[PanelEffect], open_signal: Any, like: Any) -> list[Any]:
    """The open beam as it arrives at each effect, in the shape of `like`."""
    arriving = [jnp.broadcast_to(open_signal, like.shape)]
    for effect in effects[:-1]:
        arriving.append(effect.apply(arriving[-1], arriving[-1]).astype(like.dtype))
    return arriving[: len(effects)]


def apply_effects(
    effects: Sequence[PanelEffect], signal: Float[Any, "*shape"], open_signal: Any
) -> Float[Any, "*shape"]:
    """What the panel records of `signal`. `open_signal` is the open beam before all the effects."""
    open_signals = _open_signals(effects, open_signal, signal)
    for effect, arriving in zip(effects, open_signals, strict=True):
        signal = effect.apply(signal, arriving).astype(signal.dtype)
    return signal


def remove_effects(
    effects: Sequence[PanelEffect], recorded: Float[Any, "*shape"], open_signal: Any
) -> Float[Any, "*shape"]:
    """The inverse of `apply_effects`, for the same `open_signal`."""
    open_signals = _open_signals(effects, open_signal, recorded)
    for effect, arriving in zip(reversed(effects), reversed(open_signals), strict=True):
        recorded = effect.remove(recorded, arriving).astype(recorded.dtype)
    return recorded


@eqx.filter_jit
def flat_after(
    effects: Sequence[PanelEffect], flat: Float[Any, "rows columns"], views: int
) -> Float[Array, "rows columns"]:
    """The flat field that the panel records of the open beam `flat`, in a scan of so many `views`."""
    for effect in effects:
        flat = effect.apply_to_flat(flat, views)
    return flat


@eqx.filter_jit
def flat_before(
    effects: Sequence[PanelEffect], flat: Float[Any, "rows columns"], views: int
) -> Float[Array, "rows columns"]:
    """The inverse of `flat_after`: the open beam behind a recorded flat field."""
    for effect in reversed(effects):
        flat = effect.remove_from_flat(flat, views)
    return flat
