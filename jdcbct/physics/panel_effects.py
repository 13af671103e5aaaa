"""What the panel does to the signal that reaches it, as a sequence of effects that can each be undone."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct.data.panel_effect import PanelEffect, SameInTheFlat
from jdcbct.geometry.grid import centred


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
