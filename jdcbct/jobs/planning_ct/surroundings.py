"""From a planning CT to the solver's `Surroundings`: register it, and keep the body that the scan misses."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct._util.batches import Batches
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.geometry.grid import Grid
from jdcbct.io.volumes.volume import to_patient
from jdcbct.jobs.planning_ct.placed import Affine, Placed, composed, inverted
from jdcbct.jobs.planning_ct.registration import find_pose, small_motion
from jdcbct.physics.hounsfield import DEFAULT_ENERGY_KEV, red_of
from jdcbct.physics.materials import material
from jdcbct.physics.tabulate import beyond_panel_mm
from jdcbct.preprocess.extent import shadow_radius
from jdcbct.preprocess.inspection import lines_in_cells
from jdcbct.preprocess.pipeline import Preprocessed
from jdcbct.projection.coverage import default_grid, determined, whole_slices
from jdcbct.projection.fdk import fdk
from jdcbct.projection.projector import project
from jdcbct.solver.surroundings import Surroundings

_SKETCH_PIXELS, _SKETCH_VIEWS = 128, 240
_GLIMPSED = 1.6  # times the field of view; out there under half of the views see a voxel
_TWINS = 3  # the artefacts do not move with the body, so each round goes only part of the way
_SOLID_RED = 0.5
_THICKEST_SHELL_MM = 10.0  # of a couch or a mask
_SKIN_MM = 5.0
_LEEWAY_MM = 15.0  # past the skin, for a mask, a bolus or a gain in weight
_COUCH_RISE_MM = 40.0  # above the body's lowest point, with what holds the patient
_SCATTER_REACH_MM = 100.0  # two mean free paths
_LEAST_OUTSIDE, _MOST_MADE_UP = 0.02, 0.2  # of the body in the beam


def _body_on(
    grid: Grid, ct: Placed, pose: Affine
) -> tuple[Float[np.ndarray, "z y x"], Bool[np.ndarray, "z y x"]]:
    """The RED and the outline of the body, without the CT's couch. Its end slices go on for ever."""
    red = ct.moved(inverted(pose)).on(grid, None)
    side = 2 * round(_THICKEST_SHELL_MM / 2 / grid.voxel_size[2]) + 1
    thick = ndimage.grey_opening(red > _SOLID_RED, (1, side, side))
    solid = ndimage.maximum_filter(thick, (1, 2 * side + 1, 2 * side + 1)) & (red > _SOLID_RED)
    filled = np.stack([ndimage.binary_fill_holes(plane) for plane in solid])
    skin = max(round(_SKIN_MM / grid.voxel_size[2]), 1)
    body = ndimage.binary_dilation(filled, iterations=skin)
    return red * body, body


def _in_air(ct: PlanningCt, grid: Grid) -> Placed:
    """Its RED, about as coarse as the grid, with air around each slice."""
    red, to_mm = Placed(red_of(ct := ct.in_patient_axes()), ct.to_patient).binned(min(grid.voxel_size))
    return Placed(np.pad(red, [(0, 0), (1, 1), (1, 1)]), composed(to_mm, np.c_[np.eye(3), [-1, -1, 0]]))


