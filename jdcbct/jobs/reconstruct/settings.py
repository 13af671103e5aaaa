"""All that shaped a result, as plain data: for its file, and to tell one checkpoint's run from another's."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jdcbct.data.scan import Scan
from jdcbct.geometry.bins import Bins, bins_between
from jdcbct.jobs.reconstruct.description import describe
from jdcbct.physics.curve import Curve
from jdcbct.solver.method import Method
from jdcbct.solver.plan import Plan
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State

_RECORDED_APART = {"name", "steps", "curve", "prior"}


def settings_before(
    given: Scan, cleaned: Scan, method: Method, problem: Problem, key: Any, initial: Any
) -> dict[str, Any]:
    """What is known before the run. The `cleaned` scan's beam holds any bowtie that was inferred."""
    beam = cleaned.beam
    of_method = sorted({field.name for field in dataclasses.fields(method)} - _RECORDED_APART)
    tube_output = "measured" if problem.exposure.is_measured else "constant"
    return describe(
        {
            "method": method.name,
            **{name: getattr(method, name) for name in of_method},
            "prior": method.update.own_prior if method.prior is None else method.prior,
            "schedule": _as_lists(method.steps),
            "initial": initial,
            "beam": {"mean_kev": beam.energy_kev @ beam.photon_fraction, **vars(beam)},
            "panel": given.panel,
            "coherent_scatter": given.coherent_scatter,
            "field_mm": given.field_mm,
            "binning": _binning(given),
            "domain_shape": problem.domain.shape,
            "batches": problem.batches,
            "line_noise": problem.noise.of_lines,
            "tube_output": tube_output if given.tube_output is None else "stated",
            "key": key,
        }
    )


def _binning(scan: Scan) -> int | list[int]:
    """As `read_scan` takes it: one number if that could have given the scan's shape."""
    stored_shape = scan.stored_shape or scan.geometry.shape
    bins = bins_between(stored_shape, scan.geometry.shape)
    square = Bins(min(bins), min(bins))
    return square.rows if square.shape_of(stored_shape) == scan.geometry.shape else list(bins)


def _as_lists(schedule: Schedule) -> dict[str, Any]:
    """Lists are recorded in full, however long, where an array would be recorded by its hash."""
    columns = {name: column for name, column in vars(schedule).items() if column is not None}
    return {name: list(column) if np.ndim(column) else column for name, column in columns.items()}


def settings_after(method: Method, plan: Plan, state: State, mesh: Mesh) -> dict[str, Any]:
    """What the run found, where the work was done, and on which grids."""
    curve = method.curve.with_metal() if state.has_metal else method.curve
    device = mesh.local_devices[0]
    domains = [level.problem.domain for level in plan.levels]
    settings = {
        **curve_settings(curve),
        "metal": curve is not method.curve,
        "platform": device.platform,
        "device_kind": device.device_kind,
        "devices": mesh.size,
        "processes": len({device.process_index for device in mesh.devices.flat}),
        "subset_size": plan.levels[0].problem.projections.subset_size,
        "levels": [{"shape": list(grid.shape), "voxel_size_mm": list(grid.voxel_size)} for grid in domains],
    }
    if plan.single_level_because:
        settings["single_level_because"] = plan.single_level_because
    if plan.levels[0].problem.exposure.shows_open_beam.any():
        settings["tube_output"] = "measured" if state.drift.tube_moved else "constant"
    return settings


def curve_settings(curve: Curve) -> dict[str, Any]:
    """Enough for `curve_of` to rebuild it."""
    materials = curve.materials
    compositions = [[[int(z), float(share)] for z, share in material.composition] for material in materials]
    return {
        "curve_red": list(curve.red),
        "curve_materials": [f"{material.name}@{material.density:.6g}" for material in materials],
        "curve_densities": [float(material.density) for material in materials],
        "curve_compositions": compositions,
        "curve_blend": np.asarray(curve.blend).tolist(),
    }
