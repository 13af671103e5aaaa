"""All the host's work on a scan, done once: from a `Scan` to a `Problem`."""

import dataclasses
import math

import numpy as np

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct._util.precision import as_float32
from jdcbct._util.validation import validated
from jdcbct.checks.scan import check_scan
from jdcbct.data.doubts import Doubt, warn_of
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import Grid
from jdcbct.jobs.reconstruct.level_grids import level_grids
from jdcbct.physics.curve import Curve
from jdcbct.physics.distinct import distinct_materials
from jdcbct.physics.tabulate import build_model, in_field, tabulate_curves
from jdcbct.preprocess.extent import Extent, find_extent, working_domain
from jdcbct.preprocess.inspection import Inspection
from jdcbct.preprocess.pipeline import Preprocessed, preprocess
from jdcbct.projection.coverage import default_grid
from jdcbct.projection.fdk import FdkWeights, is_offset
from jdcbct.scatter.views import along_orbit, scatter_views
from jdcbct.solver.exposure import Exposure
from jdcbct.solver.method import Method
from jdcbct.solver.problem import Noise, Problem
from jdcbct.solver.projections import Projections, golden_order
from jdcbct.solver.region import Region

_SATURATED_SHARE = 0.02


def subset_size(wanted: int, devices: int) -> int:
    """The nearest multiple of the devices. One far larger would converge less, so then devices take turns."""
    size = devices * max(1, int(wanted / devices + 0.5))
    return size if size <= 1.5 * wanted else wanted


def ordered_subsets(position_deg: np.ndarray, size: int) -> np.ndarray:
    """View numbers [subsets, size], padded with -1. Each spans the orbit, and falls between the last ones."""
    count = math.ceil(len(position_deg) / size)
    size = math.ceil(len(position_deg) / count)
    views = np.pad(
        np.argsort(position_deg, kind="stable"), (0, count * size - len(position_deg)), constant_values=-1
    )
    return views.reshape(size, count).T[golden_order(count)].astype(np.int32)


def curve_for_beam(curve: Curve, scan: Scan) -> tuple[Curve, list[Doubt]]:
    """The curve of the materials that the scan's beam can tell apart, and the doubts about the others."""
    [matter] = tabulate_curves(scan.beam, scan.geometry, curve, coherent_scatter=scan.coherent_scatter)
    curve, messages = distinct_materials(curve, np.asarray(matter.channel_values[0], float))
    return curve, [Doubt("materials", message) for message in messages]


def _projections(scan: Scan, subsets: np.ndarray, inspection: Inspection) -> Projections:
    field, nearest_lit = in_field(scan.geometry, scan.field_mm), None
    if not field.all():
        lit = [np.flatnonzero(field.any(1 - axis)) for axis in (0, 1)]
        nearest_lit = tuple(
            np.clip(np.arange(n, dtype=np.int32), int(a[0]), int(a[-1]))
            for n, a in zip(field.shape, lit, strict=True)
        )
    counts, saturation = as_float32(scan.data), as_float32(inspection.saturation)
    return Projections(
        counts, np.maximum(subsets, 0), subsets, inspection.usable, saturation, nearest_lit, subsets.shape[1]
    )


def pose(
    cleaned: Preprocessed, method: Method, grid: Grid | None, batches: Batches, devices: int = 1
) -> tuple[Problem, Extent]:
    scan, inspection, seen = cleaned[:3]
    # Without the user's frame, so that scans in different frames share their compiled code.
    geometry = dataclasses.replace(scan.geometry, user_frame=None)
    curve, doubts = curve_for_beam(method.curve, scan)
    warn_of(doubts)
    grid, extent = grid or default_grid(geometry), find_extent(geometry, seen, inspection)
    flat, coherent = np.where(inspection.usable, scan.flat, np.nan), scan.coherent_scatter
    model = build_model(scan.beam, geometry, flat, curve, scan.panel, scan.field_mm, coherent)
    matter, metal = tabulate_curves(scan.beam, geometry, curve, curve.with_metal(), coherent_scatter=coherent)
    size = subset_size(method.views_per_subset, devices)
    subsets, domain = (
        ordered_subsets(along_orbit(geometry, seen.orbit), size),
        working_domain(grid, seen, extent),
    )
    seen_mm = as_float32(seen.radius) if extent.truncated else None
    problem = Problem(
        _projections(scan, subsets, inspection),
        geometry,
        dataclasses.replace(model, matter=matter),
        metal,
        Exposure(
            inspection.exposure,
            inspection.open_weight,
            inspection.beside,
            np.asarray(inspection.tube_moved),
            as_float32(0),
        ),
        Noise(as_float32(inspection.noise_gain), as_float32(inspection.line_noise)),
        Region(
            domain, grid, as_float32(extent.radius), as_float32(extent.z), as_float32(domain.ends), seen_mm
        ),
        FdkWeights(seen.orbit, seen.share, is_offset(geometry)),
        scatter_views(geometry, method.scatter_views),
        np.asarray(inspection.saturated_pixels > _SATURATED_SHARE * scan.data.size),
        batches,
        level_grids(grid, geometry, seen, extent),
    )
    return problem, extent


def with_planning_ct(
    problem: Problem, cleaned: Preprocessed, method: Method, ct: PlanningCt | None
) -> tuple[Problem, Preprocessed, Registration | None]:
    """The problem with the CT's surroundings, the findings with the doubts about them, and the pose."""
    if ct is None or problem.level_grids is None:
        return problem, cleaned, None
    if not np.any(method.steps.extrude):
        raise InputError(
            f"the method {method.name} has no iteration that takes a planning CT in; leave the CT out, or "
            "use the default method or another whose schedule has `extrude`"
        )
    from jdcbct.jobs.planning_ct.surroundings import (
        locate,  # SimpleITK is slow to import
        surroundings_of,  # SimpleITK is slow to import
    )

    registration, of_pose = locate(cleaned, ct, problem.batches)
    surroundings, of_ct = surroundings_of(cleaned, ct, registration.pose, problem.level_grids.whole)
    cleaned = cleaned._replace(findings=[*cleaned.findings, *of_pose, *of_ct])
    return dataclasses.replace(problem, surroundings=surroundings), cleaned, registration


@validated
def prepare(
    scan: Scan,
    method: Method,
    grid: Grid | None = None,
    batches: Batches | None = None,
    planning_ct: PlanningCt | None = None,
) -> Problem:
    """Do all the host's work, for `solve`. Problems of one shape can be stacked with `jax.tree.map`.

    It corrects the scan and warns as `reconstruct` does, but for the checks that need an image.

    Args:
        scan: From `read_scan`, or made of your own arrays.
        method: Its curve, subsets and scatter views shape the problem.
        grid: The result's voxels; by default the field of view.
        batches: The sizes of the operators' steps; by default the first device's.
        planning_ct: From `read_ct`. It is registered, and stands in for the body that the scan cannot see.
    """
    cleaned = preprocess(scan)
    warn_of([*cleaned.findings, *check_scan(cleaned)])
    problem = pose(cleaned, method, grid, batches or Batches.for_device())[0]
    problem, of_ct, _ = with_planning_ct(problem, cleaned._replace(findings=[]), method, planning_ct)
    warn_of(of_ct.findings)
    return problem
