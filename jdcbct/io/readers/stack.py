"""Images in files that have been opened and checked, but not yet read."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size

ReadImages = Callable[[Sequence[int]], Iterator[np.ndarray]]


def largest_value(dtype: np.dtype) -> float:
    """The largest value of an integer type, or infinity for floats."""
    return np.inf if dtype.kind == "f" else np.iinfo(dtype).max


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stack:
    """Images of one shape and type, which are read one at a time.

    Attributes:
        count: The number of images.
        shape: Their rows and columns, as stored.
        dtype: The type of their pixels.
        read: Takes rising indices, and yields the images at them.
        files: The files that they come from.
        placement: Where a MetaImage puts its pixels: a matrix from (column, row, 1) to mm.
    """

    count: int
    shape: tuple[int, ...]
    dtype: np.dtype
    read: ReadImages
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
        """The images with each value replaced by `full_scale` less that value.

        Args:
            full_scale: By default the largest value of the integer type. Floats have no default.
        """
        if full_scale is None and self.dtype.kind == "f":
            raise InputError(f"{self.files[0]} holds floats; give their full scale as --saturation")
        largest = largest_value(self.dtype)
        top = self.dtype.type(min(full_scale or largest, largest))

        def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
            for image in self.read(indices):
                yield top - np.minimum(image, top)

        return dataclasses.replace(self, read=read)

    def mean(self) -> Float[np.ndarray, "rows columns"]:
        """The average image."""
        total = sum(image.astype(float) for image in self)
        return np.asarray(total / self.count, np.float32)


def _describe(stack: Stack) -> str:
    return f"{stack.shape[0]} × {stack.shape[1]} {stack.dtype}"


def joined(stacks: Sequence[Stack]) -> Stack:
    """One stack that holds the images of several, in their order."""
    first = stacks[0]
    for other in stacks:
        if other.shape != first.shape or other.dtype != first.dtype:
            raise InputError(
                f"mixed image sizes or types: {first.files[0]} is {_describe(first)} but {other.files[0]} "
                f"is {_describe(other)}; move the odd files away"
            )
    counts = [stack.count for stack in stacks]
    starts = np.cumsum([0, *counts[:-1]])

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        wanted = np.asarray(indices)
        wanted_by_stack = np.split(wanted, np.searchsorted(wanted, starts[1:]))
        for stack, own_indices, start in zip(stacks, wanted_by_stack, starts, strict=True):
            if len(own_indices):
                yield from stack.read((own_indices - start).tolist())

    files = tuple(file for stack in stacks for file in stack.files)
    return dataclasses.replace(first, count=sum(counts), read=read, files=files)


def grey_values(picture: np.ndarray, path: Path) -> np.ndarray:
    """The one channel of a grey picture, which may have been saved with three equal ones.

    Args:
        picture: Its pixels, as [row, column] or [row, column, channel].
        path: Its file, which a refusal names.
    """
    if picture.ndim == 2:
        return picture
    if picture.shape[2] >= 3 and (picture[..., 1:3] != picture[..., :1]).any():
        raise InputError(f"{path} is a colour picture; save the panel's grey values as plain grey images")
    return picture[..., 0]
