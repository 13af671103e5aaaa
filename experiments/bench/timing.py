"""Clocks and memory gauges that both halves of the benchmark use."""

import functools
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jdcbct


class Timing(NamedTuple):
    first_s: float
    """Of the first call, which includes any compiling."""
    best_s: float
    """Of the quickest later call."""


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:]))


def peak_gb(usage: resource.struct_rusage) -> float:
    """The most resident memory of a process."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * bytes_per_unit / 1e9


def operator_times(
    volume: Any, lines: Any, grid: jdcbct.Grid, geometry: jdcbct.Geometry
) -> dict[str, dict[str, float]]:
    """For each of our operators, its milliseconds a view and the seconds that it takes to compile."""
    operators = {
        "project": functools.partial(jdcbct.project, volume),
        "backproject": functools.partial(jdcbct.backproject, lines),
        "fdk": functools.partial(jdcbct.fdk, lines),
    }
    times = {}
    for name, operator in operators.items():
        timing = timed(functools.partial(operator, grid, geometry))
        times[name] = {
            "jdcbct": 1e3 * timing.best_s / geometry.views,
            "compile_s": timing.first_s - timing.best_s,
        }
    return times
