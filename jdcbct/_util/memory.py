"""Host memory: how much there is, and arrays that JAX can adopt without a copy."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from jdcbct._util.errors import InputError

# What compiling the solver needs, beyond its arrays.
COMPILER_BYTES = 1.3e9
_ALIGNMENT_BYTES = 64


class _GroupFiles(NamedTuple):
    """Where a Linux control group states its memory."""

    limit: str
    usage: str
    prefix: str  # of the statistics that include its children


_CGROUP_V1 = _GroupFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = _GroupFiles("memory.max", "memory.current", "")


def _room_in_group(folder: Path, files: _GroupFiles) -> float:
    """Return a group's free bytes. Cached files count as free, since the kernel drops them when it must."""
    room = math.inf
    with contextlib.suppress(OSError, ValueError):  # there is no such level, or its limit is "max"
        room = int((folder / files.limit).read_text())
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = sum(int(statistics.get(f"{files.prefix}{age}_file", 0)) for age in ("active", "inactive"))
        used = int((folder / files.usage).read_text())
        room -= max(used - cached, 0)
    return room


def _room_in_groups(root: Path = Path("/")) -> Iterator[float]:
    """Yield the free bytes in our control group and in each above it. A container's own group is topmost."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            files = _CGROUP_V1 if controllers else _CGROUP_V2
            own_group = Path(group.lstrip("/"))
            for level in (own_group, *own_group.parents):
                yield _room_in_group(root / "sys/fs/cgroup" / controllers / level, files)


def _room_under_ulimit() -> Iterator[tuple[float, str]]:
    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    for resource, size, flag in ((psutil.RLIMIT_AS, used.vms, "-v"), (psutil.RLIMIT_DATA, used.data, "-d")):
        limit, _ = process.rlimit(resource)
        if limit != psutil.RLIM_INFINITY:
            yield limit - size, f" under `ulimit {flag}`"


def free_memory() -> tuple[float, str]:
    """Return the bytes that this process can still take, and words for the limit that decides it."""
    on_machine = (psutil.virtual_memory().available, "")
    in_groups = [(room, " in this container or job") for room in _room_in_groups()]
    free, where = min([on_machine, *in_groups, *_room_under_ulimit()])
    return max(float(free), 0.0), where


def shortage(job: str, needed_bytes: float, free: float, where: str, remedy: str) -> InputError:
    """Return the refusal of a job that does not fit. `free` and `where` are as from `free_memory`."""
    return InputError(
        f"{job} needs about {needed_bytes / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free{where}; "
        f"{remedy}"
    )


def require_memory(needed_bytes: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more memory than is free."""
    free, where = free_memory()
    if needed_bytes > free:
        raise shortage(job, needed_bytes, free, where, remedy)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Return an unfilled float32 array that is aligned so that a CPU device shares it without a copy."""
    size = 4 * math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT_BYTES
    return buffer[start : start + size].view(np.float32).reshape(shape)
