"""Host memory: how much there is, and arrays that JAX can adopt without a copy."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from jdcbct._util.errors import InputError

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


def shortage(job: str, needed_bytes: float, free: float, where: str, remedy: str) -> InputError:
    return InputError(
        f"{job} needs about {needed_bytes / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free{where}; "
        f"{remedy}"
    )


def require_memory(needed_bytes: float, job: str, remedy: str) -> None:
    free, where = free_memory()
    if needed_bytes > free:
        raise shortage(job, needed_bytes, free, where, remedy)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An unfilled float32 array on a 64-byte boundary, which a CPU device shares rather than copies."""
    size = 4 * math.prod(shape)
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(np.float32).reshape(shape)
