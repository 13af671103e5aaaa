"""Running the solver on many devices and hosts: each holds its share of the views, and all hold the image."""

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jdcbct.memory import aligned_empty
from jdcbct.precision import single_precision
from jdcbct.result import History
from jdcbct.solver import loop
from jdcbct.solver.method import Method
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule

AXIS = "views"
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


def distribute(problem: Problem, mesh: Mesh) -> Problem:
    """Deal each subset's views among the devices. The subsets stay the same, and so does the image."""
    counts, _, views = map(np.asarray, _shared_out(problem))
    views = np.pad(views, ((0, 0), (0, -views.shape[1] % mesh.size)), constant_values=-1)
    dealt = np.split(views, mesh.size, 1)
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
    shares = (
        jax.make_array_from_callback(shape, NamedSharding(mesh, _SHARES[0]), share),
        _put(slots, mesh, _SHARES[1]),
        _put(views, mesh, _SHARES[2]),
    )
    problem = dataclasses.replace(
        problem, projections=dataclasses.replace(problem.projections, axis_name=AXIS)
    )
    rest = replicate(eqx.tree_at(_shared_out, problem, (None,) * 3), mesh)
    return eqx.tree_at(_shared_out, rest, shares, is_leaf=lambda leaf: leaf is None)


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


class CompiledLoop:
    """The loop's stages on a mesh. They are apart so that the host can act between iterations."""

    def __init__(self, mesh: Mesh, problem: Problem, method: Method, key: Any, initial: Any = None):
        arrays, fixed = eqx.partition(method, eqx.is_array)
        arrays, self.steps, self._key, self._initial = replicate(
            (arrays, method.steps.split(), key, initial), mesh
        )
        self._given = distribute(problem, mesh), arrays
        # XLA compiles a program mostly on one core, so the stages are compiled side by side.
        pool = ThreadPoolExecutor(3)
        begin = _keeping.lower(loop.begin, mesh, fixed, *self._given, self._initial)
        self._begin = pool.submit(begin.compile)
        progress = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=NamedSharding(mesh, _EVERYWHERE)),
            begin.out_info[0],
        )

        def compiled(program: Any, stage: Callable, *rest: Any) -> Future:
            return pool.submit(program.lower(stage, mesh, fixed, *self._given, progress, *rest).compile)

        self._scatter = compiled(_advancing, loop.estimate_scatter, self.steps[0], self._key)
        self._update = compiled(_advancing, loop.update_image, self.steps[0])
        self._finish = compiled(_keeping, loop.finish)
        pool.shutdown(wait=False)

    def wait(self) -> None:
        """Until all is compiled."""
        for stage in (self._begin, self._scatter, self._update, self._finish):
            stage.result()

    def begin(self) -> tuple[loop.Progress, Array]:
        return self._begin.result()(*self._given, self._initial)

    def estimate_scatter(self, progress: loop.Progress, step: Schedule) -> loop.Progress:
        return self._scatter.result()(*self._given, progress, step, self._key)

    def update_image(self, progress: loop.Progress, step: Schedule) -> tuple[loop.Progress, History]:
        return self._update.result()(*self._given, progress, step)

    def finish(self, progress: loop.Progress) -> tuple[Array, Array]:
        return self._finish.result()(*self._given, progress)


def fetch(tree: Any) -> Any:
    """Replicated arrays as NumPy's, also when other hosts hold copies."""
    return jax.tree.map(lambda a: np.array(a.addressable_data(0)), tree)
