"""What every reader returns: images not yet read, and whatever their files say about the scan."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.data.beam import Beam
from jdcbct.data.scan import FlatFields, Panel


@dataclasses.dataclass(frozen=True)
class Stack:
    """Images of one shape and type. `read` yields those at some rising indices, one at a time.

    `placement` is where a MetaImage puts its pixels: a 2 × 3 matrix from (column, row, 1) to mm.
    """

    count: int
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Sequence[int]], Iterator[np.ndarray]]
    files: tuple[Path, ...]
    placement: Float[np.ndarray, "2 3"] | None = None

    def __post_init__(self) -> None:
        if len(self.shape) != 2 or min(self.count, *self.shape) < 1 or self.dtype.kind not in "uif":
            raise InputError(
                f"{self.files[0]} holds {self.count} images of shape {self.shape} and type {self.dtype}; "
                "projections must be grey images of real numbers"
            )
        check_scan_size(self.count, *self.shape)

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read(range(self.count))

    def inverted(self, full_scale: float | None = None) -> Stack:
        """Each value counted down from the full scale, which by default is that of the integer type."""
        if full_scale is None and self.dtype.kind == "f":
            raise InputError(f"{self.files[0]} holds floats; give their full scale as --saturation")
        most = np.inf if self.dtype.kind == "f" else np.iinfo(self.dtype).max
        top = self.dtype.type(min(full_scale or most, most))
        return dataclasses.replace(self, read=lambda at: (top - np.minimum(x, top) for x in self.read(at)))

    def mean(self) -> Float[np.ndarray, "rows columns"]:
        return np.asarray(sum(image.astype(float) for image in self) / self.count, np.float32)


def joined(stacks: Sequence[Stack]) -> Stack:
    """The images of several files in a row."""
    first = stacks[0]
    for other in stacks:
        if (other.shape, other.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"mixed image sizes or types: {first.files[0]} is {_describe(first)} but {other.files[0]} "
                f"is {_describe(other)}; move the odd files away"
            )
    starts = np.cumsum([0, *(stack.count for stack in stacks)])

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = np.asarray(indices)
        for stack, part, start in zip(
            stacks, np.split(wanted, np.searchsorted(wanted, starts[1:-1])), starts, strict=False
        ):
            if len(part):
                yield from stack.read((part - start).tolist())

    files = tuple(file for stack in stacks for file in stack.files)
    return Stack(int(starts[-1]), first.shape, first.dtype, read, files, first.placement)


def _describe(stack: Stack) -> str:
    return f"{stack.shape[0]} × {stack.shape[1]} {stack.dtype}"


@dataclasses.dataclass(frozen=True)
class Source:
    """One scan as its files describe it.

    `stated` holds values under the names of the settings, which the user's own override; its angles are
    `angles_deg`. `panel_axes` is each view's true row and column direction, as components along z, the
    upright column axis and the upright normal. `name_numbers` is the number in each image's name.
    `defects` marks bad pixels, as they are stored. `presets` are settings from a data sheet, and `notes` tell
    the user what was found. `linac` names the format of a linac's export, and `calibrated` marks an orbit
    from matrices or cone vectors. `date` is in ISO 8601, or empty.
    """

    images: Stack
    stated: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    flat: Stack | None = None
    dark: Stack | None = None
    name_numbers: Float[np.ndarray, " views"] | None = None
    panel_axes: Float[np.ndarray, "views 2 3"] | None = None
    beam: Beam | None = None
    panel: Panel = dataclasses.field(default_factory=Panel)
    tube_output: Float[np.ndarray, " views"] | None = None
    header_files: tuple[Path, ...] = ()
    flats_by_angle: FlatFields | None = None
    coherent_scatter: str = "molecular"
    defects: Bool[np.ndarray, "rows columns"] | None = None
    presets: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    linac: str | None = None
    calibrated: bool = False
    date: str = ""


@dataclasses.dataclass(frozen=True)
class VendorHeader:
    """What a vendor's header states, and how it names its images."""

    stated: dict[str, Any]
    views: int
    shape: tuple[int, int]
    folder: Path
    prefix: str
    date: str = ""
