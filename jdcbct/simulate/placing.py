"""A phantom shifted, turned and tilted."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.simulate.specimen import Phantom, filled_ends_mm, sampled

# A moved phantom is sampled this many times along each axis, to find its new box.
_PROBES = 128


def _tight_ends_mm(red_at: Callable[..., Any], probes: Grid) -> Float[np.ndarray, "3 2"]:
    """The lowest and highest z, y and x of the matter, with a margin of one probe, but within `probes`."""
    ends_mm = filled_ends_mm(sampled(red_at, probes) > 0, probes)
    tight_mm = []
    for axis, (first_mm, last_mm) in enumerate(ends_mm):
        margin_mm = probes.voxel_size[axis]
        tight_mm.append(np.clip([first_mm - margin_mm, last_mm + margin_mm], *probes.ends[axis]))
    return np.array(tight_mm)


@validated
def placed(
    phantom: Phantom, shift_mm: Sequence[float] = (0, 0, 0), turn_deg: float = 0.0, tilt_deg: float = 0.0
) -> Phantom:
    """The phantom turned, then tilted, then shifted.

    Args:
        phantom: One made of solids, as the built-in ones are, and not yet on a couch.
        shift_mm: The shift along x, y and z, in mm.
        turn_deg: The turn about z, from x towards y, in degrees.
        tilt_deg: The tilt about x, from y towards z, in degrees; 180 lays it end for end.
    """
    red_at = phantom.red_at
    if red_at is None:
        raise InputError(f"only solids can be shifted or turned, not {phantom.description}")
    if np.shape(shift_mm) != (3,) or not (np.abs([*shift_mm, turn_deg, tilt_deg]) <= 1e4).all():
        raise InputError("the shift must be x, y and z in mm, and it and the angles at most 10000 in size")
    # Both are reversed from x, y, z into the phantom's order of z, y, x.
    rotation = Rotation.from_euler("zx", [turn_deg, tilt_deg], degrees=True).as_matrix()[::-1, ::-1]
    shift_zyx_mm = np.array(shift_mm, float)[::-1]

    def moved_red_at(*point: Any) -> Float[np.ndarray, "z y x"]:
        z, y, x = (position - shift for position, shift in zip(point, shift_zyx_mm, strict=True))
        before_moving = [row[0] * z + row[1] * y + row[2] * x for row in rotation.T]
        return red_at(*before_moving)

    # The turned box of a round phantom is too wide, and a couch would not touch the phantom.
    turned_extent_mm = np.abs(rotation) @ phantom.extent_mm
    moved_centre_mm = rotation @ phantom.center_mm + shift_zyx_mm
    probes = Grid((_PROBES,) * 3, turned_extent_mm / _PROBES, moved_centre_mm)
    ends_mm = _tight_ends_mm(moved_red_at, probes)

    shift_text = ", ".join(f"{mm:g}" for mm in shift_mm)
    movement = f"turned by {turn_deg:g}°, tilted by {tilt_deg:g}° and shifted by ({shift_text}) mm"
    return dataclasses.replace(
        phantom,
        description=f"{phantom.description}, {movement}",
        red_on=functools.partial(sampled, moved_red_at),
        red_at=moved_red_at,
        extent_mm=tuple(np.ptp(ends_mm, axis=1).tolist()),
        center_mm=tuple(ends_mm.mean(1).tolist()),
    )
