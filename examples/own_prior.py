"""Your own reconstruction: optax on a Poisson likelihood and your own prior, through our forward model.

python examples/own_prior.py scan.h5
"""

import sys

import jax
import jax.numpy as jnp
import optax

import jdcbct


def prior(red: jax.Array) -> jax.Array:
    """Total variation, rounded at the tip. Put yours here."""
    return sum(jnp.sqrt(jnp.diff(red, axis=axis) ** 2 + 1e-4).mean() for axis in range(3))


def refine(
    scan: jdcbct.Scan, red: jax.Array, grid: jdcbct.Grid, steps: int = 30, weight: float = 1e-3
) -> jax.Array:
    """Improve an image by Adam. Multiple scatter is simulated once, and single scatter at every step."""
    geometry = scan.geometry
    key = jax.random.key(0)
    model = jdcbct.build_model(scan.beam, geometry, scan.flat, panel=scan.panel, field_mm=scan.field_mm)
    multiple = jdcbct.monte_carlo(red, grid, geometry, model, key, photons=2e4, cells=(4, 4)).multiple

    def loss(red: jax.Array) -> jax.Array:
        counts = jdcbct.expected_counts(red, grid, geometry, model, key, multiple, rays=64, nodes=(8, 8))
        # This divergence is the Poisson likelihood's negative logarithm, but for a constant.
        divergence = optax.losses.generalized_kl_divergence(jnp.log(counts), scan.data)
        misfit = divergence.sum() / scan.data.sum()
        return misfit + weight * prior(red)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @jax.jit
    def step(red: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        gradient = jax.grad(loss)(red)
        change, state = optimiser.update(gradient, state)
        return optax.projections.projection_non_negative(red + change), state

    state = optimiser.init(red)
    for _ in range(steps):
        red, state = step(red, state)
    return red


if __name__ == "__main__":
    # The scan is made small, since every step simulates scatter in every view.
    binned = jdcbct.read_scan(sys.argv[1], binning=4)
    scan = binned.select_views(slice(None, None, 8))
    start = jdcbct.reconstruct(scan)
    red = refine(scan, jnp.asarray(start.red), start.grid)
    print(f"the prior moved RED by {jnp.abs(red - start.red).mean():.4f} on average")
