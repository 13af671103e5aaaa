"""The projections as a scan file holds them: upright counts above the dark field, read one at a time."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jdcbct.io.readers.stack import Stack, largest_value
from jdcbct.jobs.convert.resolved import Orientation

Image = Float[np.ndarray, "rows columns"]


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` indices, spread evenly over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Intensities:
    """Stored intensities, for which counts = stored − dark.

    Attributes:
        dark: The mean dark field, if there is one.
        saturation: The stored value from which a pixel is marked as saturated. Infinity marks none.
    """

    dark: Image | None
    saturation: float

    def counts(self, stored: np.ndarray) -> Image:
        """The counts for one `stored` image, with +inf where it is saturated."""
        counts = stored.astype(np.float32)
        if self.dark is not None:
            counts -= self.dark
        counts[stored >= self.saturation] = np.inf
        return counts

    def are_counts_already(self, dtype: np.dtype) -> bool:
        """A scan file takes the largest value of an integer type as saturated, so that needs no mark."""
        return dtype.kind != "f" and self.dark is None and self.saturation == largest_value(dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineIntegrals:
    """Stored line integrals, for which counts = flat · exp(−scale · stored).

    Attributes:
        flat: The counts with no object.
        scale: The line integral that a stored 1 stands for.
    """

    flat: Image
    scale: float

    def counts(self, stored: np.ndarray) -> Image:
        """The counts for one `stored` image."""
        return self.flat * np.exp(-self.scale * stored.astype(np.float32))

    def are_counts_already(self, dtype: np.dtype) -> bool:
        """They never are."""
        return False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Counts:
    """The projections.

    Attributes:
        images: The projections as they are stored.
        orientation: What sets them upright.
        meaning: What their values stand for.
    """

    images: Stack
    orientation: Orientation
    meaning: Intensities | LineIntegrals

    def floats(self, indices: Sequence[int]) -> Iterator[Image]:
        """The views at these rising `indices`, with +inf where the panel saturated."""
        for stored in self.images.read(indices):
            with np.errstate(over="ignore", invalid="ignore"):
                view = self.meaning.counts(self.orientation(stored))
            yield view

    def compact(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """The same views, in their stored type if they need no arithmetic, which keeps the file small."""
        if self.meaning.are_counts_already(self.images.dtype):
            return map(self.orientation, self.images.read(indices))
        return self.floats(indices)

    def sample(self, indices: Sequence[int]) -> Float[np.ndarray, "views rows columns"]:
        """The views at these rising `indices`, as one array."""
        return np.stack(list(self.floats(indices)))
