"""One scan on many devices and hosts: each holds its share of the views, and all hold the image."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jdcbct._util.errors import InputError
from jdcbct._util.fusion import materialise
from jdcbct._util.gradients import no_gradient
from jdcbct._util.memory import aligned_empty
from jdcbct._util.precision import single_precision
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection.slabs import voxelwise, z_first, z_last
from jdcbct.solver.inputs.projections import PADDING, Projections

AXIS = "views"
EVERYWHERE = PartitionSpec()
_BY_VIEW = PartitionSpec(AXIS)
_WITHIN_SUBSET = PartitionSpec(None, AXIS)
_LARGEST_SUBSET = 1.5  # times the wanted size; a larger one would converge less


def make_mesh(devices: Sequence[Any]) -> Mesh:
    """The devices in one row."""
    row = np.ravel(np.array(devices, object))
    if not len(row) or not all(isinstance(device, jax.Device) for device in row):
        raise InputError(
            f"`devices` must be a list of JAX devices, such as jax.devices(); not {devices!r:.80}"
        )
    if len(set(row)) < len(row):
        raise InputError("`devices` names one device twice; give each once")
    return Mesh(row, (AXIS,))


def subset_size(wanted: int, devices: int) -> int:
    """The nearest multiple of the devices. If that is far larger than wanted, the devices take turns."""
    size = devices * max(1, int(wanted / devices + 0.5))
    return size if size <= _LARGEST_SUBSET * wanted else wanted


class SharedProjections(Projections):
    """The views, dealt among a mesh. Within `on_devices`, `counts`, `slots` and `views` are one device's."""

    mesh: Mesh = eqx.field(static=True, kw_only=True)

    def like(self, other: Projections) -> "SharedProjections":
        """These dealt views, read as another level reads the same scan."""
        return dataclasses.replace(
            self, lit_field=other.lit_field, subset_size=other.subset_size, joined=other.joined
        )

    def on_devices(self, function: Callable, *arguments: Any) -> Any:
        # A user's part may hold more than arrays, and shard_map takes only those.
        arrays, others = eqx.partition(arguments, eqx.is_array)

        def on_one_device(arrays: Any) -> Any:
            return function(*eqx.combine(arrays, others))

        mapped = jax.shard_map(
            on_one_device, mesh=self.mesh, in_specs=(_specs(arrays),), out_specs=EVERYWHERE, check_vma=False
        )
        # Under a mesh of the user's own too. An eager shard_map cannot run the loop over the subsets.
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
            return jax.jit(mapped, inline=True)(arrays)

    def guard_gradient(self, solver: Callable) -> Callable:
        # Equinox's checkpointed loop, over the subsets, cannot be differentiated inside a shard_map.
        return no_gradient(
            "solve has no gradient while devices share one scan; prepare the problem without `devices`, and "
            "give each device a scan of its own with pmap"
        )(solver)

    def backproject_all(self, backproject: Callable, images: Array, grid: Grid, geometry: Geometry) -> Array:
        """Each device makes some slices from all the images, which moves half the data of summing volumes."""
        if self.mesh.size == 1:
            return backproject(images, grid, geometry)
        images, geometry = lax.all_gather((images, geometry), AXIS, tiled=True)
        slices = math.ceil(grid.shape[0] / self.mesh.size)
        slice_mm = grid.voxel_size[0]
        lowest_centre = (grid.origin[0] + (slices - 1) / 2 * slice_mm, *grid.center[1:])
        lowest_slab = Grid((slices, *grid.shape[1:]), grid.voxel_size, lowest_centre)
        # A grid is static, so the scanner moves instead.
        device = lax.axis_index(AXIS).astype(jnp.float32)
        shift_mm = jnp.array([slices * slice_mm, 0], jnp.float32) * device
        lowered = dataclasses.replace(
            geometry,
            source_offset=geometry.source_offset - shift_mm,
            detector_offset=geometry.detector_offset - shift_mm,
        )
        slab = backproject(images, lowest_slab, lowered)
        slabs = materialise(jnp.moveaxis(lax.all_gather(z_last(slab), AXIS), 0, 2))
        return z_first(slabs.reshape(*grid.shape[1:], -1)[..., : grid.shape[0]])

    def sum_over_devices(self, parts: Any) -> Any:
        return voxelwise(lambda part: lax.psum(part, AXIS), parts)

    def max_over_devices(self, parts: Any) -> Any:
        return lax.pmax(parts, AXIS)

    def map_over_devices(self, function: Callable[[Array], Any], count: int) -> Any:
        calls = math.ceil(count / self.mesh.size)
        numbers = lax.axis_index(AXIS) * calls + jnp.arange(calls, dtype=jnp.int32)
        results = lax.map(function, jnp.minimum(numbers, count - 1))
        return jax.tree.map(lambda result: lax.all_gather(result, AXIS, tiled=True)[:count], results)


