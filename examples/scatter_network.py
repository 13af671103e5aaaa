"""A scatter network, trained on our Monte Carlo of random ellipsoids and then used in the loop on a head.

python examples/scatter_network.py
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jdcbct

CELLS = (16, 16)


class ScatterNetwork(eqx.Module):
    """Two convolutions say how much each cell scatters, and three Gaussians spread it over the panel."""

    layers: eqx.nn.Sequential
    widths: jax.Array
    open_counts: float = eqx.field(static=True)

    def __init__(self, open_counts: float, key: jax.Array):
        first, second = jax.random.split(key)
        convolutions = eqx.nn.Conv2d(2, 12, 3, padding=1, key=first), eqx.nn.Conv2d(12, 3, 1, key=second)
        self.layers = eqx.nn.Sequential([convolutions[0], eqx.nn.Lambda(jax.nn.silu), convolutions[1]])
        self.widths, self.open_counts = jnp.array([0.2, 0.4, 1.0]), open_counts

    def predict(self, signal: jax.Array) -> jax.Array:
        depth = jnp.maximum(-jnp.log(jdcbct.shrink(signal, CELLS) / self.open_counts), 0)
        features = jnp.stack([depth / 3, 4 * depth * jnp.exp(-depth)], 1)
        sources = jnp.exp(jax.vmap(self.layers)(features)) * depth[:, None]
        x = jnp.linspace(0, 1, CELLS[0])
        spread = jnp.exp(-(((x[:, None] - x) / self.widths[:, None, None]) ** 2))
        return 1e-4 * self.open_counts * jnp.einsum("kar,vkrc,kbc->vab", spread, sources, spread)

    def __call__(self, red: jax.Array, grid: jdcbct.Grid, signal: jax.Array, key: jax.Array) -> jax.Array:
        return jdcbct.expand(self.predict(signal), signal.shape[1:])


def training_set(scan: jdcbct.Scan, count: int, photons: float) -> tuple[jax.Array, jax.Array]:
    """The signal and the scatter of one view each of water ellipsoids, in the scan's own beam."""
    grid, view, random = jdcbct.Grid((48, 48, 48), 6.0), scan.geometry[:1], np.random.default_rng(0)
    model, places = jdcbct.build_model(scan.beam, view, scan.flat), np.ix_(*map(grid.coordinates, range(3)))
    signals, scatters = [], []
    for key in jax.random.split(jax.random.key(0), count):
        axes = zip(places, random.uniform(-20, 20, 3), random.uniform(60, 120, 3), strict=True)
        inside = sum(((place - centre) / radius) ** 2 for place, centre, radius in axes) < 1
        red = np.float32(inside * random.uniform(0.95, 1.2))
        scatters.append(jdcbct.monte_carlo(red, grid, view, model, key, photons, CELLS).total)
        signals.append(jdcbct.expected_counts(red, grid, view, model, key, scatters[-1], rays=0))
    return jnp.concatenate(signals), jnp.concatenate(scatters)


def train(network: ScatterNetwork, signal: jax.Array, scatter: jax.Array, steps: int) -> ScatterNetwork:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @eqx.filter_jit
    def step(network: ScatterNetwork, state: optax.OptState) -> tuple[ScatterNetwork, optax.OptState]:
        gradient = eqx.filter_grad(lambda n: jnp.mean(jnp.log(n.predict(signal) / scatter) ** 2))(network)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state = step(network, state)
    return network


def learn(scan: jdcbct.Scan, bodies: int = 48, photons: float = 1e5, steps: int = 600) -> ScatterNetwork:
    untrained = ScatterNetwork(float(scan.flat.max()), jax.random.key(1))
    return train(untrained, *training_set(scan, bodies, photons), steps)


if __name__ == "__main__":
    scanner = jdcbct.simulate.SCANNERS["head"]
    scan, truth = jdcbct.simulate_scan(jdcbct.phantom("head"), scanner.geometry(120, 64), scanner.beam())
    for label, estimate in (
        ("no scatter", lambda red, grid, signal, key: 0 * signal),
        ("network", learn(scan)),
    ):
        result = jdcbct.reconstruct(scan, method=jdcbct.make_method("default", scan, scatter=estimate))
        print(f"{label}: RED is off by {jdcbct.score(result, truth)['mre']:.2f}%")
