"""A numeric array in a NumPy or MATLAB file that is not yet read, and its images along any axis."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jdcbct._util.memory import free_memory, require_memory
from jdcbct.io.readers.stack import ReadImages, Stack

_BATCH_BYTES = 2**30  # the most that the views of one pass over the file may take
_BATCH_SHARE = 0.25  # and their largest share of the free memory
_PLANE_COPIES = 3  # of the plane that is being read: its bytes, its values and the part that is kept


def shape_in_file(shape: tuple[int, ...], fortran_order: bool) -> tuple[int, ...]:
    """An array's shape with its slowest axis first. An array of fewer than three axes is one plane."""
    ordered = shape[::-1] if fortran_order else shape
    while len(ordered) < 3:
        ordered = (1, *ordered)
    return ordered


@dataclasses.dataclass(frozen=True, kw_only=True)
class StoredArray:
    """One array of a file.

    Attributes:
        path: The file.
        name: The array's name there.
        shape: Its shape as NumPy or MATLAB shows it.
        dtype: The type of its values.
        fortran_order: Whether its first axis is the fastest in the file, as MATLAB's is.
        planes: Reads along the first axis of `shape_in_file`.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool
    planes: ReadImages

    def __str__(self) -> str:
        sizes = " × ".join(map(str, self.shape)) if self.shape else "1"
        return f"{self.name[:80]} ({sizes})"

    @property
    def _sizes(self) -> tuple[int, ...]:
        return shape_in_file(self.shape, self.fortran_order)

    def whole(self) -> np.ndarray:
        """Read all of it."""
        planes = list(self.planes(range(self._sizes[0])))
        values = np.array(planes, self.dtype)
        if self.fortran_order:
            return values.reshape(self.shape[::-1]).T
        return values.reshape(self.shape)

    def images(self, order: tuple[str, ...]) -> Stack:
        """Its images. An array of two axes is one image.

        Args:
            order: The names "view", "row" and "column", in the order of the array's axes.
        """
        file_axes = list(order[::-1] if self.fortran_order else order)
        if len(self.shape) != 3:
            file_axes.remove("view")
            file_axes.insert(0, "view")
        sizes = dict(zip(file_axes, self._sizes, strict=False))
        view_axis = file_axes.index("view")
        is_transposed = file_axes.index("column") < file_axes.index("row")

        def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
            images = self.planes(indices) if view_axis == 0 else self._gathered(view_axis, indices)
            for image in images:
                upright = image.T if is_transposed else image
                yield upright.astype(self.dtype, order="C")

        shape = (sizes["row"], sizes["column"])
        return Stack(count=sizes["view"], shape=shape, dtype=self.dtype, read=read, files=(self.path,))

    def _gathered(self, view_axis: int, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Each view is spread over the whole file, so one pass over it collects as many as fit in memory."""
        plane_count = self._sizes[0]
        line_length = self._sizes[2] if view_axis == 1 else self._sizes[1]
        view_bytes = plane_count * line_length * self.dtype.itemsize
        plane_bytes = math.prod(self._sizes[1:]) * self.dtype.itemsize
        allowed_bytes = min(_BATCH_BYTES, _BATCH_SHARE * free_memory()[0])
        batch_size = max(1, min(len(indices), int(allowed_bytes // view_bytes)))
        needed_bytes = batch_size * view_bytes + _PLANE_COPIES * plane_bytes
        require_memory(needed_bytes, f"reading {self.path}", "save one file for each view")
        batch = np.empty((batch_size, plane_count, line_length), self.dtype)
        for first in range(0, len(indices), batch_size):
            wanted = list(indices[first : first + batch_size])
            for line, plane in enumerate(self.planes(range(plane_count))):
                lines_by_view = plane if view_axis == 1 else plane.T
                batch[: len(wanted), line] = lines_by_view[wanted]
            yield from batch[: len(wanted)]
