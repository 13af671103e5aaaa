"""Whole commands and the operators on the CPU, beside the peers that are installed."""

import dataclasses
import importlib.util
import multiprocessing
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jdcbct
from experiments.bench import commands, peers, scans, timing
from experiments.figures.record import Row, Table, Tables

PAPER_GRID = jdcbct.Grid((256, 256, 256), 1.0)
CLINICAL_GRID = jdcbct.Grid((100, 512, 512), 0.9)
_OPERATOR_VIEWS = 24
_UNSCORED_END_VOXELS = 3


class Folders(NamedTuple):
    data: Path | None
    """The reference data."""
    work: Path


def host() -> Row:
    """This machine's processor, and the cores that the benchmark may use."""
    description = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", description.read_text()) if description.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {"processor": model[1] if model else platform.machine(), "cores": cores}


def _is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def _in_own_process(function: Callable, *arguments: Any) -> Any:
    """This process must stay small, since the peak memory of a command that it starts counts its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _command_cost(*words: object, **environment: str) -> Row:
    """The seconds and the peak memory of a whole `jdcbct` command."""
    command = [sys.executable, "-m", "jdcbct", *map(str, words)]
    start = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    cost = {"seconds": time.perf_counter() - start, "peak_gb": timing.peak_gb(usage)}
    print(f"{words[0]} {words[1]}: {cost['seconds']:.1f} s, {cost['peak_gb']:.2f} GB")
    return cost


def _cold_and_warm(scan: Path, result: Path, *options: object) -> Table:
    words = ("reconstruct", scan, "-o", result, "--quiet", *options)
    with tempfile.TemporaryDirectory() as cache:
        return {
            run: _command_cost(*words, JAX_COMPILATION_CACHE_DIR=cache)
            for run in ("empty cache", "second run")
        }


def _rtk_fdk_seconds(path: Path, grid: jdcbct.Grid) -> float:
    """Its filter alone, with the line integrals already in memory."""
    scan = jdcbct.read_scan(path)
    lines = scan.data  # in place, since a clinical scan takes gigabytes
    with np.errstate(divide="ignore"):
        np.divide(scan.flat, lines, out=lines)
        np.log(lines, out=lines)
    lines[~np.isfinite(lines)] = 0  # saturated pixels
    return peers.rtk_seconds("fdk", np.zeros(grid.shape, np.float32), lines, grid, scan.geometry)


def _mre(result_path: Path, scan_path: Path) -> float:
    """The error in those slices of the truth that lie well within the result's grid."""
    result = jdcbct.read_result(result_path)
    truth = jdcbct.read_truth(scan_path.with_stem(f"{scan_path.stem}_truth"))
    bottom_mm, top_mm = result.grid.ends[0]
    margin_mm = _UNSCORED_END_VOXELS * truth.grid.voxel_size[0]
    z_mm = truth.grid.coordinates(0)
    inside = (z_mm > bottom_mm + margin_mm) & (z_mm < top_mm - margin_mm)
    truth = dataclasses.replace(truth, mask=truth.mask & inside[:, None, None])
    return jdcbct.metrics.score_volume(result.red, result.grid, truth)["mre"]


def _simulated_scan_runs(work: Path, write_scan: Callable[[Path], None], grid: jdcbct.Grid) -> Tables:
    scan = work / f"{write_scan.__name__}.h5"
    if not scan.exists():
        _in_own_process(write_scan, scan)
    result = work / "red.h5"
    runs = _cold_and_warm(scan, result, "--voxel-size", grid.voxel_size[0], "--shape", *grid.shape)
    runs["second run"]["mre"] = _in_own_process(_mre, result, scan)
    if _is_installed("itk"):
        runs["RTK"] = {"seconds": _in_own_process(_rtk_fdk_seconds, scan, grid)}
        print(f"RTK's FDK: {runs['RTK']['seconds']:.1f} s")
    return {"runs": runs}


def paper(folders: Folders) -> Tables:
    return _simulated_scan_runs(folders.work, scans.paper_size, PAPER_GRID)


def clinical(folders: Folders) -> Tables:
    return _simulated_scan_runs(folders.work, scans.clinical, CLINICAL_GRID)


def head(folders: Folders) -> Tables:
    return {"runs": _cold_and_warm(folders.data / "scans" / "head.h5", folders.work / "red.h5")}


def linac(folders: Folders) -> Tables:
    measurements = folders.data / "scanners" / "linac"
    scanner = folders.work / "linac.h5"
    if not scanner.exists():
        words = ["commission", "-o", scanner, "--bowtie", "Al", "--quiet"]
        words += ["--edge", measurements / "edge.h5", "--step", measurements / "step.csv"]
        for diameter_mm in (200, 320):
            words += ["--cylinder", measurements / f"water{diameter_mm}.h5", "water", diameter_mm]
        _in_own_process(commands.run, *words)
    return {"runs": _cold_and_warm(measurements / "pelvis.h5", folders.work / "red.h5", "--scanner", scanner)}


def conversion(folders: Folders) -> Tables:
    export = folders.work / "truebeam"
    if not export.exists():
        _in_own_process(scans.truebeam_export, export)
    scan = folders.work / "truebeam.h5"
    cost = _command_cost("convert", export, "-o", scan)
    scan.unlink()
    return {"runs": {"convert": cost}}


def _operator_table() -> Table:
    random = np.random.default_rng(0)
    angles_deg = np.arange(_OPERATOR_VIEWS) * 360 / _OPERATOR_VIEWS + 1.0
    geometry = jdcbct.Geometry.circular(angles_deg, 800, 1100, (256, 256), 1.6)
    volume = random.random(PAPER_GRID.shape, np.float32)
    lines = random.random((_OPERATOR_VIEWS, *geometry.shape), np.float32)
    inputs = (volume, lines, PAPER_GRID, geometry)
    table = timing.operator_times(*inputs)

    def add(operator: str, peer: str, seconds: float) -> None:
        table[operator][peer] = 1e3 * seconds / _OPERATOR_VIEWS

    if _is_installed("itk"):
        for operator in table:
            add(operator, "RTK", min(peers.rtk_seconds(operator, *inputs) for _ in range(2)))
    if _is_installed("mbirjax"):
        for operator, seconds in peers.mbirjax_seconds(*inputs).items():
            add(operator, "mbirjax", seconds)
    if shutil.which("plastimatch"):
        add("fdk", "plastimatch", min(peers.plastimatch_fdk_seconds(PAPER_GRID, geometry) for _ in range(2)))
    return table


def operators(_: Folders) -> Tables:
    os.environ["JAX_PLATFORMS"] = "cpu"
    table = _in_own_process(_operator_table)
    print(table)
    return {"operators": table}


PARTS = {part.__name__: part for part in (paper, head, linac, clinical, operators, conversion)}
NEED_DATA = ("head", "linac")
