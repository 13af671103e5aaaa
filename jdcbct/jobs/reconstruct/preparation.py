"""All the host's work on a scan, done once: from a `Scan` to a `Problem`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct._util.optional import optional_libraries
from jdcbct._util.precision import as_float32
from jdcbct._util.validation import validated
from jdcbct.checks.scan import check_scan
from jdcbct.data.doubts import Doubt, Finding, warn_of
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import Grid
from jdcbct.jobs.reconstruct.level_grids import level_grids
from jdcbct.physics.curve import Curve
from jdcbct.physics.distinct import distinct_materials
from jdcbct.physics.tabulate import build_model, in_field, tabulate_curves
from jdcbct.preprocess.extent import Extent, find_extent, roomy_box_mm, working_domain
from jdcbct.preprocess.inspection import Inspection
from jdcbct.preprocess.pipeline import Preprocessed, preprocess
from jdcbct.projection.coverage import default_grid
from jdcbct.projection.fdk import FdkWeights, is_offset
from jdcbct.scatter.views import along_orbit, scatter_views
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.inputs.pixels import CollimatedField, LitField, Readout
from jdcbct.solver.inputs.projections import Projections, ordered_subsets
from jdcbct.solver.inputs.region import Outside, Region, half_widths_mm
from jdcbct.solver.inputs.sharing import make_mesh, share, subset_size
from jdcbct.solver.method import Method
from jdcbct.solver.outside.body import UnseenBody
from jdcbct.solver.outside.rim import CrossedRim, Rim
from jdcbct.solver.problem import Noise, Problem

_SATURATED_SHARE = 0.02  # of the pixels; with more, the object's outline may be lost


class Prepared(NamedTuple):
    """A problem, and what was learnt while setting it up."""

    problem: Problem
    extent: Extent
    registration: Registration | None
    findings: list[Finding]
    """About the scan and the planning CT."""
    curve_doubts: list[Doubt]
    """About materials that the beam cannot tell apart. They say nothing of the scan."""


@validated
def prepare(
    scan: Scan,
    method: Method,
    grid: Grid | None = None,
    batches: Batches | None = None,
    planning_ct: PlanningCt | None = None,
    *,
    devices: Sequence[Any] | None = None,
) -> Problem:
    """Do all the host's work, for `solve`.

    It corrects the scan and warns as `reconstruct` does, but for the checks that need an image.

    Args:
        scan: From `read_scan`, or made of your own arrays.
        method: Its curve, subsets and scatter views shape the problem.
        grid: The result's voxels; by default the field of view.
        batches: The sizes of the operators' steps; by default those that suit the first device.
        planning_ct: From `read_ct`. It is registered, and stands in for the body that the scan cannot see.
        devices: JAX devices among which the scan's views are dealt, so that `solve` runs on them all. Without
            them the problem stays on the host, and problems of one shape stack with `jax.tree.map`.
    """
    mesh = None if devices is None else make_mesh(devices)
    device_count = 1 if mesh is None else mesh.size
    batches = batches or Batches.for_device(None if mesh is None else mesh.local_devices[0])
    grid = grid or default_grid(scan.geometry)
    prepared = set_up(preprocess(scan), method, grid, batches, device_count, planning_ct)
    warn_of([*prepared.findings, *prepared.curve_doubts])
    if mesh is None:
        return prepared.problem
    return dataclasses.replace(prepared.problem, projections=share(prepared.problem.projections, mesh))


def set_up(
    cleaned: Preprocessed,
    method: Method,
    grid: Grid,
    batches: Batches,
    device_count: int,
    planning_ct: PlanningCt | None,
) -> Prepared:
    """The problem of a cleaned scan. It warns of nothing, and leaves that to its caller."""
    scan = cleaned.scan
    inspection = cleaned.inspection
    coverage = cleaned.coverage
    findings = [*cleaned.findings, *check_scan(cleaned)]
    # Without the user's frame, so that scans in different frames share their compiled code.
    geometry = dataclasses.replace(scan.geometry, user_frame=None)
    extent = find_extent(geometry, coverage, inspection)
    grids = level_grids(grid, geometry, coverage, extent)

    curve, curve_doubts = curve_for_beam(method.curve, scan)
    flat = np.where(inspection.usable, scan.flat, np.nan)
    model = build_model(scan.beam, geometry, flat, curve, scan.panel, scan.field_mm, scan.coherent_scatter)
    matter, metal = tabulate_curves(
        scan.beam, geometry, curve, curve.with_metal(), coherent_scatter=scan.coherent_scatter
    )

    body = UnseenBody()
    registration = None
    if planning_ct is not None:
        body, registration, ct_doubts = _from_planning_ct(cleaned, method, planning_ct, grids.whole, batches)
        findings += ct_doubts

    views_in_subset = subset_size(method.views_per_subset, device_count)
    subsets = ordered_subsets(along_orbit(geometry, coverage.orbit), views_in_subset)
    problem = Problem(
        projections=_projections(scan, subsets, inspection),
        geometry=geometry,
        model=dataclasses.replace(model, matter=matter),
        metal=metal,
        exposure=_exposure(inspection),
        noise=Noise(gain=as_float32(inspection.noise_gain), of_lines=as_float32(inspection.line_noise)),
        region=_region(grid, cleaned, extent, body),
        fdk_weights=FdkWeights(coverage.orbit, coverage.share, is_offset(geometry)),
        scatter_views=scatter_views(geometry, method.scatter_views),
        saturated=np.asarray(inspection.saturated_pixels > _SATURATED_SHARE * scan.data.size),
        batches=batches,
        readout=Readout(),
        level_grids=grids,
    )
    return Prepared(problem, extent, registration, findings, curve_doubts)


def curve_for_beam(curve: Curve, scan: Scan) -> tuple[Curve, list[Doubt]]:
    """The curve of the materials that the scan's beam can tell apart, and the doubts about the others."""
    [matter] = tabulate_curves(scan.beam, scan.geometry, curve, coherent_scatter=scan.coherent_scatter)
    curve, messages = distinct_materials(curve, np.asarray(matter.channel_values[0], float))
    return curve, [Doubt("materials", message) for message in messages]


