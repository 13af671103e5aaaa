"""Where a small dense marker is. Only a known marker can show that a scan is not mirrored."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct.data.result import Result

_WIDEST_MM = 30.0
_LEAST_RISE = 0.4  # in RED, over the object's bulk
_ALONE = 0.75  # of its rise: what nothing else may reach


def find_marker(result: Result) -> Float[np.ndarray, " 3"] | None:
    """The x, y and z in mm of the densest spot, if it is small and stands alone."""
    red, grid = np.asarray(result.red), result.grid
    red = red if result.determined is None else np.where(result.determined, red, 0)
    sample = red.ravel()[:: 1 + red.size // 2_000_000]
    if not len(matter := sample[sample > 0.2]) or not (rise := red.max() - np.median(matter)) > _LEAST_RISE:
        return None
    peak = np.unravel_index(red.argmax(), red.shape)
    reach = np.ceil(_WIDEST_MM / np.array(grid.voxel_size)).astype(int)
    near = tuple(slice(max(at - n, 0), at + n + 1) for at, n in zip(peak, reach, strict=True))
    above = red[near] - (red.max() - rise / 2)
    labels = ndimage.label(above > 0)[0]
    spot = labels == labels.flat[above.argmax()]
    dense = red > red.max() - (1 - _ALONE) * rise
    if (np.ptp(np.argwhere(spot), axis=0) >= reach).any() or dense.sum() > (dense[near] & spot).sum():
        return None
    index = np.add(ndimage.center_of_mass(above * spot), [part.start for part in near])
    return (grid.origin + index * grid.voxel_size)[::-1]
