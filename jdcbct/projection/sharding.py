"""Operators across devices: each device works on its own share of the views.

The operators loop over views, which JAX cannot split among devices by itself. So where their arguments lie on
a mesh, they run inside a `shard_map` of their own. docs/sharding.md says what users can count on.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

from jdcbct.geometry.views import Geometry

# Under `jit`, arrays do not show how they lie on a mesh's Auto axes. The axis of this name takes the views.
VIEWS_AXIS = "views"

_REPLICATED = PartitionSpec()


@dataclasses.dataclass(frozen=True)
class OneShare:
    """All the views are in one place: on one device, or inside a `shard_map` that is not ours."""

    def run(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Call a function that uses the methods below."""
        return function(*arguments)

    def whole(self, tree: Any) -> Any:
        """Return arrays in whole on every device."""
        return tree

    def lines(self, function: Callable[..., Array], by_view: Any, common: Any, leading: int) -> Array:
        """Return `function(by_view, common)`, which has `leading` axes before its views.

        The arrays in `by_view` have the views on their first axis, and every device needs those in `common`.
        """
        return function(by_view, common)

    def total(self, function: Callable[..., Array], lines: Array, by_view: Any, common: Any) -> Array:
        """Return `function(lines, by_view, common)`, which is a sum over the views.

        `lines` is [..., view, row, column], and the others are as above.
        """
        return function(lines, by_view, common)


@dataclasses.dataclass(frozen=True)
class DeviceShares(OneShare):
    """The views are split over these axes of a mesh. With no axes, every device has them all."""

    mesh: AbstractMesh
    axes: tuple[str, ...]

    def run(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return _run_on_mesh(self.mesh, function, *arguments)

    def whole(self, tree: Any) -> Any:
        return jax.tree.map(lambda array: self._laid_out(array, _REPLICATED), tree)

    def lines(self, function: Callable[..., Array], by_view: Any, common: Any, leading: int) -> Array:
        specs = (self._by_view(0), _REPLICATED)
        return self._on_each_device(function, (by_view, common), specs, self._by_view(leading))

    def total(self, function: Callable[..., Array], lines: Array, by_view: Any, common: Any) -> Array:
        def summed(*share: Any) -> Array:
            return lax.psum(function(*share), self.axes)

        specs = (self._by_view(lines.ndim - 3), self._by_view(0), _REPLICATED)
        return self._on_each_device(summed, (lines, by_view, common), specs, _REPLICATED)

    def _by_view(self, leading: int) -> PartitionSpec:
        return PartitionSpec(*[None] * leading, self.axes or None)

    def _laid_out(self, array: Any, spec: PartitionSpec) -> Any:
        """A `shard_map` moves its arguments along Auto axes itself, but along Explicit ones we must."""
        if not self.mesh.explicit_axes:
            return array
        if not set(self.axes) <= set(self.mesh.explicit_axes):
            spec = _REPLICATED
        return jax.sharding.reshard(array, NamedSharding(self.mesh, spec))

    def _on_each_device(
        self, function: Callable[..., Array], arguments: tuple, specs: tuple, result_spec: PartitionSpec
    ) -> Array:
        arrays, others = eqx.partition(arguments, eqx.is_array)
        arrays = tuple(
            jax.tree.map(lambda array, spec=spec: self._laid_out(array, spec), tree)
            for tree, spec in zip(arrays, specs, strict=True)
        )

        def on_one_device(*share: Any) -> Array:
            return function(*eqx.combine(share, others))

        if not self.axes:
            return on_one_device(*arrays)
        # The operators' loops start from zeros, which JAX's check would have marked as varying by device.
        mapped = jax.shard_map(
            on_one_device,
            mesh=self.mesh,
            in_specs=specs,
            out_specs=result_spec,
            axis_names=set(self.axes) if self.mesh.manual_axes else set(),  # an empty set means all
            check_vma=False,
        )
        return mapped(*arrays)


@eqx.filter_jit
def _run_on_mesh(mesh: AbstractMesh, function: Callable[..., Array], *arguments: Any) -> Array:
    """A `shard_map` outside `jit` would run one operation at a time. The user need not have set a mesh."""
    with jax.sharding.use_abstract_mesh(mesh):
        return function(*arguments)


def shares_of(geometry: Geometry, *, lines: Any = None, volume: Any = None) -> OneShare:
    """Find how the views are split among devices, from how the geometry or else the lines are sharded."""
    arrays = [array for array in jax.tree.leaves((geometry, lines, volume)) if _is_on_a_mesh(array)]
    if not arrays:
        return OneShare()
    mesh = jax.typeof(arrays[0]).sharding.mesh
    if mesh.manual_axes:
        return OneShare()

    candidates = [_mesh_axes_of(array, 0) for array in jax.tree.leaves(geometry)]
    candidates.append(_mesh_axes_of(lines, -3))
    for axes in candidates:
        if axes:
            return DeviceShares(mesh, axes)
    if _auto_axis_takes(mesh, geometry.views):
        return DeviceShares(mesh, (VIEWS_AXIS,))
    return DeviceShares(mesh, ()) if mesh.explicit_axes else OneShare()


def map_batch(function: Callable[[Any, Any], Array], batch: Any, common: Any) -> Array:
    """Loop `function(member, common)` over a batch. If the batch is sharded, each device takes its part."""

    def loop(batch: Any, common: Any) -> Array:
        return lax.map(lambda member: function(member, common), batch)

    for array in jax.tree.leaves(batch):
        axes = _mesh_axes_of(array, 0)
        if axes:
            shares = DeviceShares(jax.typeof(array).sharding.mesh, axes)
            return shares.lines(loop, batch, common, leading=0)
    return loop(batch, common)


def _mesh_axes_of(array: Any, axis: int) -> tuple[str, ...]:
    """Return the Explicit axes of a mesh over which one axis of an array is split."""
    names = jax.typeof(array).sharding.spec[axis] if _is_on_a_mesh(array) else None
    if names is None:
        return ()
    return names if isinstance(names, tuple) else (names,)


def _is_on_a_mesh(array: Any) -> bool:
    return isinstance(array, jax.Array) and not jax.typeof(array).sharding.mesh.empty


def _auto_axis_takes(mesh: AbstractMesh, views: int) -> bool:
    if dict(zip(mesh.axis_names, mesh.axis_types, strict=True)).get(VIEWS_AXIS) != AxisType.Auto:
        return False
    devices = mesh.shape[VIEWS_AXIS]
    return devices > 1 and views % devices == 0