def _is_shared(node: Any) -> bool:
    return isinstance(node, SharedProjections)


def _dealt_arrays(projections: Projections) -> tuple:
    return projections.counts, projections.slots, projections.views


def _specs(tree: Any) -> Any:
    """How each array of a tree lies on the mesh."""

    def of_node(node: Any) -> Any:
        everywhere = jax.tree.map(lambda _: EVERYWHERE, node)
        if not _is_shared(node):
            return everywhere
        return eqx.tree_at(_dealt_arrays, everywhere, (_BY_VIEW, _WITHIN_SUBSET, _WITHIN_SUBSET))

    return jax.tree.map(of_node, tree, is_leaf=_is_shared)


def _put(array: Any, mesh: Mesh, spec: PartitionSpec) -> Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = _put(jax.random.key_data(array), mesh, spec)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    array = single_precision(np.asarray(array))
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])


def replicate(tree: Any, mesh: Mesh) -> Any:
    """The tree with a copy of each leaf on every device. Views that have been dealt stay where they are."""

    def place(leaf: Any, spec: PartitionSpec) -> Any:
        return _put(leaf, mesh, spec) if spec == EVERYWHERE else leaf

    return jax.tree.map(place, tree, _specs(tree))


def fetch(tree: Any) -> Any:
    """Replicated arrays as NumPy's, also when other hosts hold copies."""

    def on_host(array: Any) -> Any:
        return np.array(array.addressable_data(0)) if isinstance(array, jax.Array) else array

    return jax.tree.map(on_host, tree)


def deal(subsets: Int[np.ndarray, "subsets n"], devices: int) -> Int[np.ndarray, "devices subsets m"]:
    """Each subset's views in runs that differ by at most one. The devices take turns at the longer runs."""
    longest = math.ceil(subsets.shape[1] / devices)
    dealt = np.full((devices, len(subsets), longest), PADDING, np.int32)
    turn = 0
    for number, padded in enumerate(subsets):
        views = padded[padded != PADDING]
        shortest, spare = divmod(len(views), devices)
        lengths = shortest + ((np.arange(devices) - turn) % devices < spare)
        for device, run in enumerate(np.split(views, np.cumsum(lengths)[:-1])):
            dealt[device, number, : len(run)] = run
        turn += len(views)
    return dealt


def share(projections: Projections, mesh: Mesh) -> SharedProjections:
    """Deal the views among the mesh's devices."""
    counts = np.asarray(projections.counts)
    dealt = deal(np.asarray(projections.views), mesh.size)
    held = [np.sort(views[views != PADDING]) for views in dealt]
    stored = max(len(views) for views in held)
    slots = [np.searchsorted(*pair) for pair in zip(held, dealt, strict=True)]

    def counts_of_device(index: Any) -> np.ndarray:
        views = held[(index[0].start or 0) // stored]
        if len(views) == stored and views[-1] - views[0] == stored - 1:
            return counts[views[0] : views[-1] + 1]  # a run of views needs no copy on a CPU
        padded = np.pad(views, (0, stored - len(views)))
        return np.take(counts, padded, 0, aligned_empty((stored, *counts.shape[1:])), "clip")

    shape = (mesh.size * stored, *counts.shape[1:])
    return SharedProjections(
        counts=jax.make_array_from_callback(shape, NamedSharding(mesh, _BY_VIEW), counts_of_device),
        slots=_put(np.hstack(slots).astype(np.int32), mesh, _WITHIN_SUBSET),
        views=_put(np.hstack(list(dealt)), mesh, _WITHIN_SUBSET),
        usable=projections.usable,
        saturation=projections.saturation,
        lit_field=projections.lit_field,
        subset_size=projections.subset_size,
        mesh=mesh,
    )
