"""A phantom shifted, turned and tilted."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.simulate.specimen import Phantom, sampled

_PROBES = 128


@validated
def placed(
    phantom: Phantom, shift_mm: Sequence[float] = (0, 0, 0), turn_deg: float = 0.0, tilt_deg: float = 0.0
) -> Phantom:
    """The phantom turned, then tilted, then shifted.

    Args:
        phantom: One made of solids, as the built-in ones are, and not yet on a couch.
        shift_mm: Along x, y and z, in mm.
        turn_deg: About z, from x towards y, in degrees.
        tilt_deg: About x, from y towards z, in degrees; 180 lays it end for end.
    """
    if (red_at := phantom.red_at) is None:
        raise InputError(f"only solids can be shifted or turned, not {phantom.description}")
    if np.shape(shift_mm) != (3,) or not (np.abs([*shift_mm, turn_deg, tilt_deg]) <= 1e4).all():
        raise InputError("the shift must be x, y and z in mm, and it and the angles at most 10000 in size")
    turn = Rotation.from_euler("zx", [turn_deg, tilt_deg], degrees=True).as_matrix()[::-1, ::-1]
    shift = np.array(shift_mm, float)[::-1]

    def moved(*point: Any) -> Float[np.ndarray, "z y x"]:
        return red_at(
            *(sum(t * (p - s) for t, p, s in zip(row, point, shift, strict=True)) for row in turn.T)
        )

    # The turned box of a round phantom is too wide, and a couch would not touch the phantom.
    reach = np.abs(turn) @ phantom.extent_mm
    box = Grid((_PROBES,) * 3, reach / _PROBES, turn @ phantom.center_mm + shift)
    matter, ends = sampled(moved, box) > 0, []
    for axis, size in enumerate(box.voxel_size):
        filled = box.coordinates(axis)[matter.any(tuple({0, 1, 2} - {axis}))]
        ends.append(np.clip([filled[0] - size, filled[-1] + size], *box.ends[axis]))
    where = f"shifted by ({', '.join(f'{mm:g}' for mm in shift_mm)}) mm"
    return dataclasses.replace(
        phantom,
        description=f"{phantom.description}, turned by {turn_deg:g}°, tilted by {tilt_deg:g}° and {where}",
        red_on=functools.partial(sampled, moved),
        red_at=moved,
        extent_mm=tuple(np.ptp(ends, axis=1).tolist()),
        center_mm=tuple(np.mean(ends, 1).tolist()),
    )
