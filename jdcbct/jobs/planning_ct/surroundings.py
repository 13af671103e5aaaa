"""From a planning CT to the solver's `Surroundings`: the part of the body that the scan cannot see."""

import math

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from jdcbct._util.batches import Batches
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import RegistrationTolerances
from jdcbct.geometry.grid import Grid
from jdcbct.io.volumes.volume import to_patient
from jdcbct.jobs.planning_ct.density import (
    ConvertedCt,
    body_on,
    converted,
    doubts_about_table,
    framed_by_air,
)
from jdcbct.jobs.planning_ct.placed import Affine, inverted
from jdcbct.jobs.planning_ct.scan_pose import register_scan
from jdcbct.physics.tabulate import beyond_panel_mm
from jdcbct.preprocess.pipeline import Preprocessed
from jdcbct.projection.coverage import determined
from jdcbct.solver.outside.body import Surroundings

_BEYOND_SKIN_MM = 15.0  # room for a mask, a bolus or a gain in weight
_COUCH_RISE_MM = 40.0  # how far the couch and its supports reach above the body's lowest point
_SCATTER_REACH_MM = 100.0  # two mean free paths


def locate_with_surroundings(
    cleaned: Preprocessed, ct: PlanningCt, batches: Batches, whole: Grid
) -> tuple[Registration, Surroundings, list[Doubt]]:
    """The pose of a scan in a planning CT, and the body that the scan cannot see as the CT shows it.

    Args:
        cleaned: The scan, from `preprocess`.
        ct: The planning CT.
        batches: The sizes of the operators' steps.
        whole: The solver's grid that holds the whole beam.

    Returns:
        The scan's pose in the CT, the surroundings, and the doubts about both.
    """
    ct_in_red = converted(ct)
    registration, pose_doubts = register_scan(cleaned, ct_in_red, batches)
    surroundings, body_doubts = _surroundings(cleaned, ct_in_red, registration.pose, whole)
    return registration, surroundings, [*pose_doubts, *body_doubts]


def _beam_beyond_panel_mm(scan: Scan) -> float:
    """How far the collimated field reaches past the panel's first or last row, at the axis."""
    if scan.field_mm is None:
        return 0.0
    past_rows_mm = beyond_panel_mm(scan.geometry, scan.field_mm)[:2]
    return float(max(*past_rows_mm, 0)) * scan.geometry.scale_at_axis


def _lengthened(grid: Grid, at_each_end_mm: float) -> Grid:
    added_slices = math.ceil(at_each_end_mm / grid.voxel_size[0])
    return Grid((grid.shape[0] + 2 * added_slices, *grid.shape[1:]), grid.voxel_size, grid.center)


def _room_for_couch(body: Bool[np.ndarray, "z y x"], grid: Grid, scan: Scan) -> Bool[np.ndarray, "y x"]:
    """Under the body and beside its lowest part, but nowhere in line with it along the axis."""
    down = to_patient("HFS", scan.geometry.user_frame)[1]  # a supine patient's posterior
    depth_mm = down[0] * grid.coordinates(2) + down[1] * grid.coordinates(1)[:, None]
    silhouette = body.any(axis=0)
    lowest_mm = depth_mm[silhouette].max(initial=-np.inf)
    return (depth_mm > lowest_mm - _COUCH_RISE_MM) & ~silhouette


def _irradiated_slices(cleaned: Preprocessed, grid: Grid) -> Bool[np.ndarray, "z 1 1"]:
    low_mm, high_mm = cleaned.coverage.heights(cleaned.coverage.source_to_axis)
    margin_mm = _beam_beyond_panel_mm(cleaned.scan)
    z_mm = grid.coordinates(0)[:, None, None]
    return (z_mm > low_mm - margin_mm) & (z_mm < high_mm + margin_mm)


def _doubts_about_length(ct: PlanningCt, copied_share: float) -> list[Doubt]:
    """`copied_share` is the share of the irradiated body that neither the scan nor the CT shows."""
    if copied_share <= RegistrationTolerances.max_copied_share:
        return []
    message = (
        f"the CT {ct.name} ends inside the beam, so {copied_share:.0%} of the irradiated body is a copy of "
        "its last slices; if the body changes there, densities may be off by a percent or more. "
        "Give a longer CT"
    )
    return [Doubt("length", message)]


def _surroundings(
    cleaned: Preprocessed, ct: ConvertedCt, pose: Affine, whole: Grid
) -> tuple[Surroundings, list[Doubt]]:
    grid = _lengthened(whole, _beam_beyond_panel_mm(cleaned.scan) + _SCATTER_REACH_MM)
    framed = framed_by_air(ct.red, min(grid.voxel_size))
    red, body = body_on(grid, framed, pose)
    undetermined = ~determined(grid, cleaned.coverage)
    from_ct = undetermined & ~_room_for_couch(body, grid, cleaned.scan)
    distance_to_body_mm = ndimage.distance_transform_edt(~body, grid.voxel_size)
    surroundings = Surroundings(
        red=red * from_ct,
        share=from_ct.astype(np.float32),
        air=from_ct & (distance_to_body_mm > _BEYOND_SKIN_MM),
        grid=grid,
    )

    irradiated = body & _irradiated_slices(cleaned, grid)
    beyond_ct = framed.ones().moved(inverted(pose)).on(grid) < 0.5
    copied_share = np.sum(irradiated & undetermined & beyond_ct) / max(irradiated.sum(), 1)
    return surroundings, [*doubts_about_table(ct.ct), *_doubts_about_length(ct.ct, float(copied_share))]