def locate(cleaned: Preprocessed, ct: PlanningCt, batches: Batches) -> tuple[Registration, list[Doubt]]:
    """The scan's pose in the CT, from a quick uncorrected image.

    Outside the field of view that image still shows some edges, among artefacts. So the pose is refined
    there against a twin: the CT's body, scanned and reconstructed alike.
    """
    scan, inspection, coverage = cleaned[:3]
    views = slice(None, None, -(-scan.geometry.views // _SKETCH_VIEWS))
    shape = tuple(-(-n // -(-max(scan.geometry.shape) // _SKETCH_PIXELS)) for n in scan.geometry.shape)
    geometry = dataclasses.replace(scan.geometry, user_frame=None)[views].resampled(shape)
    water_per_mm = material("water").attenuation_per_mm(scan.beam.energy_kev @ scan.beam.photon_fraction)
    grid = default_grid(geometry)
    if shadow_radius(scan.geometry, coverage, inspection)[1]:
        grid = Grid(
            (grid.shape[0], *(round(_GLIMPSED * n) for n in grid.shape[1:])), grid.voxel_size, grid.center
        )
    image = np.asarray(
        fdk(lines_in_cells(scan, inspection, views, shape) / water_per_mm, grid, geometry, batches)
    )
    seen, lying = determined(grid, coverage), to_patient(ct.position or "HFS", scan.geometry.user_frame)
    found, doubts = find_pose(image, grid, seen, ct, lying)

    theirs = _in_air(ct, grid)
    for _ in range(_TWINS):
        red, body = _body_on(grid, theirs, found.pose)
        body &= seen | whole_slices(seen)
        if np.sum(body & ~seen) <= _LEAST_OUTSIDE * body.sum():
            break
        twin = np.asarray(fdk(project(red, grid, geometry, batches=batches), grid, geometry, batches))
        found = dataclasses.replace(found, pose=composed(found.pose, small_motion(image, twin, body, grid)))
    return found, doubts


def _couch_room(
    body: Bool[np.ndarray, "z y x"], grid: Grid, cleaned: Preprocessed
) -> Bool[np.ndarray, "y x"]:
    """Under the body and beside its lowest part, but nowhere in line with it along the axis."""
    down = to_patient("HFS", cleaned.scan.geometry.user_frame)[1]
    depth_mm = down[0] * grid.coordinates(2) + down[1] * grid.coordinates(1)[:, None]
    return (depth_mm > depth_mm[body.any(0)].max(initial=-np.inf) - _COUCH_RISE_MM) & ~body.any(0)


def _doubts(ct: PlanningCt, made_up: float) -> Iterator[Doubt]:
    """`made_up` is the share of the body in the beam that neither the scan nor the CT shows."""
    if ct.table is None:
        yield Doubt(
            "ct-table",
            f"the HU of the CT {ct.name} are taken as those of tissue at {DEFAULT_ENERGY_KEV:g} keV; give "
            "its own calibration with --ct-table",
        )
    if made_up > _MOST_MADE_UP:
        yield Doubt(
            "length",
            f"the CT {ct.name} ends inside the beam, so {made_up:.0%} of the lit body is a copy of its last "
            "slices; if the body changes there, densities may be off by a percent or more. Give a longer CT",
        )


def surroundings_of(
    cleaned: Preprocessed, ct: PlanningCt, pose: Affine, whole: Grid
) -> tuple[Surroundings, list[Doubt]]:
    """On a longer copy of the grid that holds the `whole` beam."""
    scan, geometry = cleaned.scan, cleaned.scan.geometry
    lit_mm = 0.0 if scan.field_mm is None else max(*beyond_panel_mm(geometry, scan.field_mm)[:2], 0)
    lit_mm *= float(np.mean(geometry.source_to_axis / geometry.source_to_detector))
    added = int(np.ceil((lit_mm + _SCATTER_REACH_MM) / whole.voxel_size[0]))
    grid = Grid((whole.shape[0] + 2 * added, *whole.shape[1:]), whole.voxel_size, whole.center)
    red, body = _body_on(grid, theirs := _in_air(ct, grid), pose)
    unseen = ~determined(grid, cleaned.coverage)
    share = unseen & ~_couch_room(body, grid, cleaned)
    low, high = cleaned.coverage.heights(cleaned.coverage.source_to_axis)
    lit = body & ((grid.coordinates(0) > low - lit_mm) & (grid.coordinates(0) < high + lit_mm))[:, None, None]
    past_ct = Placed(np.ones_like(theirs.values), theirs.to_mm).moved(inverted(pose)).on(grid) < 0.5
    doubts = _doubts(ct, np.sum(lit & unseen & past_ct) / max(lit.sum(), 1))
    air = share & (ndimage.distance_transform_edt(~body, grid.voxel_size) > _LEEWAY_MM)
    return Surroundings(red * share, share.astype(np.float32), air, grid), list(doubts)
