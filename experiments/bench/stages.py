"""Where one reconstruction's time goes, compiling apart. Run as a script, so that it starts cold."""

import sys
import time
from typing import Any

import jax

import jdcbct
from jdcbct.cli import runtime
from jdcbct.reconstruction import devices


def profile(path: str) -> dict[str, float]:
    spent: dict[str, float] = {}

    def timed(stage: str, work: Any, *arguments: Any) -> Any:
        start = time.perf_counter()
        result = jax.block_until_ready(work(*arguments))
        spent[stage] = spent.get(stage, 0.0) + time.perf_counter() - start
        return result

    scan = timed("read", jdcbct.read_scan, path)
    method, mesh = jdcbct.make_method("default", scan), devices.make_mesh()
    problem = timed("prepare", jdcbct.prepare, scan, method)
    loop = timed(
        "compile", devices.CompiledLoop, mesh, problem, method, jax.random.key_data(jax.random.key(0))
    )
    timed("compile", loop.wait)
    state, _ = timed("FDK start", loop.begin)
    for step in loop.steps:
        state = timed("scatter", loop.estimate_scatter, state, step)
        state, _ = timed("image update", loop.update_image, state, step)
    return spent


if __name__ == "__main__":
    runtime.configure()
    print(", ".join(f"{stage} {took:.1f} s" for stage, took in profile(sys.argv[1]).items()))
