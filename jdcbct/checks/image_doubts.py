"""What a volume alone can show to be wrong. This needs no scan, so it also serves a stored result."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jdcbct.data.doubts import Doubt, warned
from jdcbct.data.result import Result
from jdcbct.data.tolerances import VolumeTolerances


def doubts_about_volume(red: Float[np.ndarray, "z y x"]) -> Iterator[Doubt]:
    """Whether the densities are possible at all."""
    if not np.isfinite(red).all():
        yield Doubt("not-finite", "the volume holds NaN or infinite values; reconstruct it again")
        return
    if red.max() < VolumeTolerances.empty_red:
        yield Doubt("empty", "the volume is nearly empty; check the flat field and the distances' unit")
        return
    too_dense = np.count_nonzero(red > VolumeTolerances.densest_red)
    matter = np.count_nonzero(red > VolumeTolerances.matter_red)
    if too_dense > VolumeTolerances.max_too_dense_share * matter:
        message = f"{too_dense} voxels are denser than steel; check the spectrum and that lengths are in mm"
        yield Doubt("too-dense", message)


def result_doubts(result: Result) -> list[Doubt]:
    """A result's stored warnings, and what its volume shows, in case the file is older or was edited."""
    stored = result.status.warnings
    new = [doubt for doubt in doubts_about_volume(result.red) if doubt.code not in warned(stored)]
    return [*stored, *new]
