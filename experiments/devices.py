"""The same image on one device, on 3, 8 and 16, on two processes, and under a user's own pmap and vmap."""

import argparse
import dataclasses
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jdcbct
from jdcbct.io.native.truth_file import truth_path
from jdcbct.jobs.reconstruct.devices import deal
from jdcbct.jobs.reconstruct.preparation import ordered_subsets
from jdcbct.metrics import rmse


def _launch(scan: Path, output: Path, *options: str, **environment: str) -> subprocess.Popen:
    command = [
        sys.executable,
        "-m",
        "jdcbct",
        "reconstruct",
        str(scan),
        "-o",
        str(output),
        "--quiet",
        *options,
    ]
    return subprocess.Popen(command, env=os.environ | environment)


def _finish(processes: list[subprocess.Popen], output: Path) -> jdcbct.Result:
    try:
        if any(process.wait(1800) for process in processes):
            raise RuntimeError("a reconstruction failed")
    finally:
        for process in processes:
            process.kill()
    return jdcbct.read_result(output)


def on_devices(scan: Path, output: Path, count: int, *options: str) -> jdcbct.Result:
    return _finish([_launch(scan, output, *options, JAX_NUM_CPU_DEVICES=str(count))], output)


def on_processes(scan: Path, output: Path, count: int, *options: str) -> jdcbct.Result:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {"JDCBCT_COORDINATOR": address, "JDCBCT_PROCESSES": str(count), "JAX_NUM_CPU_DEVICES": "1"}
    ranks = [
        _launch(scan, output, "--distributed", *options, JDCBCT_PROCESS_ID=str(n), **shared)
        for n in range(count)
    ]
    return _finish(ranks, output)


def mapped(scan: jdcbct.Scan, method: jdcbct.Method) -> dict[str, float]:
    """RMS differences from a loop, over the scan and a fainter copy of its object. Needs two devices."""
    fainter = dataclasses.replace(scan, data=scan.flat * (scan.data / scan.flat) ** 0.9)
    problems = [jdcbct.prepare(each, method) for each in (scan, fainter)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)

    def solve(problem: object) -> jax.Array:
        return jdcbct.solve(problem, method, jax.random.key(0)).red

    looped = np.stack(list(map(jax.jit(solve), problems)))
    return {
        "pmap": rmse(jax.pmap(solve)(batch), looped),
        "vmap": rmse(jax.jit(jax.vmap(solve))(batch), looped),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, help="with its truth beside it")
    scan = parser.parse_args().scan
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "red.h5"
        alone, truth = on_devices(scan, output, 1), jdcbct.read_truth(truth_path(scan))
        print(f"1 device: mre {jdcbct.score(alone, truth)['mre']:.3f}", flush=True)
        for run, count in ((on_devices, 3), (on_devices, 8), (on_devices, 16), (on_processes, 2)):
            result = run(scan, output, count)
            subsets = ordered_subsets(np.arange(len(result.tube_output)), result.settings["subset_size"])
            held = (deal(subsets, count) >= 0).sum(2)
            print(
                f"{count} {run.__name__[3:]}: mre {jdcbct.score(result, truth)['mre']:.3f}, "
                f"{rmse(result.red, alone.red):.2g} RED RMS from one's; each holds {held.sum(1).min()} to "
                f"{held.sum(1).max()} views, {held.min()} to {held.max()} of a subset",
                flush=True,
            )
    jax.config.update("jax_num_cpu_devices", 2)
    small = jdcbct.read_scan(scan, binning=4).select_views(slice(None, None, 30))
    for name, difference in mapped(small, jdcbct.make_method("default", small)).items():
        print(f"{name:11} {difference:.2g}")


if __name__ == "__main__":
    main()
