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
        padded, total, weights = jnp.pad(red, 1, "edge"), 0.0, 0.0
        for corner in itertools.product(range(3), repeat=3):
            other = jax.lax.dynamic_slice(padded, corner, grid.shape)
            weight = jnp.exp(-(((other - red) / self.noise_red) ** 2) / 2)
            total, weights = total + weight * other, weights + weight
        return total / weights


if __name__ == "__main__":
    scanner = jdcbct.simulate.SCANNERS["head"]
    setting = jdcbct.phantom("head"), scanner.geometry(views=120, pixels=64), scanner.beam()
    scan, truth = jdcbct.simulate_scan(*setting, photons=1e4)
    for label, prior in (("no prior", jdcbct.Prior()), ("denoiser", Bilateral())):
        result = jdcbct.reconstruct(scan, method=jdcbct.make_method("default", scan, prior=prior))
        print(f"{label}: RED is off by {jdcbct.score(result, truth)['mre_voxel']:.2f}% voxel by voxel")
