"""The tube's output in each view, which links the scan's counts to the flat field's units."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdcbct._util.nodes import NODES, shrink
from jdcbct.forward.counts import background_share
from jdcbct.physics.model import Model


def open_nodes(model: Model) -> Float[Array, "r c"]:
    return shrink(jnp.asarray(model.source.open_signal), NODES)


class Exposure(eqx.Module):
    """Where it is measured beside the object, the scatter there makes it seem too high."""

    apparent: Float[Any, " views"]
    """As first taken: stated, measured, or one for a tube that seems steady."""
    open_weight: Float[Any, "views r c"]
    """The nodes beside the object; zero in a view that has none, or whose output is stated."""
    beside: Float[Any, " views"]
    """The signal there, over the flat field."""
    moved: Bool[Any, ""]
    """Whether the exposure follows that signal."""
    level: Any = 0.0
    """What is added to every pixel, in the flat field's units."""

    def lift(self, scatter: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        return (self.open_weight * scatter / jnp.maximum(open_nodes(model), 1e-15)).sum((1, 2))

    def given(self, scatter: Float[Array, "views r c"], model: Model) -> Float[Array, " views"]:
        """The true exposure, for scatter in the flat field's units."""
        lifted = 1 + (1 - background_share(model)) * self.lift(scatter + self.level, model)
        return jnp.where(self.moved, self.beside / lifted, self.apparent)

    def corrected(
        self, signal: Float[Array, "views r c"], scatter: Float[Array, "views r c"], model: Model
    ) -> Float[Array, "views r c"]:
        """A signal that was scaled by the apparent exposure, scaled by the true one and less the level."""
        return signal * (self.apparent / self.given(scatter, model))[:, None, None] - self.level

    def scatter_in_counts(
        self, scatter: Float[Array, "views r c"], model: Model
    ) -> Float[Array, "views r c"]:
        return scatter * (self.given(scatter, model) * (1 - background_share(model)))[:, None, None]

    def scatter_from_counts(
        self, counts: Float[Array, "views r c"], model: Model
    ) -> Float[Array, "views r c"]:
        """The inverse of `scatter_in_counts`, where there is no level."""
        measured = jnp.maximum(self.beside - self.lift(counts, model), 0.1 * self.beside)
        exposure = jnp.where(self.moved, measured, self.apparent)
        return counts / (exposure * (1 - background_share(model)))[:, None, None]

    def signal_in_counts(self, signal: Float[Array, "views r c"], model: Model) -> Float[Array, "views r c"]:
        """The same for a signal that was scaled by the apparent exposure."""
        return signal * (self.apparent * (1 - background_share(model)))[:, None, None]
