"""Reconstruct a batch of scans under your own `pmap`, one scan on each device.

JAX_NUM_CPU_DEVICES=2 python examples/batch_pmap.py first.h5 second.h5
"""

import sys

import jax
import numpy as np

import jdcbct


def reconstruct_batch(scans: list[jdcbct.Scan], method: jdcbct.Method, grid: jdcbct.Grid) -> jax.Array:
    """The RED of each scan. The scans must be of one shape, and no more in number than the devices."""
    problems = [jdcbct.prepare(scan, method, grid) for scan in scans]  # host work ends here
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)

    def solve_one(problem: jdcbct.Problem) -> jax.Array:
        return jdcbct.solve(problem, method, jax.random.key(0)).red

    return jax.pmap(solve_one)(batch)


if __name__ == "__main__":
    paths = sys.argv[1:]
    scans = [jdcbct.read_scan(path) for path in paths]
    method = jdcbct.make_method("default", scans[0])
    grid = jdcbct.default_grid(scans[0].geometry)
    volumes = reconstruct_batch(scans, method, grid)
    for path, red in zip(paths, np.asarray(volumes), strict=True):
        print(f"{path}: mean RED {red[red > 0.2].mean():.3f} in the object")
