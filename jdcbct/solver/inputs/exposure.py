"""The tube's output in each view, which links the scan's counts to the flat field's units."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jdcbct._compat.solver import ReleasedExposure
from jdcbct._util.fusion import take
from jdcbct._util.nodes import NODES, shrink
from jdcbct.forward.counts import background_share
from jdcbct.physics.model import Model

_LEAST_PRIMARY = 0.1  # of the open beam's signal, whatever scatter a user's estimate claims there


def open_nodes(model: Model) -> Float[Array, "r c"]:
    """The open beam at the nodes."""
    return shrink(jnp.asarray(model.source.open_signal), NODES)


class Exposure(eqx.Module, ReleasedExposure):
    """An output that is measured in the open beam beside the object seems too high, by the scatter there.

    Attributes:
        apparent: The output as first taken: stated, measured, or one for a tube that seems steady.
        open_weight: The nodes beside the object; zero in a view that has none, or whose output is stated.
        open_ratio: The signal at those nodes, over the flat field.
        is_measured: Whether the output follows that signal. Otherwise it is as stated, or steady.
        jitters: Whether that signal jumps from view to view, so that the tube cannot be steady.
        additive_level: What is added to every pixel of the views, in the flat field's units.
        level_in_flat: How much of that level the flat field holds too, as it does if no dark field was taken.
    """

    apparent: Float[Any, " views"]
    open_weight: Float[Any, "views r c"]
    open_ratio: Float[Any, " views"]
    is_measured: Bool[Any, ""]
    jitters: Bool[Any, ""]
    additive_level: Any
    level_in_flat: Any

    @property
    def shows_open_beam(self) -> Bool[Array, " views"]:
        """The views in which the output can be measured."""
        return jnp.any(self.open_weight, (1, 2))

    def of_views(self, views: Int[Array, " k"]) -> "Exposure":
        """The exposure of some of the views."""
        return dataclasses.replace(
            self,
            apparent=take(self.apparent, views),
            open_weight=take(self.open_weight, views),
            open_ratio=take(self.open_ratio, views),
        )

    def in_open_beam(self, signal: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        """The mean of a signal beside the object, over the flat field. Views without any are interpolated."""
        means = (self.open_weight * signal / jnp.maximum(open_nodes(model), 1e-15)).sum((1, 2))
        return _interpolated(means, self.shows_open_beam)

    def stray_share(self, scatter: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        """The share by which scatter and the level make the open beam brighter than the flat field."""
        stray = scatter + self.additive_level - self.level_in_flat
        return (1 - background_share(model)) * self.in_open_beam(stray, model)

    def tube_output(self, scatter: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        """The true output, given the scatter in the flat field's units."""
        measured = self.open_ratio / (1 + self.stray_share(scatter, model))
        return jnp.where(self.is_measured, measured, self._unmeasured)

    @property
    def _unmeasured(self) -> Float[Array, " views"]:
        return jnp.where(self.shows_open_beam.any(), 1, self.apparent)

    def without_level(self, open_signal: Float[Any, "R C"]) -> Float[Array, "R C"]:
        """The open beam less the level that the flat field holds."""
        return jnp.maximum(open_signal - self.level_in_flat, _LEAST_PRIMARY * open_signal)

    def corrected(
        self, signal: Float[Array, "views r c"], scatter: Float[Array, "views r c"], model: Model
    ) -> Float[Array, "views r c"]:
        """A signal that was scaled by the apparent output, scaled by the true one and less the level."""
        rescaling = self.apparent / self.tube_output(scatter, model)
        return signal * rescaling[:, None, None] - self.additive_level

    def scatter_in_counts(
        self, scatter: Float[Array, "views r c"], model: Model
    ) -> Float[Array, "views r c"]:
        """Scatter in the flat field's units, as the scan's counts."""
        return scatter * _counts_per_signal(self.tube_output(scatter, model), model)

    def scatter_from_counts(
        self, counts: Float[Array, "views r c"], model: Model
    ) -> Float[Array, "views r c"]:
        """The inverse of `scatter_in_counts`, where there is no additive level."""
        measured = self.open_ratio - self.in_open_beam(counts, model)
        measured = jnp.maximum(measured, _LEAST_PRIMARY * self.open_ratio)
        output = jnp.where(self.is_measured, measured, self._unmeasured)
        return counts / _counts_per_signal(output, model)

    def signal_in_counts(self, signal: Float[Array, "views r c"], model: Model) -> Float[Array, "views r c"]:
        """A signal that was scaled by the apparent output, as the scan's counts."""
        return signal * _counts_per_signal(self.apparent, model)


def _interpolated(values: Float[Array, " views"], is_known: Bool[Array, " views"]) -> Float[Array, " views"]:
    """The values, with each unknown one on the line between the nearest known ones."""
    count = len(values)
    views = jnp.arange(count, dtype=jnp.int32)
    before = lax.cummax(jnp.where(is_known, views, -1))
    after = lax.cummin(jnp.where(is_known, views, count), reverse=True)
    between = jnp.float32(views - before) / jnp.float32(jnp.maximum(after - before, 1))
    share_after = jnp.where(before < 0, 1, jnp.where(after == count, 0, between))
    value_before = take(values, jnp.maximum(before, 0))
    value_after = take(values, jnp.minimum(after, count - 1))
    return value_before + share_after.astype(values.dtype) * (value_after - value_before)


def _counts_per_signal(output: Float[Any, " views"], model: Model) -> Float[Any, "views 1 1"]:
    return (output * (1 - background_share(model)))[:, None, None]
