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
_FEATURES = 6
_WIDTH = 8
_DILATIONS = (1, 2, 3)  # with 5 × 5 taps, each cell sees 25 of the panel's 16 cells a side
_DEGREE = 8
_VIEWS_PER_STEP = 8


class Network(eqx.Module):
    """Three dilated convolutions. Their output is the logarithm of multiple scatter over `level`."""

    layers: tuple[eqx.nn.Conv2d, ...]
    level: Float[Array, ""]
    """Typical multiple scatter, as a share of the brightest open signal."""

    def __init__(self, level: Any, key: PRNGKeyArray):
        widths, keys = (_FEATURES, _WIDTH, _WIDTH, 1), jax.random.split(key, len(_DILATIONS))
        self.layers = tuple(
            eqx.nn.Conv2d(
                widths[n], widths[n + 1], 5, padding=2 * d, dilation=d, dtype=jnp.float32, key=keys[n]
            )
            for n, d in enumerate(_DILATIONS)
        )
        self.level = jnp.asarray(level, jnp.float32)

    def __call__(
        self,
        signal: Float[Any, "views rows columns"],
        open_signal: Float[Any, "rows columns"],
        cells: tuple[int, ...] = (16, 16),
    ) -> Float[Array, "views r c"]:
        """Multiple scatter per pixel, from the total signal, in the `cells` that it was fitted in."""
        signal, open_signal = jnp.float32(signal), jnp.float32(open_signal)
        return self.level * open_signal.max() * _relative(self.layers, _features(signal, open_signal, cells))


def _features(signal: Array, open_signal: Array, cells: tuple[int, ...]) -> Float[Array, "views f r c"]:
    """What the kernel's source term is made of, and the place on the panel; all of order one."""
    passed = jnp.clip(signal / jnp.maximum(open_signal, 1e-20), 1e-4, 1)
    light, depth = open_signal / open_signal.max(), -jnp.log(passed)
    lit = shrink(
        light * jnp.stack([4 * passed * depth, 1 - passed, depth / 3, jnp.ones_like(depth)], 1), cells
    )
    place = np.stack(np.meshgrid(*(np.linspace(-1, 1, n, dtype=np.float32) for n in cells), indexing="ij"))
    return jnp.concatenate([lit, jnp.broadcast_to(place, (len(lit), *place.shape))], 1)


def _relative(layers: tuple, features: Float[Array, "views f r c"]) -> Float[Array, "views r c"]:
    for layer in layers[:-1]:
        features = jax.nn.silu(jax.vmap(layer)(features))
    rough = jax.vmap(layers[-1])(features)[:, 0]
    rows, columns = map(_low_pass, rough.shape[1:])
    return jnp.exp(jnp.minimum(jnp.einsum("ar,vrc,bc->vab", rows, rough, columns, precision="highest"), 10))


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
    """Least squares against simulated multiple scatter, from random weights; nothing is pretrained.

    Args:
        signal: The total signal of some views, in counts, at any resolution.
        open_signal: The flat field at the same resolution, in counts.
        multiple: Those views' multiple scatter, in counts, in cells that tile the panel.
        key: Seeds the weights and the order of the views.
        steps: Of Adam.
    """
    signal, open_signal, multiple = (jnp.asarray(a, jnp.float32) for a in (signal, open_signal, multiple))
    start_key, order_key = jax.random.split(key)
    level = jnp.maximum(multiple.mean() / open_signal.max(), 1e-12)
    features = _features(signal, open_signal, multiple.shape[1:])
    target = multiple / (level * open_signal.max())
    network = Network(level, start_key)
    optimiser = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.01, steps // 20, steps), b2=0.95)

    def misfit(layers: tuple, batch: Array) -> Array:
        return optax.squared_error(_relative(layers, features[batch]), target[batch]).mean()

    def step(carry: Any, batch: Array) -> tuple[Any, None]:
        layers, state = carry
        gradient = jax.grad(misfit)(layers, batch)
        with jax.numpy_dtype_promotion("standard"):  # optax's schedules need it
            change, state = optimiser.update(gradient, state)
        return (optax.apply_updates(layers, change), state), None

    batches = jax.random.permutation(order_key, jnp.arange(steps * _VIEWS_PER_STEP) % len(target))
    layers = lax.scan(step, (network.layers, optimiser.init(network.layers)), batches.reshape(steps, -1))[0][
        0
    ]
    return eqx.tree_at(lambda n: n.layers, network, layers)
