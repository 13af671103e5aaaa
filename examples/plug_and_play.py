"""A plug-and-play denoiser in the joint loop, on a low-dose scan.

python examples/plug_and_play.py
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp

import jdcbct


class Bilateral(eqx.Module):
    """Each voxel becomes a mean of those neighbours that resemble it. Put your own network here."""

    noise_red: float = 0.06

    def __call__(self, red: jax.Array, grid: jdcbct.Grid) -> jax.Array:
        padded = jnp.pad(red, 1, "edge")
        weighted_sum = 0.0
        total_weight = 0.0
        for corner in itertools.product(range(3), repeat=3):
            neighbour = jax.lax.dynamic_slice(padded, corner, grid.shape)
            difference = (neighbour - red) / self.noise_red
            weight = jnp.exp(-(difference**2) / 2)
            weighted_sum += weight * neighbour
            total_weight += weight
        return weighted_sum / total_weight


if __name__ == "__main__":
    scanner = jdcbct.simulate.SCANNERS["head"]
    geometry = scanner.geometry(views=120, pixels=64)
    scan, truth = jdcbct.simulate_scan(jdcbct.phantom("head"), geometry, scanner.beam(), photons=1e4)
    priors = {"no prior": jdcbct.Prior(), "denoiser": Bilateral()}
    for label, prior in priors.items():
        method = jdcbct.make_method("default", scan, prior=prior)
        result = jdcbct.reconstruct(scan, method=method)
        errors = jdcbct.score(result, truth)
        print(f"{label}: RED is off by {errors['mre_voxel']:.2f}% voxel by voxel")
