"""A prior's weight, learned in reverse mode through a short reconstruction of a phantom that is known.

python examples/learned_weight.py
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jdcbct


class Smoothing(eqx.Module):
    """One step down the total variation, rounded at the tip."""

    log_weight: jax.Array

    def __call__(self, red: jax.Array, grid: jdcbct.Grid) -> jax.Array:
        def variation(red: jax.Array) -> jax.Array:
            return sum(jnp.sqrt(jnp.diff(red, axis=axis) ** 2 + 3e-3).sum() for axis in range(3))

        return red - jnp.exp(self.log_weight) * jax.grad(variation)(red)


def learn(scan: jdcbct.Scan, red: jax.Array, grid: jdcbct.Grid, steps: int) -> list[tuple[float, float]]:
    """The weight, and the RMS error of RED with it, at each step. The scan is taken to hold no scatter."""
    schedule = jdcbct.Schedule(passes=[1, 1, 1], relaxation=0.8)
    default = jdcbct.make_method("default", scan)
    method = dataclasses.replace(default, scatter=None, steps=schedule)
    problem = jdcbct.prepare(scan, method, grid)

    @jax.jit
    @jax.value_and_grad
    def error(prior: Smoothing, problem: jdcbct.Problem) -> jax.Array:
        trial = dataclasses.replace(method, prior=prior)
        solution = jdcbct.solve(problem, trial, jax.random.key(0))
        return jnp.sqrt(jnp.mean((solution.red - red) ** 2))

    prior = Smoothing(log_weight=jnp.log(jnp.float32(1e-3)))
    optimiser = optax.adam(0.4, b1=0.5)
    optimiser_state = optimiser.init(prior)
    history = []
    for _ in range(steps):
        rms, gradient = error(prior, problem)
        weight = jnp.exp(prior.log_weight)
        history.append((float(weight), float(rms)))
        change, optimiser_state = optimiser.update(gradient, optimiser_state)
        prior = optax.apply_updates(prior, change)
    return history


def main(views: int = 60, pixels: int = 48, steps: int = 12) -> list[tuple[float, float]]:
    scanner = jdcbct.simulate.SCANNERS["head"]
    head = jdcbct.phantom("head")
    geometry = scanner.geometry(views, pixels)
    scan, truth = jdcbct.simulate_scan(head, geometry, scanner.beam(), photons=1e3, scatter=False)
    history = learn(scan, truth.red, truth.grid, steps)
    for weight, rms in history:
        print(f"weight {weight:.4f}: RMS error {rms:.4f}")
    return history


if __name__ == "__main__":
    main()
