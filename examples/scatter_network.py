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
    """The widths of the Gaussians, as shares of the panel's side."""
    open_counts: float = eqx.field(static=True)

    def __init__(self, open_counts: float, key: jax.Array):
        hidden_key, output_key = jax.random.split(key)
        hidden = eqx.nn.Conv2d(2, 12, kernel_size=3, padding=1, key=hidden_key)
        output = eqx.nn.Conv2d(12, 3, kernel_size=1, key=output_key)
        self.layers = eqx.nn.Sequential([hidden, eqx.nn.Lambda(jax.nn.silu), output])
        self.widths = jnp.array([0.2, 0.4, 1.0])
        self.open_counts = open_counts

    def predict(self, signal: jax.Array) -> jax.Array:
        """The scatter in `CELLS`, from the total signal as [view, row, column]. Both are in counts."""
        transmission = jdcbct.shrink(signal, CELLS) / self.open_counts
        depth = jnp.maximum(-jnp.log(transmission), 0)
        features = jnp.stack([depth / 3, 4 * depth * jnp.exp(-depth)], 1)
        sources = jnp.exp(jax.vmap(self.layers)(features)) * depth[:, None]
        position = jnp.linspace(0, 1, CELLS[0])
        distance = (position[:, None] - position) / self.widths[:, None, None]
        gaussians = jnp.exp(-(distance**2))
        scatter = jnp.einsum("kar,vkrc,kbc->vab", gaussians, sources, gaussians)
        # This factor brings the untrained network near the usual size of scatter.
        return 1e-4 * self.open_counts * scatter

    def __call__(self, red: jax.Array, grid: jdcbct.Grid, signal: jax.Array, key: jax.Array) -> jax.Array:
        return jdcbct.expand(self.predict(signal), signal.shape[1:])


def random_ellipsoid(grid: jdcbct.Grid, random: np.random.Generator) -> np.ndarray:
    """The RED of an ellipsoid of soft tissue, about as large as a head."""
    centre_mm = random.uniform(-20, 20, 3)
    radii_mm = random.uniform(60, 120, 3)
    red = random.uniform(0.95, 1.2)
    z, y, x = np.ix_(*[(grid.coordinates(axis) - centre_mm[axis]) / radii_mm[axis] for axis in range(3)])
    inside = z**2 + y**2 + x**2 < 1
    return np.float32(inside * red)


def training_set(scan: jdcbct.Scan, count: int, photons: float) -> tuple[jax.Array, jax.Array]:
    """The signal and the scatter of `count` ellipsoids, each in one view and in the scan's own beam."""
    grid = jdcbct.Grid((48, 48, 48), 6.0)
    view = scan.geometry[:1]
    model = jdcbct.build_model(scan.beam, view, scan.flat)
    random = np.random.default_rng(0)
    signals = []
    scatters = []
    for key in jax.random.split(jax.random.key(0), count):
        red = random_ellipsoid(grid, random)
        scatter = jdcbct.monte_carlo(red, grid, view, model, key, photons, CELLS).total
        signals.append(jdcbct.expected_counts(red, grid, view, model, key, scatter, rays=0))
        scatters.append(scatter)
    return jnp.concatenate(signals), jnp.concatenate(scatters)


def train(network: ScatterNetwork, signal: jax.Array, scatter: jax.Array, steps: int) -> ScatterNetwork:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    def misfit(network: ScatterNetwork) -> jax.Array:
        return jnp.mean(jnp.log(network.predict(signal) / scatter) ** 2)

    @eqx.filter_jit
    def step(network: ScatterNetwork, state: optax.OptState) -> tuple[ScatterNetwork, optax.OptState]:
        gradient = eqx.filter_grad(misfit)(network)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, change), state

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state = step(network, state)
    return network


def learn(scan: jdcbct.Scan, bodies: int = 48, photons: float = 1e5, steps: int = 600) -> ScatterNetwork:
    """A network for the scan's scanner. It never sees the scan's projections."""
    untrained = ScatterNetwork(float(scan.flat.max()), jax.random.key(1))
    signal, scatter = training_set(scan, bodies, photons)
    return train(untrained, signal, scatter, steps)


def no_scatter(red: jax.Array, grid: jdcbct.Grid, signal: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.zeros_like(signal)


if __name__ == "__main__":
    scanner = jdcbct.simulate.SCANNERS["head"]
    geometry = scanner.geometry(views=120, pixels=64)
    scan, truth = jdcbct.simulate_scan(jdcbct.phantom("head"), geometry, scanner.beam())
    estimates = {"no scatter": no_scatter, "network": learn(scan)}
    for label, estimate in estimates.items():
        method = jdcbct.make_method("default", scan, scatter=estimate)
        result = jdcbct.reconstruct(scan, method=method)
        errors = jdcbct.score(result, truth)
        print(f"{label}: RED is off by {errors['mre']:.2f}%")
