"""A numeric array in a NumPy or MATLAB file, not yet read, and its images along any axis."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from jdcbct._util.memory import free_memory, require_memory
from jdcbct.io.readers.source import Stack

_BATCH_BYTES = 2**30


def as_planes(shape: tuple[int, ...], fortran: bool) -> tuple[int, ...]:
    """The shape in the order of the file's bytes. An array of under three axes is one plane."""
    return (1,) * (3 - len(shape)) + (shape[::-1] if fortran else shape)


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """`shape` is as NumPy or MATLAB shows it. `planes` reads along the first axis of `as_planes`."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    planes: Callable[[Sequence[int]], Iterator[np.ndarray]]

    def __str__(self) -> str:
        return f"{self.name[:80]} ({' × '.join(map(str, self.shape)) or 1})"

    def whole(self) -> np.ndarray:
        values = np.array(list(self.planes(range(as_planes(self.shape, self.fortran)[0]))), self.dtype)
        return values.reshape(self.shape[::-1]).T if self.fortran else values.reshape(self.shape)

    def images(self, order: tuple[str, ...]) -> Stack:
        """`order` names the axes view, row and column. An array of two axes is one image."""
        axes = [axis for axis in order if axis != "view" or len(self.shape) == 3]
        axes = ["view"] * (3 - len(axes)) + (axes[::-1] if self.fortran else axes)
        sizes = as_planes(self.shape, self.fortran)
        count, rows, columns = (sizes[axes.index(axis)] for axis in ("view", "row", "column"))
        turned = axes.index("column") < axes.index("row")

        def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
            along = axes.index("view")
            for image in self._gathered(along, indices) if along else self.planes(indices):
                yield (image.T if turned else image).astype(self.dtype, order="C")

        return Stack(count, (rows, columns), self.dtype, read, (self.path,))

    def _gathered(self, along: int, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Each view is spread over the whole file, so one pass over it collects as many as fit."""
        sizes = as_planes(self.shape, self.fortran)
        shape = sizes[0], sizes[3 - along]
        view, plane = (math.prod(part) * self.dtype.itemsize for part in (shape, sizes[1:]))
        most = max(1, min(len(indices), int(min(_BATCH_BYTES, free_memory()[0] / 4) // view)))
        require_memory(most * view + 3 * plane, f"reading {self.path}", "save one file for each view")
        batch = np.empty((most, *shape), self.dtype)
        for first in range(0, len(indices), most):
            wanted = list(indices[first : first + most])
            for line, values in enumerate(self.planes(range(sizes[0]))):
                batch[: len(wanted), line] = (values if along == 1 else values.T)[wanted]
            yield from batch[: len(wanted)]
