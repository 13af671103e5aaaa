"""What the panel does to the signal that reaches it, as a sequence of effects that can each be undone."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct.geometry import centred

_FLAT_STEPS = 6


class PanelEffect(eqx.Module):
    """One thing that the panel does to the signal. Subclass it, and list it in `Panel(effects=...)`.

    Only `apply` is required. It sees whole views in the order of acquisition, so it may mix them. A
    class that treats all views alike and apart can set `mixes_views = False`, which saves memory.

    Args:
        removal_steps: Fixed-point steps of the default `remove`.
    """

    mixes_views: ClassVar[bool] = True
    removal_steps: int = eqx.field(static=True, default=20, kw_only=True)

    @abc.abstractmethod
    def apply(
        self, signal: Float[Any, "*views rows columns"], open_signal: Float[Any, "*#views rows columns"]
    ) -> Float[Any, "*views rows columns"]:
        """The signal after this effect.

        Args:
            signal: Counts before it, [view, row, column].
            open_signal: What they would be with no object; it broadcasts against `signal`.
        """

    def remove(
        self, recorded: Float[Any, "*views rows columns"], open_signal: Float[Any, "*#views rows columns"]
    ) -> Float[Any, "*views rows columns"]:
        """The inverse of `apply`. This default iterates; it suits changes of under half the signal.

        Args:
            recorded: Counts after this effect, [view, row, column].
            open_signal: Counts with no object, before this effect.
        """

        def improve(_: Any, signal: Array) -> Array:
            return signal + recorded - self.apply(signal, open_signal).astype(signal.dtype)

        return lax.fori_loop(0, self.removal_steps, improve, jnp.asarray(recorded))

    def apply_to_flat(self, flat: Float[Any, "rows columns"], views: int) -> Float[Any, "rows columns"]:
        """The flat field after this effect: the last frame of a steady exposure.

        Args:
            flat: Counts with no object, before this effect.
            views: The number of views in the scan.
        """
        frames = jnp.broadcast_to(flat, (views, *flat.shape))
        return self.apply(frames, frames)[-1].astype(flat.dtype)

    def remove_from_flat(self, flat: Float[Any, "rows columns"], views: int) -> Float[Any, "rows columns"]:
        """The inverse of `apply_to_flat`.

        Args:
            flat: Counts with no object, after this effect.
            views: The number of views in the scan.
        """
        frames = jnp.broadcast_to(flat, (views, *flat.shape))

        def improve(_: Any, guess: Array) -> Array:
            return self.remove(frames, jnp.broadcast_to(guess, frames.shape))[-1].astype(guess.dtype)

        return lax.fori_loop(0, _FLAT_STEPS, improve, jnp.asarray(flat))


class SameInTheFlat(PanelEffect):
    """An effect that leaves the mean flat field as it is."""

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return flat

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return flat


class Background(SameInTheFlat):
    """A share of the open signal that stays behind any object: off-focal radiation and long-range glare.

    Args:
        fraction: That share, from 0 to 0.5.
        removal_steps: Not used: the removal is exact.
    """

    fraction: Any

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return (1 - self.fraction) * signal + self.fraction * open_signal

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return (recorded - self.fraction * open_signal) / (1 - self.fraction)


class Glare(PanelEffect):
    """A share of the signal that is spread by a Gaussian.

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
        def spread_along(axis: int) -> Array:
            x = centred(signal.shape[axis], self.pixel_size[axis])
            weights = jnp.exp(-(((x[:, None] - x) / self.sigma_mm) ** 2) / 2)
            return weights / weights.sum(1, keepdims=True)

        spread = jnp.einsum(
            "ar,...rc,bc->...ab", spread_along(-2), signal, spread_along(-1), precision="highest"
        )
        return (1 - self.fraction) * signal + self.fraction * spread

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return self.apply(flat, flat)

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return self.remove(flat, flat)


def _open_signals(effects: Sequence[PanelEffect], open_signal: Any, like: Any) -> list[Any]:
    """The open beam as it arrives at each effect, in the shape of `like`."""
    arriving = [jnp.broadcast_to(open_signal, like.shape)]
    for effect in effects[:-1]:
        arriving.append(effect.apply(arriving[-1], arriving[-1]).astype(like.dtype))
    return arriving[: len(effects)]


def apply_effects(
    effects: Sequence[PanelEffect], signal: Float[Any, "*shape"], open_signal: Any
) -> Float[Any, "*shape"]:
    for effect, arriving in zip(effects, _open_signals(effects, open_signal, signal), strict=True):
        signal = effect.apply(signal, arriving).astype(signal.dtype)
    return signal


def remove_effects(
    effects: Sequence[PanelEffect], recorded: Float[Any, "*shape"], open_signal: Any
) -> Float[Any, "*shape"]:
    for effect, arriving in zip(
        effects[::-1], _open_signals(effects, open_signal, recorded)[::-1], strict=True
    ):
        recorded = effect.remove(recorded, arriving).astype(recorded.dtype)
    return recorded


@eqx.filter_jit
def flat_after(
    effects: Sequence[PanelEffect], flat: Float[Any, "rows columns"], views: int
) -> Float[Array, "rows columns"]:
    for effect in effects:
        flat = effect.apply_to_flat(flat, views)
    return flat


@eqx.filter_jit
def flat_before(
    effects: Sequence[PanelEffect], flat: Float[Any, "rows columns"], views: int
) -> Float[Array, "rows columns"]:
    for effect in reversed(effects):
        flat = effect.remove_from_flat(flat, views)
    return flat
