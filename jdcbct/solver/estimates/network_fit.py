"""The network in the kernel's place: `HybridScatter(fit=NetworkFit())`."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct.scatter.network import FIT_STEPS, fit_network
from jdcbct.solver.estimates.hybrid import MultipleScatterFit


class NetworkFit(MultipleScatterFit):
    """A shallow convolutional network, fitted anew to each Monte Carlo.

    Args:
        steps: How many steps of Adam train it.
    """

    steps: int = eqx.field(static=True, default=FIT_STEPS)

    def __call__(
        self,
        simulated: Float[Any, "k R C"],
        multiple: Float[Any, "k r c"],
        signal: Float[Any, "views R C"],
        open_signal: Float[Any, "R C"],
        panel_mm: tuple[float, ...],
        key: PRNGKeyArray,
    ) -> Float[Array, "views r c"]:
        network = fit_network(simulated, open_signal, multiple, key, self.steps)
        return network(signal, open_signal, multiple.shape[1:])
