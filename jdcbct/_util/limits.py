"""Sizes far above real use, past which input is refused before anything is allocated."""

from jdcbct._util.errors import InputError

MAX_VIEWS = 100_000
MAX_PANEL_SIDE = 16_384
MAX_VOXELS = 2048**3
MAX_TEXT_BYTES = 64 * 2**20
MAX_TABLE_ROWS = 100_000
MAX_ENERGY_KEV = 800.0  # where xraylib's tables end
MAX_MAGNITUDE = 1e15
MIN_VOXEL_MM = 1e-6
MAX_VOXEL_MM = 1e3
MIN_CYLINDER_MM = 1e-3
MAX_CYLINDER_MM = 1e4


def check_magnitude(value: float, name: str) -> None:
    """Refuse a number that no quantity of ours can be, before arithmetic on it overflows."""
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise InputError(f"{name} is too large: a whole number must fit in 64 bits")
    elif value != 0 and not 1 / MAX_MAGNITUDE <= abs(value) <= MAX_MAGNITUDE:
        raise InputError(
            f"{name} must be finite, and from {1 / MAX_MAGNITUDE:g} to {MAX_MAGNITUDE:g} in size unless "
            f"it is 0, not {value:g}; check its unit"
        )


def check_voxel_size(size_mm: float, name: str = "voxel size") -> None:
    """Refuse a voxel size that must be in the wrong unit."""
    if not MIN_VOXEL_MM <= size_mm <= MAX_VOXEL_MM:
        raise InputError(
            f"the {name} must be from {MIN_VOXEL_MM:g} to {MAX_VOXEL_MM:g} mm, not {size_mm}; check its unit"
        )


def check_scan_size(views: int, rows: int, columns: int) -> None:
    """Refuse more views or pixels than any scanner gives."""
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
    """Refuse a grid with too many voxels."""
    if shape[0] * shape[1] * shape[2] > MAX_VOXELS:
        raise InputError(f"a volume of shape {shape} is over the limit of 2048³ voxels; use larger voxels")


def check_cylinder_size(*sizes_mm: float | None) -> None:
    """Refuse a cylinder's diameter or height that must be wrong. One that is not given passes."""
    for size_mm in sizes_mm:
        if size_mm is not None and not MIN_CYLINDER_MM <= size_mm <= MAX_CYLINDER_MM:
            raise InputError(
                f"the cylinder's diameter and height must be positive, from {MIN_CYLINDER_MM:g} to "
                f"{MAX_CYLINDER_MM:g} mm, not {size_mm:g}"
            )
