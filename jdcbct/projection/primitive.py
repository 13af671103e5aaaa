"""The projector and its adjoint as one linear JAX primitive, so that each is the other's gradient.

Its operands are the volume or the lines, the radius, and the leaves of an upright geometry. Its parameters
are the grid, the geometry's tree structure, the direction and the batch sizes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jdcbct._util.batches import Batches
from jdcbct._util.errors import NoGradientError
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.projection.geometry_tangent import geometry_tangent
from jdcbct.projection.joseph import project_pencils
from jdcbct.projection.joseph_adjoint import backproject_pencils
from jdcbct.projection.sharding import map_batch
from jdcbct.projection.slabs import from_pencils, to_pencils

_cone_beam = Primitive("cone_beam")


def cone_beam(
    operand: Array, grid: Grid, geometry: Geometry, radius_mm: Array, batches: Batches | None, adjoint: bool
) -> Array:
    """Project a volume onto an upright panel, or with `adjoint` back project lines from one."""
    leaves, tree = jax.tree.flatten(geometry)
    return _cone_beam.bind(
        operand, radius_mm, *leaves, grid=grid, tree=tree, adjoint=adjoint, batches=batches
    )


def _evaluate(
    operand: Array, radius_mm: Array, *leaves: Array, grid: Grid, tree: Any, adjoint: bool, batches: Batches
) -> Array:
    geometry = jax.tree.unflatten(tree, leaves)
    channels = operand.reshape(-1, *operand.shape[-3:])
    if adjoint:
        pencils = backproject_pencils(jnp.swapaxes(channels, 0, 1), grid, geometry, radius_mm, batches)
        result = from_pencils(pencils, grid)
    else:
        by_view = project_pencils(to_pencils(channels), grid, geometry, radius_mm, batches)
        result = jnp.swapaxes(by_view, 0, 1)
    return result.reshape(*operand.shape[:-3], *result.shape[1:])


def _result_type(
    operand: Any, radius_mm: Any, *leaves: Any, grid: Grid, tree: Any, adjoint: bool, batches: Any
) -> Any:
    geometry = jax.tree.unflatten(tree, leaves)
    shape = grid.shape if adjoint else (geometry.views, *geometry.shape)
    return jax.core.ShapedArray((*operand.shape[:-3], *shape), operand.dtype)


def _jvp(
    primals: Any, tangents: Any, *, grid: Grid, tree: Any, adjoint: bool, batches: Any
) -> tuple[Array, Any]:
    """The operator is linear in its operand. The projector alone also has a derivative in the geometry."""
    operand, radius_mm, *leaves = primals
    operand_change, _, *leaf_changes = tangents
    operand_is_fixed = isinstance(operand_change, ad.Zero)
    apply = functools.partial(_cone_beam.bind, grid=grid, tree=tree, adjoint=adjoint, batches=batches)
    result = apply(*primals)
    from_operand = jnp.zeros_like(result) if operand_is_fixed else apply(operand_change, radius_mm, *leaves)
    if all(isinstance(change, ad.Zero) for change in leaf_changes):
        return result, from_operand
    if adjoint:
        raise NoGradientError(
            "backproject has no gradient in the geometry; write the loss with project, which has one"
        )
    geometry = jax.tree.unflatten(tree, leaves)
    geometry_change = jax.tree.unflatten(tree, [ad.instantiate_zeros(change) for change in leaf_changes])
    channels = operand.reshape(-1, *grid.shape)
    batches = batches or Batches.for_device()
    from_geometry = geometry_tangent(channels, grid, geometry, geometry_change, radius_mm, batches)
    from_geometry = from_geometry.reshape(result.shape)
    return result, from_geometry if operand_is_fixed else from_operand + from_geometry


def _transpose(cotangent: Any, _: Any, *fixed: Any, adjoint: bool, **parameters: Any) -> list[Any]:
    result = _cone_beam.bind(ad.instantiate_zeros(cotangent), *fixed, adjoint=not adjoint, **parameters)
    return [result, *(None for _ in fixed)]


def _batch(operands: Any, axes: Any, **parameters: Any) -> tuple[Array, int]:
    """`vmap` becomes a loop, so that each member of the batch keeps the operator's own fused steps."""
    batched = {}
    common = {}
    for position, (operand, axis) in enumerate(zip(operands, axes, strict=True)):
        if axis is None:
            common[position] = operand
        else:
            batched[position] = jnp.moveaxis(operand, axis, 0)

    def one_member(member: dict[int, Any], common: dict[int, Any]) -> Any:
        by_position = member | common
        return _cone_beam.bind(*(by_position[position] for position in sorted(by_position)), **parameters)

    return map_batch(one_member, batched, common), 0


def _default_batches(platform: str) -> Batches:
    """An accelerator's sizes follow its memory, which is known only if this process has one."""
    if platform != "cpu" and jax.default_backend() != "cpu":
        return Batches.for_device()
    return Batches.for_platform(platform)


def _lowering(platform: str) -> Any:
    def lower(*arguments: Any, batches: Batches | None, **parameters: Any) -> Any:
        rule = mlir.lower_fun(_evaluate, multiple_results=False)
        return rule(*arguments, batches=batches or _default_batches(platform), **parameters)

    return lower


_compiled = jax.jit(_cone_beam.bind, static_argnames=("grid", "tree", "adjoint", "batches"))


def _run_eagerly(*operands: Any, **parameters: Any) -> Array:
    with jax.disable_jit(False):  # with jit off, the primitive would call this again
        return _compiled(*operands, **parameters)


_cone_beam.def_impl(_run_eagerly)
_cone_beam.def_abstract_eval(_result_type)
mlir.register_lowering(_cone_beam, _lowering("gpu"))
mlir.register_lowering(_cone_beam, _lowering("cpu"), platform="cpu")
ad.primitive_jvps[_cone_beam] = _jvp
ad.primitive_transposes[_cone_beam] = _transpose
batching.primitive_batchers[_cone_beam] = _batch
