"""A treatment couch under a phantom."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.simulate.specimen import Phantom

_THICKNESS_MM, _SHELL_MM = 45.0, 2.5
_FOAM_RED = 0.05
_SAMPLES = 5  # a side of each voxel, for the thin shell


def _paint(phantom: Phantom, top_mm: float, width_mm: float, grid: Grid) -> Float[np.ndarray, "z y x"]:
    fine = Grid(
        (1, *(_SAMPLES * n for n in grid.shape[1:])), np.divide(grid.voxel_size, _SAMPLES), grid.center
    )
    below, aside = fine.coordinates(1)[:, None] - top_mm, np.abs(fine.coordinates(2))
    depth = np.minimum(np.minimum(below, _THICKNESS_MM - below), (width_mm / 2 - below - aside) / 2**0.5)
    section = np.where(depth > _SHELL_MM, _FOAM_RED, depth > 0)
    section = section.reshape(grid.shape[1], _SAMPLES, -1, _SAMPLES).mean((1, 3))
    along = np.abs(grid.coordinates(0) - phantom.center_mm[0]) < phantom.extent_mm[0] / 2
    return phantom.red_on(grid) + np.float32(section) * along[:, None, None]


@validated
def with_couch(phantom: Phantom, width_mm: float = 420.0) -> Phantom:
    """The phantom on a couch as long as itself: foam in a shell, 45 mm thick, with bevelled sides.

    The shell is 2.5 mm of the phantom's matter at the electron density of water, like 1.6 mm of carbon.

    Args:
        phantom: It lies on the couch, whose top is at its largest y.
        width_mm: The couch's, in mm.
    """
    if not 2 * _THICKNESS_MM < width_mm <= 1000:
        raise InputError(f"the couch's width must be from {2 * _THICKNESS_MM:g} to 1000 mm, not {width_mm:g}")
    low, high = (np.add(phantom.center_mm, np.multiply(phantom.extent_mm, side / 2)) for side in (-1, 1))
    paint = functools.partial(_paint, phantom, float(high[1]), width_mm)
    low[2], high[2], high[1] = min(low[2], -width_mm / 2), max(high[2], width_mm / 2), high[1] + _THICKNESS_MM
    return dataclasses.replace(
        phantom,
        description=f"{phantom.description}, on a couch",
        red_on=paint,
        red_at=None,
        extent_mm=tuple((high - low).tolist()),
        center_mm=tuple(((low + high) / 2).tolist()),
    )
