"""Sizes far above real use, past which input is refused before anything is allocated."""

from jdcbct.errors import InputError

MAX_VIEWS = 100_000
MAX_PANEL_SIDE = 16_384
MAX_VOXELS = 2048**3
MAX_TEXT_BYTES = 64 * 2**20
MAX_TABLE_ROWS = 100_000
MAX_ENERGY_KEV = 800.0  # where xraylib's tables end


def check_scan_size(views: int, rows: int, columns: int) -> None:
    if views > MAX_VIEWS:
        raise InputError(
            f"{views} views is over the limit of {MAX_VIEWS}; check the header, or split the scan"
        )
    if max(rows, columns) > MAX_PANEL_SIDE:
        raise InputError(
            f"a panel of {rows} × {columns} pixels is over the limit of {MAX_PANEL_SIDE} a side; "
            "check the header, or bin the images"
        )


def check_volume_size(shape: tuple[int, ...]) -> None:
    if shape[0] * shape[1] * shape[2] > MAX_VOXELS:
        raise InputError(f"a volume of shape {shape} is over the limit of 2048³ voxels; use larger voxels")
