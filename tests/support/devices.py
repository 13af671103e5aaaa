"""Reconstruction on several processes, and under a user's own `pmap` and `vmap`. The tests run both."""

import dataclasses
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jdcbct
from jdcbct.metrics import rmse

_LONGEST_WAIT_S = 1800


def on_processes(scan: Path, output: Path, count: int, *options: str) -> jdcbct.Result:
    """Run `jdcbct reconstruct --distributed` as this many processes on this machine."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        free_port = probe.getsockname()[1]
    environment = os.environ | {
        "JDCBCT_COORDINATOR": f"127.0.0.1:{free_port}",
        "JDCBCT_PROCESSES": str(count),
        "JAX_NUM_CPU_DEVICES": "1",
    }
    words = ["reconstruct", str(scan), "-o", str(output), "--quiet", "--distributed", *options]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "jdcbct", *words], env=environment | {"JDCBCT_PROCESS_ID": str(rank)}
        )
        for rank in range(count)
    ]
    try:
        if any(process.wait(_LONGEST_WAIT_S) for process in processes):
            raise RuntimeError("a reconstruction failed")
    finally:
        for process in processes:
            process.kill()
    return jdcbct.read_result(output)


def mapped(scan: jdcbct.Scan, method: jdcbct.Method) -> dict[str, float]:
    """RMS differences from a loop, over the scan and a fainter copy of its object. It needs two devices."""
    fainter = dataclasses.replace(scan, data=scan.flat * (scan.data / scan.flat) ** 0.9)
    problems = [jdcbct.prepare(scan, method), jdcbct.prepare(fainter, method)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)

    def solve(problem: jdcbct.Problem) -> jax.Array:
        return jdcbct.solve(problem, method, jax.random.key(0)).red

    compiled = jax.jit(solve)
    looped = np.stack([compiled(problem) for problem in problems])
    return {
        "pmap": rmse(jax.pmap(solve)(batch), looped),
        "vmap": rmse(jax.jit(jax.vmap(solve))(batch), looped),
    }
