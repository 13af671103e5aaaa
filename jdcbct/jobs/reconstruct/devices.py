"""Running the solver on many devices and hosts: each holds its share of the views, and all hold the image."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jdcbct._util.memory import aligned_empty
from jdcbct._util.precision import single_precision
from jdcbct.data.result import History
from jdcbct.solver import loop
from jdcbct.solver.levels import Level
from jdcbct.solver.method import Method
from jdcbct.solver.problem import Problem

AXIS = "views"
# Compiling is half of a small first run on a CPU. The first set costs no speed. The second halves the
# compiling and the speed, which suits the stages that run briefly.
_HOT = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_BRIEF = _HOT | {"xla_cpu_use_fusion_emitters": False}
_CPU_OPTIONS = {
    "scatter": _HOT | {"xla_cpu_enable_fast_min_max": True},
    "begin": _BRIEF,
    "drift": _BRIEF,
    "refine": _BRIEF,
    "finish": _BRIEF,
}
_EVERYWHERE = PartitionSpec()
_SHARES = PartitionSpec(AXIS), PartitionSpec(None, AXIS), PartitionSpec(None, AXIS)


def make_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    """All devices of all processes, unless some are named."""
    return Mesh(np.array(jax.devices() if devices is None else devices), (AXIS,))


def _shared_out(problem: Problem) -> tuple:
    return problem.projections.counts, problem.projections.slots, problem.projections.views


def _put(array: Any, mesh: Mesh, spec: PartitionSpec) -> Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            _put(jax.random.key_data(array), mesh, spec), impl=jax.random.key_impl(array)
        )
    array = single_precision(np.asarray(array))
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])


def replicate(tree: Any, mesh: Mesh) -> Any:
    return jax.tree.map(lambda leaf: _put(leaf, mesh, _EVERYWHERE), tree)


def deal(subsets: Int[np.ndarray, "subsets n"], devices: int) -> Int[np.ndarray, "devices subsets m"]:
    """Each subset's views in runs that differ by at most one, padded with -1. The longer runs take turns."""
    dealt, turn = np.full((devices, len(subsets), -(-subsets.shape[1] // devices)), -1, np.int32), 0
    for number, views in enumerate(each[each >= 0] for each in subsets):
        counts = len(views) // devices + ((np.arange(devices) - turn) % devices < len(views) % devices)
        for device, mine in enumerate(np.split(views, np.cumsum(counts)[:-1])):
            dealt[device, number, : len(mine)] = mine
        turn += len(views)
    return dealt


def distribute(problem: Problem, mesh: Mesh, like: Problem | None = None) -> Problem:
    """Deal the views among the devices, or take those of another level that has been distributed."""
    shares = _deal_out(problem, mesh) if like is None else _shared_out(like)
    problem = dataclasses.replace(
        problem, projections=dataclasses.replace(problem.projections, axis_name=AXIS)
    )
    rest = replicate(eqx.tree_at(_shared_out, problem, (None,) * 3), mesh)
    return eqx.tree_at(_shared_out, rest, shares, is_leaf=lambda leaf: leaf is None)


def _deal_out(problem: Problem, mesh: Mesh) -> tuple[Array, ...]:
    counts, _, views = map(np.asarray, _shared_out(problem))
    dealt = deal(views, mesh.size)
    kept = [np.sort(mine[mine >= 0]) for mine in dealt]
    stored = max(map(len, kept))
    slots = np.hstack(list(map(np.searchsorted, kept, dealt))).astype(np.int32)

    def share(index: Any) -> np.ndarray:
        mine = kept[(index[0].start or 0) // stored]
        if len(mine) == stored and mine[-1] - mine[0] == stored - 1:
            return counts[mine[0] : mine[-1] + 1]  # a run of views needs no copy on a CPU
        padded = np.pad(mine, (0, stored - len(mine)))
        return np.take(counts, padded, 0, aligned_empty((stored, *counts.shape[1:])), "clip")

    shape = (mesh.size * stored, *counts.shape[1:])
    return (
        jax.make_array_from_callback(shape, NamedSharding(mesh, _SHARES[0]), share),
        _put(slots, mesh, _SHARES[1]),
        _put(np.hstack(list(dealt)), mesh, _SHARES[2]),
    )


def _on_mesh(function: Callable, mesh: Mesh, fixed: Any, problem: Problem, arrays: Any, *rest: Any) -> Any:
    """`fixed` and `arrays` are the two halves of a method: a user's part may hold more than arrays."""

    def call(problem: Problem, arrays: Any, *rest: Any) -> Any:
        return function(problem, eqx.combine(arrays, fixed), *rest)

    specs = eqx.tree_at(_shared_out, jax.tree.map(lambda _: _EVERYWHERE, problem), _SHARES)
    in_specs = (specs, *[_EVERYWHERE] * (1 + len(rest)))
    return jax.shard_map(call, mesh=mesh, in_specs=in_specs, out_specs=_EVERYWHERE, check_vma=False)(
        problem, arrays, *rest
    )


_keeping = jax.jit(_on_mesh, static_argnums=(0, 1, 2))
_advancing = jax.jit(_on_mesh, static_argnums=(0, 1, 2), donate_argnums=5)


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "option" not in str(error):  # XLA drops options from time to time
            raise
        return lowered.compile()


class CompiledLoop:
    """The loop's stages on a mesh. They are apart so that the host can act between them.

    Whenever the host would wait, it traces the next stage instead. XLA compiles a program mostly on one core,
    so they are compiled side by side.
    """

    def __init__(
        self,
        mesh: Mesh,
        levels: list[Level],
        method: Method,
        key: Any,
        initial: Any = None,
        while_compiling: Callable = contextlib.nullcontext,
    ):
        arrays, self._fixed = eqx.partition(method, eqx.is_array)
        rows = [step for level in levels for step in level.steps.split()]
        self._arrays, self._steps, self._key, self._initial = replicate((arrays, rows, key, initial), mesh)
        self._mesh, self._first, self.first_fine = (
            mesh,
            distribute(levels[0].problem, mesh),
            len(levels[0].steps.passes),
        )
        self._last = self._first if len(levels) == 1 else distribute(levels[1].problem, mesh, self._first)
        self._stages: dict[str, tuple[Future, Problem]] = {}
        self._untraced, self._while_compiling = self._trace(), while_compiling

    def _trace(self) -> Iterator[bool]:
        mesh, first, last, step = self._mesh, self._first, self._last, self._steps[0]
        pool, on_cpu = ThreadPoolExecutor(3), mesh.local_devices[0].platform == "cpu"

        def add(name: str, program: Any, stage: Callable, problem: Problem, *rest: Any) -> Any:
            lowered = program.lower(stage, mesh, self._fixed, problem, self._arrays, *rest)
            self._stages[name] = (
                pool.submit(_compile, lowered, _CPU_OPTIONS.get(name, _HOT) if on_cpu else {}),
                problem,
            )
            everywhere = NamedSharding(mesh, _EVERYWHERE)
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=everywhere), lowered.out_info
            )

        progress = add("begin", _keeping, loop.begin, first, self._initial)[0]
        yield True
        for name, stage, *rest in (
            ("scatter", loop.estimate_scatter, step, self._key),
            ("drift", loop.fit_drift, step),
            ("update", loop.update_image, step),
        ):
            add(name, _advancing, stage, first, progress, *rest)
            yield True
        if last is not first:
            progress = add("refine", _keeping, loop.refine, first, progress, last.domain)
            add("detail", _advancing, loop.update_image, last, progress, step)
            yield True
        add("finish", _keeping, loop.finish, last, progress)
        pool.shutdown(wait=False)

    def _run(self, name: str, *rest: Any) -> Any:
        def compiled() -> bool:
            return name in self._stages and self._stages[name][0].done()

        if not compiled():
            with self._while_compiling():
                while not compiled() and next(self._untraced, False):
                    pass
                self._stages[name][0].result()
        program, problem = self._stages[name]
        outputs = program.result()(problem, self._arrays, *rest)
        while not all(leaf.is_ready() for leaf in jax.tree.leaves(outputs)) and next(self._untraced, False):
            pass
        return jax.block_until_ready(outputs)

    def begin(self) -> tuple[loop.Progress, Array]:
        return self._run("begin", self._initial)

    def refine(self, progress: loop.Progress) -> loop.Progress:
        return self._run("refine", progress, self._last.domain)

    def estimate_scatter(self, progress: loop.Progress, row: int) -> loop.Progress:
        return self._run(
            "scatter", self._run("drift", progress, self._steps[row]), self._steps[row], self._key
        )

    def update_image(self, progress: loop.Progress, row: int) -> tuple[loop.Progress, History]:
        return self._run("update" if row < self.first_fine else "detail", progress, self._steps[row])

    def finish(self, progress: loop.Progress) -> tuple[Array, Array]:
        return self._run("finish", progress)


def fetch(tree: Any) -> Any:
    """Replicated arrays as NumPy's, also when other hosts hold copies."""
    return jax.tree.map(lambda a: np.array(a.addressable_data(0)), tree)
