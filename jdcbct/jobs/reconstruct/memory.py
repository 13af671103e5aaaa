"""Whether a reconstruction fits in memory."""

import math
from collections.abc import Sequence
from typing import Any

from jdcbct._util.batches import Batches
from jdcbct._util.memory import COMPILER_BYTES, free_memory, shortage
from jdcbct.geometry.grid import Grid

_WORKING_VOLUMES = 12
_TABLES = 3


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
    raise shortage(job, volumes + projections + COMPILER_BYTES, free, where, remedy)
