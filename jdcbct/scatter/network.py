"""A shallow convolutional network for multiple scatter: the paper's proposed successor to its kernel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct._util.nodes import shrink
from jdcbct._util.validation import validated

FIT_STEPS = 400
_LEARNING_RATE = 0.01
_VIEWS_PER_STEP = 8
# The channels of the input (see `_features`), of the two hidden layers and of the output.
_CHANNELS = (6, 8, 8, 1)
# With these, each cell sees 25 cells a side, where the panel has 16.
_TAPS = 5
_DILATIONS = (1, 2, 3)
# The output is projected onto polynomials of this degree, in each direction.
_DEGREE = 8


class Network(eqx.Module):
    """Three dilated convolutions. Their output is the logarithm of multiple scatter over `level`."""

    layers: tuple[eqx.nn.Conv2d, ...]
    level: Float[Array, ""]
    """Typical multiple scatter, as a share of the brightest open signal."""

    def __init__(self, level: Any, key: PRNGKeyArray):
        keys = jax.random.split(key, len(_DILATIONS))
        layers = []
        for number, dilation in enumerate(_DILATIONS):
            layer = eqx.nn.Conv2d(
                in_channels=_CHANNELS[number],
                out_channels=_CHANNELS[number + 1],
                kernel_size=_TAPS,
                padding=_TAPS // 2 * dilation,
                dilation=dilation,
                dtype=jnp.float32,
                key=keys[number],
            )
            layers.append(layer)
        self.layers = tuple(layers)
        self.level = jnp.asarray(level, jnp.float32)

    def __call__(
        self,
        signal: Float[Any, "views rows columns"],
        open_signal: Float[Any, "rows columns"],
        cells: tuple[int, ...] = (16, 16),
    ) -> Float[Array, "views r c"]:
        """Multiple scatter per pixel, in counts.

        Args:
            signal: The total signal, in counts, at any resolution.
            open_signal: The flat field at the same resolution, in counts.
            cells: The rows and columns of the cells that the network was fitted in.
        """
        open_signal = jnp.float32(open_signal)
        features = _features(jnp.float32(signal), open_signal, cells)
        return self.level * open_signal.max() * _relative_scatter(self.layers, features)


def _features(signal: Array, open_signal: Array, cells: tuple[int, ...]) -> Float[Array, "views f r c"]:
    """What the kernel's source term is made of, and the place on the panel. All are of order one."""
    transmission = jnp.clip(signal / jnp.maximum(open_signal, 1e-20), 1e-4, 1)
    depth = -jnp.log(transmission)
    sources = jnp.stack([4 * transmission * depth, 1 - transmission, depth / 3, jnp.ones_like(depth)], 1)
    brightness = open_signal / open_signal.max()
    sources = shrink(brightness * sources, cells)
    axes = [np.linspace(-1, 1, count, dtype=np.float32) for count in cells]
    place = np.stack(np.meshgrid(*axes, indexing="ij"))
    places = jnp.broadcast_to(place, (len(sources), *place.shape))
    return jnp.concatenate([sources, places], 1)


def _relative_scatter(layers: tuple, features: Float[Array, "views f r c"]) -> Float[Array, "views r c"]:
    """Multiple scatter over its typical value."""
    for layer in layers[:-1]:
        features = jax.nn.silu(jax.vmap(layer)(features))
    output = jax.vmap(layers[-1])(features)[:, 0]
    over_rows = _low_pass(output.shape[1])
    over_columns = _low_pass(output.shape[2])
    logarithm = jnp.einsum("ar,vrc,bc->vab", over_rows, output, over_columns, precision="highest")
    return jnp.exp(jnp.minimum(logarithm, 10))


def _low_pass(count: int) -> Float[np.ndarray, "count count"]:
    """The projection onto low polynomials. Without it the network learns the Monte Carlo's noise."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _DEGREE)
    return (basis @ np.linalg.pinv(basis)).astype(np.float32)


@eqx.filter_jit
@validated
def fit_network(
    signal: Float[Array, "views rows columns"],
    open_signal: Float[Array, "rows columns"],
    multiple: Float[Array, "views r c"],
    key: PRNGKeyArray,
    steps: int = FIT_STEPS,
) -> Network:
    """Fit a network to simulated multiple scatter by least squares, from random weights.

    Args:
        signal: The total signal of some views, in counts, at any resolution.
        open_signal: The flat field at the same resolution, in counts.
        multiple: Those views' multiple scatter, in counts, in cells that tile the panel.
        key: Seeds the weights and the order of the views.
        steps: The number of steps of the Adam optimiser.
    """
    signal = jnp.asarray(signal, jnp.float32)
    open_signal = jnp.asarray(open_signal, jnp.float32)
    multiple = jnp.asarray(multiple, jnp.float32)
    weights_key, order_key = jax.random.split(key)
    level = jnp.maximum(multiple.mean() / open_signal.max(), 1e-12)
    features = _features(signal, open_signal, multiple.shape[1:])
    target = multiple / (level * open_signal.max())
    untrained = Network(level, weights_key)
    rates = optax.warmup_cosine_decay_schedule(
        0.0, _LEARNING_RATE, warmup_steps=steps // 20, decay_steps=steps
    )
    optimiser = optax.adam(rates, b2=0.95)

    def misfit(layers: tuple, views: Array) -> Array:
        return optax.squared_error(_relative_scatter(layers, features[views]), target[views]).mean()

    def step(carry: Any, views: Array) -> tuple[Any, None]:
        layers, optimiser_state = carry
        gradient = jax.grad(misfit)(layers, views)
        with jax.numpy_dtype_promotion("standard"):  # optax's schedules need it
            change, optimiser_state = optimiser.update(gradient, optimiser_state)
        return (optax.apply_updates(layers, change), optimiser_state), None

    visits = jnp.arange(steps * _VIEWS_PER_STEP) % len(target)
    views_by_step = jax.random.permutation(order_key, visits).reshape(steps, -1)
    start = (untrained.layers, optimiser.init(untrained.layers))
    (layers, _), _ = lax.scan(step, start, views_by_step)
    return eqx.tree_at(lambda network: network.layers, untrained, layers)
