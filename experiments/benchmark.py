"""Time whole reconstructions and the operators beside RTK, plastimatch and mbirjax, in one run.

Reconstructions are whole commands, first with an empty compilation cache and then again. A peer that is not
installed is left out. On a GPU the image is also set against the CPU's. Simulated scans are kept in the work
folder, and take 1.7 GB.
"""

import argparse
import dataclasses
import functools
import importlib.util
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from bench import peers, scans

import jdcbct
from jdcbct import metrics
from jdcbct.io.native.truth_file import truth_path

GRID = jdcbct.Grid((256, 256, 256), 1.0)
ON_GRID = ("--voxel-size", "1", "--shape", "256", "256", "256")
HAS_RTK = importlib.util.find_spec("itk") is not None


def apart(function: Callable, *arguments: Any) -> Any:
    """In a process of its own: a command's peak memory counts ours, and it needs any GPU to itself."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def reconstruction(scan: Path, result: Path, *options: object, **environment: str) -> tuple[float, float]:
    """Seconds and peak resident GB of the whole command."""
    words = "-m", "jdcbct", "reconstruct", scan, "-o", result, "--quiet", *options
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, words)], env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{words} failed")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def simulated(work: Path, make: Callable[[Path], None]) -> Path:
    if not (path := work / f"{make.__name__}.h5").exists():
        apart(make, path)
    return path


def _rtk_fdk(path: Path, grid: jdcbct.Grid) -> float:
    scan = jdcbct.read_scan(path, binning=1)
    with np.errstate(divide="ignore"):
        lines = np.log(np.divide(scan.flat, scan.data, out=scan.data), out=scan.data)
    lines[~np.isfinite(lines)] = 0  # saturated pixels
    return peers.rtk_filter("fdk", np.zeros(grid.shape, np.float32), lines, grid, scan.geometry)[1]


@functools.cache
def rtk_fdk_seconds(path: Path, grid: jdcbct.Grid) -> float:
    """Its filter alone, with the line integrals already in memory."""
    if not HAS_RTK:
        return np.nan
    took = apart(_rtk_fdk, path, grid)
    print(f"RTK's FDK of {path.name}: {took:.1f} s")
    return took


def errors(result: Path, scan: Path) -> str:
    found = jdcbct.read_result(result)
    figures = metrics.score_volume(
        found.red, found.grid, _truth_within(jdcbct.read_truth(truth_path(scan)), found)
    )
    return ", ".join(f"{name} {figures[name]:.3f}" for name in ("mre", "mre_voxel"))


def _truth_within(truth: Any, result: jdcbct.Result) -> Any:
    z, (low, high) = (
        truth.grid.coordinates(0),
        result.grid.ends[0] + np.array([3, -3]) * truth.grid.voxel_size[0],
    )
    return dataclasses.replace(truth, mask=truth.mask & ((z > low) & (z < high))[:, None, None])


def twice(scan: Path, work: Path, rival: tuple[Path, jdcbct.Grid], *options: object) -> Path:
    result, theirs = work / f"{scan.stem}_red.h5", rtk_fdk_seconds(*rival)
    with tempfile.TemporaryDirectory() as cache:
        for name in ("empty cache", "second run"):
            took, peak = reconstruction(scan, result, *options, JAX_COMPILATION_CACHE_DIR=cache)
            print(f"{scan.name}, {name}: {took:.1f} s, {peak:.2f} GB, {took / theirs:.2f} × RTK")
    return result


def paper(arguments: argparse.Namespace) -> None:
    scan = simulated(arguments.work, scans.paper_size)
    result = twice(scan, arguments.work, (scan, GRID), *ON_GRID)
    ours = jdcbct.read_result(result)
    print(f"  {errors(result, scan)}, on {ours.settings['devices']} × {ours.settings['device_kind']}")
    if ours.settings["platform"] != "cpu":
        _compare(scan, result, *ON_GRID, JAX_PLATFORMS="cpu")


def _compare(scan: Path, result: Path, *options: object, **environment: str) -> None:
    """With the image that the CPU makes by default. Other photons are drawn, so the two are not identical."""
    reconstruction(scan, other := result.with_name("cpu_red.h5"), *options, **environment)
    red, reference = (jdcbct.read_result(path).red for path in (result, other))
    apart_red = metrics.rmse(red[reference > 0.2], reference[reference > 0.2])
    verdict = "they agree" if apart_red < 0.005 else "THEY DIFFER, please tell us"
    print(f"  the CPU's image: {errors(other, scan)}; {apart_red:.4f} RED RMS apart in the object: {verdict}")


def head(arguments: argparse.Namespace) -> None:
    if arguments.data:
        twice(
            arguments.data / "scans/head.h5",
            arguments.work,
            (simulated(arguments.work, scans.paper_size), GRID),
        )


def linac(arguments: argparse.Namespace) -> None:
    if not arguments.data:
        return
    folder = arguments.data / "scanners/linac"
    if not (scanner := arguments.work / "linac.h5").exists():
        cylinders = [
            word for mm in (200, 320) for word in ("--cylinder", folder / f"water{mm}.h5", "water", mm)
        ]
        others = "--edge", folder / "edge.h5", "--step", folder / "step.csv", "--bowtie", "Al"
        apart(scans.run, "commission", "-o", scanner, *cylinders, *others, "--quiet")
    twice(
        folder / "pelvis.h5",
        arguments.work,
        (simulated(arguments.work, scans.paper_size), GRID),
        "--scanner",
        scanner,
    )


def clinical(arguments: argparse.Namespace) -> None:
    scan, grid = simulated(arguments.work, scans.clinical), jdcbct.Grid((100, 512, 512), 0.9)
    result = twice(scan, arguments.work, (scan, grid), "--voxel-size", 0.9, "--shape", *grid.shape)
    print(f"  {errors(result, scan)}")


def _operators() -> None:
    views, random = 24, np.random.default_rng(0)
    geometry = jdcbct.Geometry.circular(np.arange(views) * 15 + 1.0, 800, 1100, (256, 256), 1.6)
    volume, lines = random.random(GRID.shape, np.float32), random.random((views, 256, 256), np.float32)
    mbirjax = (
        peers.mbirjax_seconds(volume, lines, GRID, geometry) if importlib.util.find_spec("mbirjax") else {}
    )
    for name, ours, given in (
        ("project", jdcbct.project, volume),
        ("adjoint", jdcbct.backproject, lines),
        ("fdk", jdcbct.fdk, lines),
    ):
        first, best = peers.seconds(functools.partial(ours, given, GRID, geometry))
        others = {"mbirjax": mbirjax[name]} if name in mbirjax else {}
        if HAS_RTK:
            others["RTK"] = min(peers.rtk_filter(name, volume, lines, GRID, geometry)[1] for _ in range(2))
        if name == "fdk" and shutil.which("plastimatch"):
            others["plastimatch"] = min(peers.plastimatch_fdk_seconds(GRID, geometry) for _ in range(2))
        theirs = (
            f"; {peer} {1e3 * took / views:.0f} ms, {took / best:.1f}×" for peer, took in others.items()
        )
        print(
            f"{name:8} {1e3 * best / views:5.1f} ms a view (compile {first - best:.1f} s)",
            *theirs,
            sep="",
            flush=True,
        )
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")


def operators(_: argparse.Namespace) -> None:
    apart(_operators)


def gpu_batches(arguments: argparse.Namespace) -> None:
    """The accelerator's batch sizes, run on the CPU."""
    scan = arguments.data / "scans/head.h5" if arguments.data else simulated(arguments.work, scans.paper_size)
    reconstruction(
        scan, result := arguments.work / "gpu_batches_red.h5", "--batches", "gpu", JAX_PLATFORMS="cpu"
    )
    print(f"{scan.name} with a GPU's batch sizes: {errors(result, scan)}")
    _compare(scan, result, JAX_PLATFORMS="cpu")


PARTS = {part.__name__: part for part in (paper, head, linac, clinical, operators, gpu_batches)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, nargs="?", help="the reference scans; without, head and linac are left out"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS)[:-1])
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / "output")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    sys.stdout.reconfigure(line_buffering=True)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for name in arguments.parts:
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
