"""The tube's output in each view, which links the scan's counts to the flat field's units."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct._compat.solver import ReleasedExposure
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
        is_measured: Whether the output follows that signal, and is not taken as it first seemed.
        additive_level: What is added to every pixel, in the flat field's units.
    """

    apparent: Float[Any, " views"]
    open_weight: Float[Any, "views r c"]
    open_ratio: Float[Any, " views"]
    is_measured: Bool[Any, ""]
    additive_level: Any

    def in_open_beam(self, signal: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        """The mean of a signal beside the object, over the flat field."""
        return (self.open_weight * signal / jnp.maximum(open_nodes(model), 1e-15)).sum((1, 2))

    def tube_output(self, scatter: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        """The true output, given the scatter in the flat field's units."""
        stray = self.in_open_beam(scatter + self.additive_level, model)
        measured = self.open_ratio / (1 + (1 - background_share(model)) * stray)
        return jnp.where(self.is_measured, measured, self.apparent)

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
        output = jnp.where(self.is_measured, measured, self.apparent)
        return counts / _counts_per_signal(output, model)

    def signal_in_counts(self, signal: Float[Array, "views r c"], model: Model) -> Float[Array, "views r c"]:
        """A signal that was scaled by the apparent output, as the scan's counts."""
        return signal * _counts_per_signal(self.apparent, model)


def _counts_per_signal(output: Float[Any, " views"], model: Model) -> Float[Any, "views 1 1"]:
    return (output * (1 - background_share(model)))[:, None, None]
