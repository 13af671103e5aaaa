"""`reconstruct`: it prepares the scan, runs the plan, and judges the outcome."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.checks.diagnosis import check_reconstruction, has_converged
from jdcbct.data.added_doubts import with_doubts
from jdcbct.data.doubts import CERTAIN, collected, ranked, warn_of
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.result import Result, Status
from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike
from jdcbct.io.kinds import Kind
from jdcbct.io.native.checkpoint_file import fingerprint
from jdcbct.io.outputs import check_output
from jdcbct.jobs.reconstruct.catalogue import make_method
from jdcbct.jobs.reconstruct.checkpoints import CheckpointFile, Checkpoints
from jdcbct.jobs.reconstruct.driver import HostDriver, on_mesh
from jdcbct.jobs.reconstruct.evidence import for_the_checks, tube_output_of
from jdcbct.jobs.reconstruct.memory import require_volume_memory
from jdcbct.jobs.reconstruct.preparation import set_up
from jdcbct.jobs.reconstruct.presentation import presented, require_smoothing, thin_slices
from jdcbct.jobs.reconstruct.progress import ProgressBar, expected_work
from jdcbct.jobs.reconstruct.settings import settings_after, settings_before
from jdcbct.physics.curve import Curve
from jdcbct.preprocess.pipeline import preprocess
from jdcbct.projection.coverage import default_grid, determined
from jdcbct.solver.inputs.sharing import fetch, make_mesh, replicate
from jdcbct.solver.loop import Outcome, execute, require_initial
from jdcbct.solver.method import Method
from jdcbct.solver.plan import Plan, make_plan
from jdcbct.solver.problem import Problem


@validated
def reconstruct(
    scan: Scan,
    grid: Grid | None = None,
    *,
    method: str | Method = "default",
    curve: Curve | None = None,
    key: PRNGKeyArray | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    initial: Shaped[ArrayLike, "z y x"] | None = None,
    batches: Batches | None = None,
    planning_ct: PlanningCt | None = None,
    smoothing_mm: float = 0.0,
) -> Result:
    """Relative electron density from one scan.

    Doubts are kept in the result's status and also raised as `DataWarning`s, the likeliest cause first.

    Args:
        scan: From `read_scan`, or made of your own arrays.
        grid: The result's voxels; by default the field of view. Slices that are thicker than their voxels
            are wide are the means of thinner ones.
        method: One of `METHODS`, or from `make_method`.
        curve: In place of the method's attenuation curve.
        key: Seeds the scatter estimate; by default `jax.random.key(0)`.
        devices: The JAX devices to use; by default all.
        checkpoint: A file for the state after each iteration. A run that finds its own there resumes.
        progress: Show a progress bar.
        initial: RED to start from, [z, y, x] on `grid`. By default, and beyond that grid, FDK's.
        batches: The sizes of the operators' steps; by default those that suit the devices.
        planning_ct: From `read_ct`. It is registered, and stands in for the body that the scan cannot see.
        smoothing_mm: For less noise, smooth the image by a Gaussian of this standard deviation, in mm, which
            stops at edges.
    """
    mesh = make_mesh(jax.devices() if devices is None else devices)
    asked_grid = grid or default_grid(scan.geometry)
    require_smoothing(smoothing_mm, asked_grid)
    grid = thin_slices(asked_grid, scan.geometry)
    batches = batches or Batches.for_device(mesh.local_devices[0])
    seed = np.asarray(jax.random.key_data(jax.random.key(0) if key is None else key))
    require_volume_memory(grid, mesh.local_devices)
    if checkpoint is not None:
        check_output(checkpoint, Kind.CHECKPOINT)
    if initial is not None:
        initial = np.repeat(_checked_initial(initial, asked_grid), grid.shape[0] // asked_grid.shape[0], 0)

    with collected() as raised:
        cleaned = preprocess(scan)
        if isinstance(method, str):
            method = make_method(method, cleaned.scan)
        if curve is not None:
            method = dataclasses.replace(method, curve=curve)
        prepared = set_up(cleaned, method, grid, batches, mesh.size, planning_ct)
        plan = _plan_that_fits(prepared.problem, method, initial, mesh)
        warn_of([*prepared.curve_doubts, *(found for found in prepared.findings if found.code in CERTAIN)])

        settings = settings_before(scan, cleaned.scan, method, prepared.problem, seed, initial)
        checkpoints = Checkpoints()
        if checkpoint is not None:
            checkpoints = CheckpointFile(checkpoint, fingerprint(prepared.problem, settings))
        outcome = _run(plan, seed, mesh, checkpoints, progress)

        done = for_the_checks(cleaned, prepared, method, plan, outcome)
        findings = [*prepared.findings, *check_reconstruction(done)]
        warn_of([found for found in findings if found not in raised])

    doubts, unchecked = ranked(findings)
    state = outcome.end.state
    has_scatter = method.scatter is not None or outcome.scatter_counts.any()
    result = Result(
        red=outcome.red,
        grid=grid,
        history=outcome.history,
        status=Status(
            converged=has_converged(done),
            iterations=int(outcome.end.iterations),
            masked_pixels=cleaned.masked_pixels,
            warnings=doubts,
            commissioned=scan.commissioned,
            unchecked=unchecked,
        ),
        settings=settings | settings_after(method, plan, state, mesh),
        determined=determined(grid, cleaned.coverage),
        uncorrected=outcome.uncorrected,
        scatter_nodes=outcome.scatter_counts if has_scatter else None,
        panel_shape=scan.stored_shape or scan.geometry.shape,
        tube_output=tube_output_of(prepared.problem, state),
        additive_level=float(state.drift.additive_level / done.open_signal.max()),
        user_frame=scan.geometry.user_frame,
        beam=cleaned.scan.beam,
        scan_name=scan.label.name,
        scan_date=scan.label.date,
        registration=prepared.registration,
    )
    return with_doubts(presented(result, asked_grid, smoothing_mm), raised)


def _checked_initial(initial: Any, grid: Grid) -> np.ndarray:
    require_initial(initial, grid.shape)
    initial = np.asarray(initial, np.float32)
    if not np.isfinite(initial).all():
        raise InputError("the initial image holds NaN or infinite values; replace them, with 0 for air")
    return initial


def _plan_that_fits(problem: Problem, method: Method, initial: Any, mesh: Mesh) -> Plan:
    """The plan, unless it would not fit in the memory of the mesh's devices."""
    plan = make_plan(problem, method, initial)
    pixels = problem.projections.counts.size
    for level in plan.levels:
        require_volume_memory(level.problem.domain, mesh.local_devices, pixels, True, mesh.size)
    return plan


def _run(plan: Plan, seed: np.ndarray, mesh: Mesh, checkpoints: Checkpoints, show_progress: bool) -> Outcome:
    """The outcome as NumPy arrays, with a history of only the iterations that ran."""
    with ProgressBar(expected_work(plan), show_progress) as bar:
        plan = on_mesh(plan, mesh)
        key = replicate(seed, mesh)
        outcome = fetch(execute(plan, key, HostDriver(plan, key, mesh, bar, checkpoints)))
    if not np.isfinite(outcome.red).all():
        raise InputError(
            "the iteration diverged; check the geometry, the flat field and the spectrum with `jdcbct info`, "
            "and that any part of your own returns finite values"
        )
    history = jax.tree.map(lambda column: column[: outcome.end.iterations], outcome.history)
    return outcome._replace(history=history)
