"""The interface of a panel effect, which a scan can carry. `physics.panel_effects` has the built-in ones."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.nodes import expand

# Fixed-point steps of the default `remove_from_flat`.
_FLAT_STEPS = 6


class PanelEffect(eqx.Module):
    """One thing that the panel does to the signal. Subclass it, and list it in `Panel(effects=...)`.

    Only `apply` is required. It sees whole views in the order of acquisition, so it may mix them. A
    class that treats all views alike and apart can set `mixes_views = False`, which saves memory.

    Args:
        removal_steps: The number of fixed-point steps of the default `remove`.
    """

    mixes_views: ClassVar[bool] = True
    removal_steps: int = eqx.field(static=True, default=20, kw_only=True)

    @abc.abstractmethod
    def apply(
        self, signal: Float[Any, "*views rows columns"], open_signal: Float[Any, "*#views rows columns"]
    ) -> Float[Any, "*views rows columns"]:
        """Return the signal after this effect.

        Args:
            signal: Counts before it, [view, row, column].
            open_signal: What they would be with no object; it broadcasts against `signal`.
        """

    def remove(
        self, recorded: Float[Any, "*views rows columns"], open_signal: Float[Any, "*#views rows columns"]
    ) -> Float[Any, "*views rows columns"]:
        """Undo `apply`. This default iterates, which suits changes of under half the signal.

        Each step is signal ← signal + recorded − apply(signal).

        Args:
            recorded: Counts after this effect, [view, row, column].
            open_signal: Counts with no object, before this effect.
        """

        def improve(_: Any, signal: Array) -> Array:
            return signal + recorded - self.apply(signal, open_signal).astype(signal.dtype)

        return lax.fori_loop(0, self.removal_steps, improve, jnp.asarray(recorded))

    def apply_to_flat(self, flat: Float[Any, "rows columns"], views: int) -> Float[Any, "rows columns"]:
        """Return the flat field after this effect, which is the last frame of a steady exposure.

        Args:
            flat: Counts with no object, before this effect.
            views: The number of views in the scan.
        """
        frames = jnp.broadcast_to(flat, (views, *flat.shape))
        return self.apply(frames, frames)[-1].astype(flat.dtype)

    def remove_from_flat(self, flat: Float[Any, "rows columns"], views: int) -> Float[Any, "rows columns"]:
        """Undo `apply_to_flat`.

        Args:
            flat: Counts with no object, after this effect.
            views: The number of views in the scan.
        """
        frames = jnp.broadcast_to(flat, (views, *flat.shape))

        def improve(_: Any, guess: Array) -> Array:
            open_signal = jnp.broadcast_to(guess, frames.shape)
            return self.remove(frames, open_signal)[-1].astype(guess.dtype)

        return lax.fori_loop(0, _FLAT_STEPS, improve, jnp.asarray(flat))


class SameInTheFlat(PanelEffect):
    """An effect that leaves the mean flat field as it is."""

    def apply_to_flat(self, flat: Any, views: int) -> Any:
        return flat

    def remove_from_flat(self, flat: Any, views: int) -> Any:
        return flat


class FlatByAngle(SameInTheFlat):
    """The open beam's change around the orbit, as when the bowtie sags. `FlatFields.effect` makes one.

    Args:
        ratio: The open beam at a few angles over its mean, in cells that tile the panel.
        weights: The weights that interpolate from those angles to each view.
        removal_steps: It is not used, since the removal is exact.
    """

    ratio: Float[Any, "k r c"]
    weights: Float[Any, "views k"]

    def _by_view(self, shape: tuple[int, ...]) -> Array:
        at_pixels = expand(jnp.asarray(self.ratio), shape[-2:])
        return jnp.tensordot(self.weights, at_pixels, 1, precision="highest")

    def apply(self, signal: Any, open_signal: Any) -> Any:
        return signal * self._by_view(signal.shape)

    def remove(self, recorded: Any, open_signal: Any) -> Any:
        return recorded / self._by_view(recorded.shape)
