"""A panel that is 3 pixels from where its file says, found by gradient from a scan of a known phantom.

python examples/misplaced_panel.py
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jdcbct


def find_shift(scan: jdcbct.Scan, red: jax.Array, grid: jdcbct.Grid, steps: int = 80) -> jax.Array:
    """The panel's shift from its stated place, in rows and columns."""
    stated = scan.geometry
    model = jdcbct.build_model(scan.beam, stated, scan.flat)

    def misfit(shift: jax.Array) -> jax.Array:
        offset = stated.detector_offset + shift * jnp.array(stated.pixel_size)
        shifted = dataclasses.replace(stated, detector_offset=offset)
        counts = jdcbct.primary(red, grid, shifted, model)
        return jnp.mean(jnp.log(counts / scan.data) ** 2)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.6)

    @jax.jit
    def step(shift: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        gradient = jax.grad(misfit)(shift)
        change, state = optimiser.update(gradient, state)
        return shift + change, state

    shift = jnp.zeros(2)
    state = optimiser.init(shift)
    for _ in range(steps):
        shift, state = step(shift, state)
    return shift


def main(shift: tuple[float, float] = (-1.5, 3.0)) -> jax.Array:
    scanner = jdcbct.simulate.SCANNERS["head"]
    stated = scanner.geometry(views=12, pixels=64)
    offset = stated.detector_offset + np.float32(shift) * np.float32(stated.pixel_size)
    true = dataclasses.replace(stated, detector_offset=offset)
    scan, truth = jdcbct.simulate_scan(jdcbct.phantom("head"), true, scanner.beam(), scatter=False)
    misdescribed = dataclasses.replace(scan, geometry=stated)
    found = find_shift(misdescribed, truth.red, truth.grid)
    print(f"the panel is {found[0]:+.3f} rows and {found[1]:+.3f} columns off; the truth is {shift}")
    return found


if __name__ == "__main__":
    main()
