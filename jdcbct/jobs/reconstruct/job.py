"""`reconstruct`: it prepares, feeds the compiled loop one iteration at a time, and reports."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.checks.diagnosis import check_reconstruction, has_converged
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.checks.scan import check_scan
from jdcbct.data.doubts import CERTAIN, ranked, warn_of
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.result import History, Result, Status
from jdcbct.data.scan import Scan
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike, check_output
from jdcbct.io.native.checkpoint_file import fingerprint, read_checkpoint, write_checkpoint
from jdcbct.jobs.reconstruct import devices as sharded
from jdcbct.jobs.reconstruct.catalogue import make_method
from jdcbct.jobs.reconstruct.memory import require_volume_memory
from jdcbct.jobs.reconstruct.preparation import pose, with_planning_ct
from jdcbct.jobs.reconstruct.progress import ProgressBar, expected_work
from jdcbct.jobs.reconstruct.settings import curve_settings, run_settings, settings_of
from jdcbct.physics.curve import Curve
from jdcbct.preprocess.pipeline import preprocess
from jdcbct.projection.coverage import default_grid, determined
from jdcbct.solver.exposure import Exposure
from jdcbct.solver.levels import Level, levels_of
from jdcbct.solver.loop import Progress, require_initial
from jdcbct.solver.method import Method
from jdcbct.solver.outside import is_truncated


class _Outcome(NamedTuple):
    end: Progress
    history: History
    uncorrected: np.ndarray
    red: np.ndarray
    scatter: np.ndarray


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
) -> Result:
    """Relative electron density from one scan.

    Doubts are kept in the result's status and also raised as `DataWarning`s, the likeliest cause first.

    Args:
        scan: From `read_scan`, or made of your own arrays.
        grid: The result's voxels; by default the field of view.
        method: One of `METHODS`, or from `make_method`.
        curve: In place of the method's attenuation curve.
        key: Seeds the scatter estimate; by default `jax.random.key(0)`.
        devices: The JAX devices to use; by default all.
        checkpoint: A file for the state after each iteration. A run that finds its own there resumes.
        progress: Show a progress bar.
        initial: RED to start from, [z, y, x] on `grid`. By default, and beyond that grid, FDK's.
        batches: The sizes of the operators' steps; by default those that suit the devices.
        planning_ct: From `read_ct`. It is registered, and stands in for the body that the scan cannot see.
    """
    mesh, grid = sharded.make_mesh(devices), grid or default_grid(scan.geometry)
    require_volume_memory(grid, mesh.local_devices)
    if checkpoint is not None:
        check_output(checkpoint)
    require_initial(initial, grid.shape)
    if initial is not None and not np.isfinite(initial := np.asarray(initial, np.float32)).all():
        raise InputError("the initial image holds NaN or infinite values; replace them, with 0 for air")
    cleaned = preprocess(scan)
    cleaned = cleaned._replace(findings=[*cleaned.findings, *check_scan(cleaned)])
    used = cleaned.scan
    method = make_method(method, used) if isinstance(method, str) else method
    method = method if curve is None else dataclasses.replace(method, curve=curve)
    batches = batches or Batches.for_device(mesh.local_devices[0])
    problem, extent = pose(cleaned, method, grid, batches, mesh.size)
    problem, cleaned, registration = with_planning_ct(problem, cleaned, method, planning_ct)
    levels = levels_of(problem, method, initial is None)
    for level in levels:
        require_volume_memory(level.problem.domain, mesh.local_devices, used.data.size, True, mesh.size)
    warn_of(each for each in cleaned.findings if each.code in CERTAIN)

    seed = np.asarray(jax.random.key_data(jax.random.key(0) if key is None else key))
    settings = settings_of(scan, used, method, problem, seed, initial)
    job = "" if checkpoint is None else fingerprint(problem, settings)
    end, history, uncorrected, red, scatter = _run(
        levels, method, seed, initial, mesh, checkpoint, job, progress
    )
    if not np.isfinite(red).all():
        raise InputError(
            "the iteration diverged; check the geometry, the flat field and the spectrum with `jdcbct info`, "
            "and that any part of your own returns finite values"
        )
    state, last = end.state, levels[-1].problem
    whole = (
        (state.red, last.region) if state.backdrop is None else (state.backdrop.red, state.backdrop.region)
    )
    ct_red = None
    if problem.surroundings is not None:
        ct_red = np.asarray(
            problem.surroundings.put_in(jax.numpy.zeros(whole[0].shape, np.float32), whole[1].domain)
        )
    done = Reconstructed(
        cleaned,
        extent,
        tuple(cleaned.findings),
        state.red,
        last.domain,
        state.red[last.region.window],
        whole[0],
        whole[1].domain,
        ct_red,
        bool(extent.truncated and jax.jit(is_truncated)(*whole)),
        bool(state.has_metal),
        method.curve,
        np.asarray(last.model.source.open_signal),
        np.ravel(last.model.source.field_mm),
        state.signal,
        np.asarray(
            jax.jit(Exposure.corrected)(state.exposure(last), state.signal, state.scatter, last.model)
        ),
        state.scatter,
        state.misfit,
        float(state.level),
        bool(state.exposure(last).moved),
        bool(last.saturated),
        method.name,
        method.fits_data,
        float(history.update[-1]),
        1.0 if state.backdrop is None else 2.0,
        len(method.steps.passes),
    )
    converged = has_converged(done)
    findings = [*cleaned.findings, *check_reconstruction(done)]
    warn_of(each for each in findings if each.code not in CERTAIN)
    doubts, unchecked = ranked(findings)
    found = curve_settings(method, bool(end.state.has_metal)) | run_settings(levels, mesh)
    found |= {"tube_output": "measured"} if end.state.tube_moved else {}
    return Result(
        red,
        grid,
        history,
        Status(converged, int(end.iterations), cleaned.masked_pixels, doubts, scan.commissioned, unchecked),
        settings | found,
        determined(grid, cleaned.coverage),
        uncorrected,
        scatter if method.scatter is not None or scatter.any() else None,
        scan.stored_shape or scan.geometry.shape,
        np.asarray(jax.jit(Exposure.given)(end.state.exposure(problem), end.state.scatter, problem.model)),
        float(end.state.level / problem.model.source.open_signal.max()),
        scan.geometry.user_frame,
        used.beam,
        scan.label.name,
        scan.label.date,
        registration,
    )


def _run(
    levels: list[Level],
    method: Method,
    key: np.ndarray,
    initial: Any,
    mesh: Any,
    checkpoint: PathLike | None,
    job: str,
    show: bool,
) -> _Outcome:
    """Between stages the host can show progress, save and be interrupted."""
    stored = None if checkpoint is None else read_checkpoint(checkpoint, job)
    rows = np.zeros((0, 3), np.float32) if stored is None else stored[0]
    with ProgressBar(expected_work(levels, method), show) as bar:
        loop = sharded.CompiledLoop(mesh, levels, method, key, initial, bar.compiling)
        with bar.stage("starting image", 0):
            state, uncorrected = loop.begin()
        uncorrected = sharded.fetch(uncorrected)
        if stored is not None:
            shape = jax.tree.structure(loop.refine(state) if len(rows) > loop.first_fine else state)
            state = sharded.replicate(jax.tree.unflatten(shape, stored[1:]), mesh)
            bar.skip(len(rows))
        for row in range(len(rows), len(method.steps.passes)):
            if sharded.fetch(state.stopped):
                break
            if row < loop.first_fine:
                with bar.stage("scatter", row):
                    state = loop.estimate_scatter(state, row)
            with bar.stage("image", row):
                state, entry = loop.update_image(loop.refine(state) if row == loop.first_fine else state, row)
            rows = np.vstack([rows, jax.tree.leaves(sharded.fetch(entry))])
            if checkpoint is not None and jax.process_index() == 0:
                write_checkpoint(checkpoint, job, [rows, *jax.tree.leaves(sharded.fetch(state))])
    return _Outcome(sharded.fetch(state), History(*rows.T), uncorrected, *sharded.fetch(loop.finish(state)))
