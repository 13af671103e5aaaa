"""Host memory: how much there is, and arrays that JAX can adopt without a copy."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from jdcbct.batches import Batches
from jdcbct.errors import InputError
from jdcbct.geometry import Grid

_WORKING_VOLUMES, _TABLES = 12, 3
COMPILER_BYTES = 1.3e9
# A control group's limit, its use, and the prefix of the statistics that include its children.
_CGROUP_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_CGROUP_V2 = "memory.max", "memory.current", ""


def _room_in_group(folder: Path, limit: str, usage: str, prefix: str) -> float:
    """Its use includes cached files, which the kernel drops before it refuses memory."""
    room = math.inf
    with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
        room = int((folder / limit).read_text())
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cache = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
        room -= max(int((folder / usage).read_text()) - cache, 0)
    return room


def _room_in_groups(root: Path = Path("/")) -> Iterator[float]:
    """In our control group and in each above it. A container sees its own group as the topmost."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                for level in (own := Path(group.lstrip("/")), *own.parents):
                    folder = root / "sys/fs/cgroup" / controllers / level
                    yield _room_in_group(folder, *(_CGROUP_V1 if controllers else _CGROUP_V2))


def _room_under_ulimit() -> Iterator[tuple[float, str]]:
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for kind, size, flag in ((psutil.RLIMIT_AS, used.vms, "-v"), (psutil.RLIMIT_DATA, used.data, "-d")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size, f" under `ulimit {flag}`"


def free_memory() -> tuple[float, str]:
    """The bytes that this process can still take, and words for the limit that decides it."""
    in_groups = [(room, " in this container or job") for room in _room_in_groups()]
    free, where = min([(psutil.virtual_memory().available, ""), *in_groups, *_room_under_ulimit()])
    return max(float(free), 0.0), where


def _shortage(job: str, needed_bytes: float, free: float, where: str, remedy: str) -> InputError:
    return InputError(
        f"{job} needs about {needed_bytes / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free{where}; "
        f"{remedy}"
    )


def require_memory(needed_bytes: float, job: str, remedy: str) -> None:
    free, where = free_memory()
    if needed_bytes > free:
        raise _shortage(job, needed_bytes, free, where, remedy)


def solver_bytes(grid: Grid) -> float:
    """What the solver needs on each device, besides the projections."""
    return 4.0 * _WORKING_VOLUMES * math.prod(grid.shape)


def require_volume_memory(
    grid: Grid, devices: Sequence[Any], pixels: int = 0, are_read: bool = False, sharing: int | None = None
) -> None:
    """Refuse a job that cannot fit, and say what would.

    Args:
        grid: The voxels that are solved for.
        devices: This process's.
        pixels: Of all the projections.
        are_read: Whether the host already holds those.
        sharing: Among how many devices they are dealt, in all processes.
    """
    on_host, sharing = devices[0].platform == "cpu", sharing or len(devices)
    volumes = solver_bytes(grid) * (len(devices) if on_host else 1)
    if on_host:  # dealing the views out among several devices copies them
        projections = 4.0 * pixels * ((not are_read) + (sharing > 1) * len(devices) / sharing)
    else:
        projections = 4.0 * pixels / sharing
        volumes += _TABLES * Batches.for_device(devices[0]).table_bytes
    if on_host:
        free, where = free_memory()
    else:
        free, where = (devices[0].memory_stats() or {}).get("bytes_limit", math.inf), " on the device"
    if volumes + projections <= (room := free - COMPILER_BYTES):
        return
    if room < 0.05e9:
        remedy = "even a small job needs more, to compile"
    elif projections > volumes:
        remedy = "the projections take the most, so raise --bin, or --voxel-size without --bin"
    else:
        fits = max(grid.voxel_size) * (1.3 * volumes / max(room - projections, room / 2)) ** (1 / 3)
        remedy = f"--voxel-size {fits:.3g}, without --shape, would fit"
    job = f"solving on {' × '.join(map(str, grid.shape))} voxels, which includes all matter in the beam,"
    raise _shortage(job, volumes + projections + COMPILER_BYTES, free, where, remedy)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An unfilled float32 array on a 64-byte boundary, which a CPU device shares rather than copies."""
    size = 4 * math.prod(shape)
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(np.float32).reshape(shape)
