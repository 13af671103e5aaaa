"""The pose of a scan in a planning CT, before the scan is reconstructed.

It is found from a quick uncorrected image. Outside the field of view that image still shows some of the
body's edges, among truncation artefacts. So for a truncated body the pose is refined against an image with
the same artefacts: that of the CT's body, scanned and reconstructed alike.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.batches import Batches
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import Registration
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.io.volumes.volume import to_patient
from jdcbct.jobs.planning_ct.density import ConvertedCt, body_on, framed_by_air
from jdcbct.jobs.planning_ct.placed import Affine, composed
from jdcbct.jobs.planning_ct.registration import find_pose, small_motion
from jdcbct.physics.materials import material
from jdcbct.preprocess.extent import shadow_radius
from jdcbct.preprocess.inspection import lines_in_cells
from jdcbct.preprocess.pipeline import Preprocessed
from jdcbct.projection.coverage import default_grid, determined, whole_slices
from jdcbct.projection.fdk import fdk
from jdcbct.projection.projector import project

# These give voxels of a few mm, which is finer than the registration needs.
_MOST_PIXELS_ACROSS = 128
_MOST_VIEWS = 240
_TRUNCATED_GRID_WIDTH = 1.6  # times the field of view; further out, under half of the views see a voxel
_REFINEMENTS = 3  # the artefacts do not move with the body, so each goes only part of the way
_LEAST_TRUNCATED_SHARE = 0.02  # of the body; less cannot improve the pose


class _QuickImage(NamedTuple):
    """An uncorrected FDK image relative to water, the few views that it is made from, and its valid part."""

    values: Float[np.ndarray, "z y x"]
    grid: Grid
    geometry: Geometry
    determined: Bool[np.ndarray, "z y x"]


def _quick_image(cleaned: Preprocessed, batches: Batches) -> _QuickImage:
    scan = cleaned.scan
    views = slice(None, None, math.ceil(scan.geometry.views / _MOST_VIEWS))
    binning = math.ceil(max(scan.geometry.shape) / _MOST_PIXELS_ACROSS)
    shape = tuple(math.ceil(pixels / binning) for pixels in scan.geometry.shape)
    geometry = dataclasses.replace(scan.geometry, user_frame=None)[views].resampled(shape)

    grid = default_grid(geometry)
    _, is_truncated = shadow_radius(scan.geometry, cleaned.coverage, cleaned.inspection)
    if is_truncated:
        wider = [round(_TRUNCATED_GRID_WIDTH * voxels) for voxels in grid.shape[1:]]
        grid = Grid((grid.shape[0], *wider), grid.voxel_size, grid.center)

    mean_energy_kev = scan.beam.energy_kev @ scan.beam.photon_fraction
    water_per_mm = material("water").attenuation_per_mm(mean_energy_kev)
    water_paths_mm = lines_in_cells(scan, cleaned.inspection, views, shape) / water_per_mm
    return _QuickImage(
        values=np.asarray(fdk(water_paths_mm, grid, geometry, batches)),
        grid=grid,
        geometry=geometry,
        determined=determined(grid, cleaned.coverage),
    )


def _refined_by_simulation(pose: Affine, image: _QuickImage, ct: ConvertedCt, batches: Batches) -> Affine:
    grid = image.grid
    framed = framed_by_air(ct.red, min(grid.voxel_size))
    in_scanned_slices = image.determined | whole_slices(image.determined)
    for _ in range(_REFINEMENTS):
        red, body = body_on(grid, framed, pose)
        body &= in_scanned_slices
        if np.sum(body & ~image.determined) <= _LEAST_TRUNCATED_SHARE * body.sum():
            break
        projections = project(red, grid, image.geometry, batches=batches)
        simulated = np.asarray(fdk(projections, grid, image.geometry, batches))
        pose = composed(pose, small_motion(image.values, simulated, body, grid))
    return pose


def register_scan(
    cleaned: Preprocessed, ct: ConvertedCt, batches: Batches
) -> tuple[Registration, list[Doubt]]:
    """The pose of a scan in a planning CT, and the doubts about it.

    Args:
        cleaned: The scan, from `preprocess`.
        ct: The CT, from `converted`.
        batches: The sizes of the operators' steps.
    """
    image = _quick_image(cleaned, batches)
    position = "HFS" if ct.ct.position is None else ct.ct.position
    expected = to_patient(position, cleaned.scan.geometry.user_frame)
    registration, doubts = find_pose(image.values, image.grid, image.determined, ct, expected)
    pose = _refined_by_simulation(registration.pose, image, ct, batches)
    return dataclasses.replace(registration, pose=pose), doubts