def _projections(scan: Scan, subsets: np.ndarray, inspection: Inspection) -> Projections:
    return Projections(
        counts=as_float32(scan.data),
        slots=np.maximum(subsets, 0),
        views=subsets,
        usable=inspection.usable,
        saturation=as_float32(inspection.saturation),
        lit_field=_lit_field(scan),
        subset_size=subsets.shape[1],
    )


def _lit_field(scan: Scan) -> LitField:
    lit = in_field(scan.geometry, scan.field_mm)
    if lit.all():
        return LitField()

    def nearest(is_lit: Any) -> np.ndarray:
        first, last = np.flatnonzero(is_lit)[[0, -1]].tolist()
        return np.clip(np.arange(len(is_lit), dtype=np.int32), first, last)

    return CollimatedField(nearest_row=nearest(lit.any(1)), nearest_column=nearest(lit.any(0)))


def _exposure(inspection: Inspection) -> Exposure:
    return Exposure(
        apparent=inspection.exposure,
        open_weight=inspection.open_weight,
        open_ratio=inspection.open_ratio,
        is_measured=np.asarray(inspection.tube_moved),
        jitters=np.asarray(inspection.tube_jitters),
        additive_level=as_float32(0),
        level_in_flat=as_float32(0),
    )


def _region(grid: Grid, cleaned: Preprocessed, extent: Extent, body: UnseenBody) -> Region:
    domain = working_domain(grid, cleaned.coverage, extent)
    rim = CrossedRim(as_float32(cleaned.coverage.radius)) if extent.truncated else Rim()
    return Region(
        domain=domain,
        grid=grid,
        radius_mm=as_float32(extent.radius),
        heights_mm=as_float32(extent.z),
        box_mm=as_float32(roomy_box_mm(cleaned.coverage, extent)),
        outside=Outside(rim, body),
        reach_mm=rim.reach_mm(half_widths_mm(domain)),
    )


@optional_libraries()
def _from_planning_ct(
    cleaned: Preprocessed, method: Method, ct: PlanningCt, whole: Grid, batches: Batches
) -> tuple[UnseenBody, Registration, list[Doubt]]:
    """The body that the scan cannot see, where the scan lies in the CT, and the doubts about both."""
    if not np.any(method.steps.fills_outside):
        raise InputError(
            f"the method {method.name} has no iteration that takes a planning CT in; leave the CT out, or "
            "use the default method or another whose schedule has `extrude` or `fill_outside`"
        )
    from jdcbct.jobs.planning_ct.surroundings import locate_with_surroundings  # it needs SimpleITK

    registration, surroundings, doubts = locate_with_surroundings(cleaned, ct, batches, whole)
    return surroundings, registration, [*ct.doubts, *doubts]
