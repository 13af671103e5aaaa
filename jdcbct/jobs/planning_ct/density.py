"""A planning CT as relative electron density (RED), and the patient's body in it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt, along_patient_axes
from jdcbct.geometry.grid import Grid
from jdcbct.jobs.planning_ct.placed import Affine, Placed, composed, inverted, translation
from jdcbct.physics.hounsfield import DEFAULT_ENERGY_KEV, red_of

_OUTLINE_RED = 0.5  # halfway between air and soft tissue
_THICKEST_SHELL_MM = 10.0  # of a couch or a mask
_SKIN_MARGIN_MM = 5.0  # keeps the voxels that the skin only partly fills


class ConvertedCt(NamedTuple):
    """A planning CT with its RED, which takes seconds to compute and so is computed once.

    Attributes:
        ct: The CT.
        red: Its RED, placed in its LPS.
    """

    ct: PlanningCt
    red: Placed


def converted(ct: PlanningCt) -> ConvertedCt:
    """Turn the HU of `ct` into RED, by its own table or else the generic one."""
    return ConvertedCt(ct, Placed(red_of(ct), ct.to_patient))


def doubts_about_table(ct: PlanningCt) -> list[Doubt]:
    """The doubt that goes with any RED that is taken from `ct`, if it has no table of its own."""
    if ct.table is not None:
        return []
    message = (
        f"the HU of the CT {ct.name} are taken as those of tissue at {DEFAULT_ENERGY_KEV:g} keV; give its "
        "own calibration with --ct-table"
    )
    return [Doubt("ct-table", message)]


def framed_by_air(red: Placed, voxel_mm: float) -> Placed:
    """A CT's RED in axial slices, binned to about `voxel_mm`, with one voxel of air around each slice.

    When its outermost voxels are repeated, the body goes on past its end slices but not sideways.
    """
    axial = Placed(*along_patient_axes(red.values, red.to_mm)).binned(voxel_mm)
    framed = np.pad(axial.values, [(0, 0), (1, 1), (1, 1)])
    return Placed(framed, composed(axial.to_mm, translation([-1, -1, 0])))


def body_on(
    grid: Grid, framed: Placed, pose: Affine
) -> tuple[Float[np.ndarray, "z y x"], Bool[np.ndarray, "z y x"]]:
    """The RED of the patient's body on a scan's grid, and its mask. The CT's couch is left out.

    Args:
        grid: In the scan's axes.
        framed: The CT, from `framed_by_air`. Its end slices are repeated as far as the grid goes.
        pose: The map from the scan's axes to the CT's.
    """
    red = framed.moved(inverted(pose)).continued_on(grid)
    matter = red > _OUTLINE_RED
    # An opening removes what is thinner than a shell. The matter near what is left restores ears and nose.
    shell_voxels = 2 * round(_THICKEST_SHELL_MM / 2 / grid.voxel_size[2]) + 1
    thick_matter = ndimage.grey_opening(matter, (1, shell_voxels, shell_voxels))
    near_voxels = 2 * shell_voxels + 1
    tissue = matter & ndimage.maximum_filter(thick_matter, (1, near_voxels, near_voxels))
    with_cavities = np.stack([ndimage.binary_fill_holes(plane) for plane in tissue])
    margin_voxels = max(round(_SKIN_MARGIN_MM / grid.voxel_size[2]), 1)
    body = ndimage.binary_dilation(with_cavities, iterations=margin_voxels)
    return red * body, body
