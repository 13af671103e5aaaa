"""The driver that `reconstruct` gives the loop: one compiled stage at a time, with the host between them."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jdcbct.data.result import History
from jdcbct.jobs.reconstruct.checkpoints import Checkpoints
from jdcbct.jobs.reconstruct.compiling import compile_stage, make_room_for_code
from jdcbct.jobs.reconstruct.progress import ProgressBar
from jdcbct.solver.inputs.sharing import EVERYWHERE, fetch, replicate, share
from jdcbct.solver.loop import Driver, Iteration
from jdcbct.solver.plan import Plan
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.stages import Progress, ScatterStage

_COMPILING_THREADS = 3


def _call_stage(structure: Any, arrays: Any, problem: Problem, *arguments: Any) -> Any:
    """`structure` and `arrays` are a stage's two halves, since a user's part may hold more than arrays."""

    def on_one_device(arrays: Any, *arguments: Any) -> Any:
        return eqx.combine(arrays, structure)(*arguments)

    return problem.projections.on_devices(on_one_device, arrays, problem, *arguments)


_keeping_progress = jax.jit(_call_stage, static_argnums=0)
_replacing_progress = jax.jit(_call_stage, static_argnums=0, donate_argnums=3)


def on_mesh(plan: Plan, mesh: Mesh) -> Plan:
    """The plan with its arrays on the devices. The schedules stay on the host, which hands out their rows."""
    dealt = share(plan.levels[0].problem.projections, mesh)

    def place(node: Any) -> Any:
        if isinstance(node, Problem):
            return replicate(dataclasses.replace(node, projections=dealt.like(node.projections)), mesh)
        return replicate(node, mesh) if eqx.is_array(node) else node

    return jax.tree.map(place, plan, is_leaf=lambda node: isinstance(node, Problem | Schedule))


class _Programs:
    """A compiled program for each stage of a plan.

    Whenever the host would wait, it traces the next stage instead. XLA compiles a program mostly on one core,
    so they are compiled side by side.
    """

    def __init__(self, plan: Plan, key: Any, mesh: Mesh):
        make_room_for_code()
        self._mesh = mesh
        self._compiled: dict[int, Future] = {}
        self._untraced = self._trace(plan, key)

    def _trace(self, plan: Plan, key: Any) -> Iterator[bool]:
        """Pauses after each of the larger stages."""
        pool = ThreadPoolExecutor(_COMPILING_THREADS)
        platform = self._mesh.local_devices[0].platform
        everywhere = NamedSharding(self._mesh, EVERYWHERE)

        def add(program: Any, stage: Any, *arguments: Any) -> Any:
            arrays, structure = eqx.partition(stage, eqx.is_array)
            lowered = program.lower(structure, arrays, *arguments)
            self._compiled[id(stage)] = pool.submit(compile_stage, lowered, stage.name, platform)
            return jax.tree.map(
                lambda out: jax.ShapeDtypeStruct(out.shape, out.dtype, sharding=everywhere), lowered.out_info
            )

        progress, _ = add(_keeping_progress, plan.begin, plan.levels[0].problem)
        yield True
        for level in plan.levels:
            for entry in level.entry:
                progress = add(_keeping_progress, entry, level.problem, progress)
            step = replicate(level.schedule[0], self._mesh)
            # Scatter takes the longest to compile, so it starts first.
            for stage in sorted(level.stages, key=lambda stage: not isinstance(stage, ScatterStage)):
                add(_replacing_progress, stage, level.problem, progress, step, key)
                yield True
        add(_keeping_progress, plan.finish, plan.levels[-1].problem, progress)
        pool.shutdown(wait=False)

    def is_ready(self, stage: Any) -> bool:
        return id(stage) in self._compiled and self._compiled[id(stage)].done()

    def trace_until(self, is_done: Callable[[], bool]) -> None:
        """Trace further stages until `is_done`, or until none is left."""
        while not is_done() and next(self._untraced, False):
            pass

    def wait_for(self, stage: Any) -> Any:
        self.trace_until(functools.partial(self.is_ready, stage))
        return self._compiled[id(stage)].result()


class HostDriver(Driver):
    """Between two stages the host can show progress, save the state and be interrupted."""

    def __init__(self, plan: Plan, key: Any, mesh: Mesh, bar: ProgressBar, checkpoints: Checkpoints):
        self._programs = _Programs(plan, key, mesh)
        self._mesh = mesh
        self._bar = bar
        self._checkpoints = checkpoints
        self._records: list[History] = []
        saved_records, self._saved_arrays = checkpoints.load()
        self._saved_records = collections.deque(saved_records)
        bar.skip(len(saved_records))

    def run(self, stage: Any, problem: Problem, *arguments: Any) -> Any:
        with self._bar.stage(stage.name, len(self._records)):
            if not self._programs.is_ready(stage):
                with self._bar.compiling():
                    self._programs.wait_for(stage)
            program = self._programs.wait_for(stage)
            outputs = program(eqx.filter(stage, eqx.is_array), problem, *arguments)
            self._programs.trace_until(lambda: all(leaf.is_ready() for leaf in jax.tree.leaves(outputs)))
            return jax.block_until_ready(outputs)

    def branch(self, condition: Any, if_true: Callable, if_false: Callable, progress: Progress) -> Any:
        return if_true(progress) if fetch(condition) else if_false(progress)

    def repeat(
        self, iteration: Iteration, progress: Progress, schedule: Schedule
    ) -> tuple[Progress, History]:
        first = len(self._records)
        for step in schedule.split():
            if self._saved_records:
                progress = self._replay(progress)
                continue
            before = progress
            progress, record = iteration(progress, replicate(step, self._mesh))
            self._records.append(fetch(record))
            if progress is not before:
                self._checkpoints.save(self._records, progress)
        return progress, jax.tree.map(lambda *values: np.stack(values), *self._records[first:])

    def _replay(self, progress: Progress) -> Progress:
        """Pass over an iteration that the checkpoint holds. After the last of them, take up its state."""
        self._records.append(self._saved_records.popleft())
        if self._saved_records:
            return progress
        saved = jax.tree.unflatten(jax.tree.structure(progress), self._saved_arrays)
        return replicate(saved, self._mesh)

    def join(self, histories: list[History]) -> History:
        return jax.tree.map(lambda *columns: np.concatenate(columns), *histories)
