"""Whether a reconstruction fits in memory."""

import math
from collections.abc import Sequence
from typing import Any

from jdcbct._util.batches import Batches
from jdcbct._util.memory import COMPILER_BYTES, free_memory, shortage
from jdcbct.geometry.grid import Grid

_FLOAT_BYTES = 4.0
_WORKING_VOLUMES = 12  # on each device
_TABLES = 3  # of the operators, on an accelerator
_SMALLEST_JOB_BYTES = 0.05e9
_SPARE = 1.3  # a suggested voxel size leaves this much room


def require_volume_memory(
    grid: Grid, devices: Sequence[Any], pixels: int = 0, are_read: bool = False, sharing: int | None = None
) -> None:
    """Refuse a job that cannot fit, and say what would.

    Args:
        grid: The voxels that are solved for.
        devices: This process's devices.
        pixels: The number of pixels in all the projections.
        are_read: Whether the host already holds those.
        sharing: Among how many devices they are dealt, in all processes.
    """
    sharing = sharing or len(devices)
    volume_bytes = _FLOAT_BYTES * _WORKING_VOLUMES * math.prod(grid.shape)
    projection_bytes = _FLOAT_BYTES * pixels
    if devices[0].platform == "cpu":
        to_read = 0 if are_read else 1
        to_deal = len(devices) / sharing if sharing > 1 else 0  # dealing the views out copies them
        projection_bytes *= to_read + to_deal
        volume_bytes *= len(devices)
        free_bytes, where = free_memory()
    else:
        projection_bytes /= sharing
        volume_bytes += _TABLES * Batches.for_device(devices[0]).table_bytes
        free_bytes = (devices[0].memory_stats() or {}).get("bytes_limit", math.inf)
        where = " on the device"
    room_bytes = free_bytes - COMPILER_BYTES
    if volume_bytes + projection_bytes <= room_bytes:
        return
    job = f"solving on {' × '.join(map(str, grid.shape))} voxels, which includes all matter in the beam,"
    remedy = _remedy(grid, volume_bytes, projection_bytes, room_bytes)
    raise shortage(job, volume_bytes + projection_bytes + COMPILER_BYTES, free_bytes, where, remedy)


def _remedy(grid: Grid, volume_bytes: float, projection_bytes: float, room_bytes: float) -> str:
    if room_bytes < _SMALLEST_JOB_BYTES:
        return "even a small job needs more, to compile"
    if projection_bytes > volume_bytes:
        return "the projections take the most, so raise --bin, or --voxel-size without --bin"
    room_for_volumes = max(room_bytes - projection_bytes, room_bytes / 2)
    voxel_mm = (math.prod(grid.voxel_size) * _SPARE * volume_bytes / room_for_volumes) ** (1 / 3)
    options = "--shape" if len(set(grid.voxel_size)) == 1 else "--shape and --slice-thickness"
    return f"--voxel-size {voxel_mm:.3g}, without {options}, would fit"
