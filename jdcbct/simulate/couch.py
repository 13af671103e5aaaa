"""A treatment couch under a phantom."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.simulate.specimen import Phantom

USUAL_COUCH_WIDTH_MM = 420.0
_WIDEST_MM = 1000
_THICKNESS_MM = 45.0
_SHELL_MM = 2.5
_FOAM_RED = 0.05
# Each voxel is sampled this many times along y and along x, because the shell is thin.
_SAMPLES = 5


def _couch_section(top_mm: float, width_mm: float, grid: Grid) -> Float[np.ndarray, "y x"]:
    """The couch's mean RED in each voxel of one slice."""
    _, rows, columns = grid.shape
    fine = Grid((1, _SAMPLES * rows, _SAMPLES * columns), np.divide(grid.voxel_size, _SAMPLES), grid.center)
    below_top_mm = fine.coordinates(1)[:, None] - top_mm
    above_bottom_mm = _THICKNESS_MM - below_top_mm
    # The sides are bevelled at 45 degrees.
    inside_bevel_mm = (width_mm / 2 - below_top_mm - np.abs(fine.coordinates(2))) / 2**0.5
    depth_mm = np.minimum(np.minimum(below_top_mm, above_bottom_mm), inside_bevel_mm)
    red = np.select([depth_mm > _SHELL_MM, depth_mm > 0], [_FOAM_RED, 1.0], default=0.0)
    return red.reshape(rows, _SAMPLES, columns, _SAMPLES).mean((1, 3))


def _red_with_couch(
    phantom: Phantom, top_mm: float, width_mm: float, grid: Grid
) -> Float[np.ndarray, "z y x"]:
    section = np.float32(_couch_section(top_mm, width_mm, grid))
    along_phantom = np.abs(grid.coordinates(0) - phantom.center_mm[0]) < phantom.extent_mm[0] / 2
    return phantom.red_on(grid) + section * along_phantom[:, None, None]


@validated
def with_couch(phantom: Phantom, width_mm: float = USUAL_COUCH_WIDTH_MM) -> Phantom:
    """The phantom on a couch as long as itself: foam in a shell, 45 mm thick, with bevelled sides.

    The shell is 2.5 mm of the phantom's matter at the electron density of water, like 1.6 mm of carbon.

    Args:
        phantom: It lies on the couch, whose top is at its largest y.
        width_mm: The couch's width, in mm.
    """
    narrowest_mm = 2 * _THICKNESS_MM
    if not narrowest_mm < width_mm <= _WIDEST_MM:
        raise InputError(
            f"the couch's width must be from {narrowest_mm:g} to {_WIDEST_MM} mm, not {width_mm:g}"
        )
    half_extent_mm = np.divide(phantom.extent_mm, 2)
    low_mm = np.subtract(phantom.center_mm, half_extent_mm)
    high_mm = np.add(phantom.center_mm, half_extent_mm)
    top_mm = float(high_mm[1])
    # The phantom's box grows to hold the couch.
    high_mm[1] += _THICKNESS_MM
    low_mm[2] = min(low_mm[2], -width_mm / 2)
    high_mm[2] = max(high_mm[2], width_mm / 2)
    return dataclasses.replace(
        phantom,
        description=f"{phantom.description}, on a couch",
        red_on=functools.partial(_red_with_couch, phantom, top_mm, width_mm),
        red_at=None,
        extent_mm=tuple((high_mm - low_mm).tolist()),
        center_mm=tuple(((low_mm + high_mm) / 2).tolist()),
    )
