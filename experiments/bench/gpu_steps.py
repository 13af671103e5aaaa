"""The steps of the GPU's benchmark. `gpu.py` runs each in its own process, so that it can end a slow one.

A step prints what it measures and saves it at once, so nothing is lost if the step is ended later.
"""

import dataclasses
import json
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import xraylib

import jdcbct
from experiments.bench import timing
from experiments.figures.record import Table
from jdcbct.io.native.truth_file import write_truth

_KVP = 120.0
_ALUMINIUM_G_PER_CM2 = 0.6 * 2.699  # 6 mm
_PHOTONS_PER_COUNT = 30.0
_PANEL_MM = 409.6
_GRID_MM = 256.0


class Size(NamedTuple):
    """The large scan is timed. The small one is simulated, and reconstructed on both kinds of device."""

    views: int
    pixels: int
    small_pixels: int
    small_view_step: int


SIZES = {
    "full": Size(views=720, pixels=256, small_pixels=64, small_view_step=4),
    "rehearsal": Size(views=120, pixels=48, small_pixels=32, small_view_step=2),
}


def _save(work: Path, name: str, table: Table) -> None:
    draft = work / f"{name}.draft"
    draft.write_text(json.dumps(table))
    draft.replace(work / f"{name}.json")


def _orbit(views: int, pixels: int) -> jdcbct.Geometry:
    return jdcbct.Geometry.circular(
        np.arange(views) * 360 / views, 800, 1100, (pixels, pixels), _PANEL_MM / pixels
    )


def _grid(size: Size) -> jdcbct.Grid:
    return jdcbct.Grid((size.pixels,) * 3, _GRID_MM / size.pixels)


def kramers_beam() -> jdcbct.Beam:
    """Kramers' law behind aluminium: the photons at energy E go as (kVp − E) / E · exp(−μ(E) · t)."""
    energy_kev = np.arange(10.5, _KVP)
    cm2_per_g = np.array([xraylib.CS_Total(13, float(kev)) for kev in energy_kev])
    photons = (_KVP - energy_kev) / energy_kev * np.exp(-cm2_per_g * _ALUMINIUM_G_PER_CM2)
    return jdcbct.Beam(energy_kev, photons / photons.sum())


def _with_noise(counts: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(counts.shape, np.float32)
    return np.float32(counts + np.sqrt(counts / _PHOTONS_PER_COUNT) * noise)


def operators(work: Path, size: Size) -> None:
    """Name the device, and time the operators on arrays that are already on it."""
    device = jax.devices()[0]
    if device.platform == "cpu" and size != SIZES["rehearsal"]:
        sys.exit("JAX finds no GPU; install the `cuda` or `cuda12` extra, or add --rehearse")
    memory_gb = (device.memory_stats() or {}).get("bytes_limit", 0) / 1e9
    _save(work, "machine", {"device": {"kind": device.device_kind, "platform": device.platform}})
    memory = f", with {memory_gb:.0f} GB for JAX" if memory_gb else ""
    print(f"device: {device.device_kind} ({device.platform}){memory}")
    print(f"jdcbct {jdcbct.__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}")

    random = np.random.default_rng(0)
    grid = _grid(size)
    geometry = _orbit(size.views // size.small_view_step, size.pixels)
    volume = jax.device_put(random.random(grid.shape, np.float32))
    lines = jax.device_put(random.random((geometry.views, *geometry.shape), np.float32))
    times = timing.operator_times(volume, lines, grid, geometry)
    _save(work, "operators", times)
    print(f"operators on {size.pixels}³ voxels and {geometry.views} views of {size.pixels}² pixels:")
    for name, row in times.items():
        print(f"  {name:12} {row['jdcbct']:.3f} ms a view, after compiling for {row['compile_s']:.1f} s")


def simulate(work: Path, size: Size) -> None:
    """Simulate the Gammex phantom on a coarse panel, with no noise."""
    geometry = _orbit(size.views, size.small_pixels)
    scan, truth = jdcbct.simulate_scan(
        jdcbct.phantom("gammex"), geometry, kramers_beam(), photons=0, histories=5e4, scatter_view_count=8
    )
    write_truth(work / "truth.h5", truth)
    jdcbct.write_scan(work / "scan.h5", scan)


def _reconstruct_small(work: Path, size: Size, name: str, seed: int) -> None:
    scan = jdcbct.read_scan(work / "scan.h5").select_views(slice(None, None, size.small_view_step))
    scan = dataclasses.replace(scan, data=_with_noise(scan.data))
    result = jdcbct.reconstruct(scan, key=jax.random.key(seed), devices=jax.devices()[:1])
    jdcbct.write_result(work / f"{name}.h5", result)


def small_on_device(work: Path, size: Size) -> None:
    _reconstruct_small(work, size, "device", seed=0)


def small_on_cpu(work: Path, size: Size) -> None:
    """A GPU draws other photons than a CPU. Another seed makes a rehearsal differ in the same way."""
    _reconstruct_small(work, size, "cpu", seed=1)


def _enlarged(scan: jdcbct.Scan, pixels: int) -> jdcbct.Scan:
    """The scan on a finer panel. Its edges stay blurred, which does not change the work."""
    shape = (pixels, pixels)
    data = np.stack([np.exp(jdcbct.expand(np.log(view), shape)) for view in scan.data])
    flat = np.exp(jdcbct.expand(np.log(scan.flat), shape))
    return jdcbct.Scan(_with_noise(data), flat, scan.geometry.resampled(shape), scan.beam)


def job(work: Path, size: Size) -> None:
    """Time the whole reconstruction of the large scan, first with its compiling and then without."""
    scan = _enlarged(jdcbct.read_scan(work / "scan.h5"), size.pixels)
    device = jax.devices()[0]
    print(f"reconstructing {size.views} views of {size.pixels}² pixels into {size.pixels}³ voxels:")
    runs: Table = {}
    for name in ("with compiling", "second run"):
        start = time.perf_counter()
        result = jdcbct.reconstruct(scan, _grid(size), devices=[device])
        run = {
            "seconds": time.perf_counter() - start,
            "host_gb": timing.peak_gb(resource.getrusage(resource.RUSAGE_SELF)),
        }
        line = f"  {name}: {run['seconds']:.1f} s, at most {run['host_gb']:.2f} GB on the host"
        statistics = device.memory_stats() or {}
        if "peak_bytes_in_use" in statistics:
            run["device_gb"] = statistics["peak_bytes_in_use"] / 1e9
            line += f" and {run['device_gb']:.2f} GB on the device"
        runs[name] = run
        _save(work, "job", runs)
        print(f"{line}; {result.status.iterations} iterations")


STEPS = {step.__name__: step for step in (operators, simulate, small_on_device, small_on_cpu, job)}

if __name__ == "__main__":
    step_name, folder, size_name = sys.argv[1:]
    warnings.simplefilter("ignore", jdcbct.DataWarning)
    sys.stdout.reconfigure(line_buffering=True)
    STEPS[step_name](Path(folder), SIZES[size_name])
