"""Whether a slab or a small region reads as it does in the whole volume."""

import numpy as np

from experiments.figures.record import Row, Tables
from experiments.figures.workspace import LINAC, Workspace, warning_codes
from jdcbct import Grid, Result

_MATTER_RED = 0.2
# Each part's shape, with 0 for the whole extent, and its offset from the middle in voxels.
_PARTS = {
    "the middle 4 slices": ((4, 0, 0), (0, 0, 0)),
    "4 slices, 24 above the middle": ((4, 0, 0), (24, 0, 0)),
    "16 × 24 × 24 voxels off the axis": ((16, 24, 24), (10, 10, -18)),
}


def _part_of(whole: Grid, shape: tuple[int, ...], offset: tuple[int, ...]) -> tuple[Grid, tuple[slice, ...]]:
    """A grid on the whole one's lattice, and where it lies in that."""
    counts = np.where(shape, shape, whole.shape)
    first = (whole.shape - counts) // 2 + offset
    centre_mm = whole.origin + (first + (counts - 1) / 2) * whole.voxel_size
    window = tuple(slice(start, start + count) for start, count in zip(first, counts, strict=True))
    return Grid(counts.tolist(), whole.voxel_size, centre_mm.tolist()), window


def _difference(part: Result, whole: Result, window: tuple[slice, ...]) -> Row:
    expected = whole.red[window]
    is_matter = (expected > _MATTER_RED) & whole.determined[window]
    by_slice = (part.red * is_matter).sum((1, 2)) / (expected * is_matter).sum((1, 2)) - 1
    return {"worst_slice_percent": 100 * np.abs(by_slice).max(), "warnings": warning_codes(part)}


def measure(workspace: Workspace) -> Tables:
    scan = workspace.patient_scan(LINAC)
    whole = workspace.patient_result(LINAC)
    rows = {}
    for label, (shape, offset) in _PARTS.items():
        grid, window = _part_of(whole.grid, shape, offset)
        part = workspace.reconstructed(label, scan, grid=grid)
        rows[label] = _difference(part, whole, window)
    return {"parts": rows}
