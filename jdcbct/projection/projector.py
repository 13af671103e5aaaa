"""The projector and its adjoint as one linear JAX primitive, so that each is the other's gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError, NoGradientError
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.tilt import cover
from jdcbct.geometry.upright import warp, warp_adjoint
from jdcbct.geometry.views import Geometry
from jdcbct.projection.geometry_tangent import geometry_tangent
from jdcbct.projection.joseph import backproject_pencils, project_pencils
from jdcbct.projection.slabs import from_pencils, to_pencils

_cone_beam = Primitive("cone_beam")


@validated
def project(
    volume: Shaped[ArrayLike, "*c z y x"],
    grid: Grid,
    geometry: Geometry,
    radius_mm: Any = jnp.inf,
    batches: Batches | None = None,
) -> Float[Array, "*c views rows columns"]:
    """Line integrals to each pixel centre, in volume units × mm. Differentiable in volume and geometry.

    Args:
        volume: [..., z, y, x]; leading axes are projected together. float64 stays so with x64 on.
        grid: The volume's voxels.
        geometry: Source and panel at each view.
        radius_mm: The volume is empty beyond this distance from the axis, in mm, which saves work.
        batches: The sizes of its steps; by default those of the platform that it is compiled for.
    """
    return _bind(volume, grid.shape, "volume", grid, geometry, radius_mm, batches, adjoint=False)


@validated
def backproject(
    lines: Shaped[ArrayLike, "*c views rows columns"],
    grid: Grid,
    geometry: Geometry,
    batches: Batches | None = None,
) -> Float[Array, "*c z y x"]:
    """The exact adjoint of `project`. To reconstruct from line integrals, see `fdk`.

    Args:
        lines: [..., view, row, column]; the result is in their units × mm.
        grid: The voxels to fill.
        geometry: Source and panel at each view.
        batches: The sizes of its steps; by default those of the platform that it is compiled for.
    """
    shape = (geometry.views, *geometry.shape)
    return _bind(lines, shape, "projection stack", grid, geometry, jnp.inf, batches, adjoint=True)


def _bind(
    operand: Any,
    shape: tuple[int, ...],
    name: str,
    grid: Grid,
    geometry: Geometry,
    radius: Any,
    batches: Batches | None,
    adjoint: bool,
) -> Array:
    operand = jnp.asarray(operand)
    if operand.shape[-3:] != shape:
        raise InputError(f"the {name} has shape {operand.shape} but the grid and geometry call for {shape}")
    operand = operand if operand.dtype == jnp.float64 else operand.astype(jnp.float32)
    geometry, radius = jax.tree.map(lambda leaf: jnp.asarray(leaf, operand.dtype), (geometry, radius))
    leaves, tree = jax.tree.flatten(upright := cover(geometry))
    if geometry.tilt is not None and adjoint:
        operand = warp_adjoint(operand, upright, geometry)
    out = _cone_beam.bind(operand, radius, *leaves, grid=grid, tree=tree, adjoint=adjoint, batches=batches)
    return out if geometry.tilt is None or adjoint else warp(out, upright, geometry)


def _evaluate(
    operand: Array,
    radius: Array,
    *leaves: Array,
    grid: Grid,
    tree: Any,
    adjoint: bool,
    batches: Any,
    usual: Batches,
) -> Array:
    geometry, batches = jax.tree.unflatten(tree, leaves), batches or usual
    channels = operand.reshape(-1, *operand.shape[-3:])
    if adjoint:
        out = from_pencils(
            backproject_pencils(jnp.swapaxes(channels, 0, 1), grid, geometry, radius, batches), grid
        )
    else:
        out = jnp.swapaxes(project_pencils(to_pencils(channels), grid, geometry, radius, batches), 0, 1)
    return out.reshape(*operand.shape[:-3], *out.shape[1:])


def _shape(
    operand: Any, radius: Any, *leaves: Any, grid: Grid, tree: Any, adjoint: bool, batches: Any
) -> Any:
    geometry = jax.tree.unflatten(tree, leaves)
    shape = grid.shape if adjoint else (geometry.views, *geometry.shape)
    return jax.core.ShapedArray((*operand.shape[:-3], *shape), operand.dtype)


def _jvp(
    primals: Any, tangents: Any, *, grid: Grid, tree: Any, adjoint: bool, batches: Any
) -> tuple[Array, Any]:
    (operand, radius, *leaves), (change, _, *moved) = primals, tangents
    apply = functools.partial(_cone_beam.bind, grid=grid, tree=tree, adjoint=adjoint, batches=batches)
    out = apply(*primals)
    tangent = jnp.zeros_like(out) if isinstance(change, ad.Zero) else apply(change, radius, *leaves)
    if all(isinstance(each, ad.Zero) for each in moved):
        return out, tangent
    if adjoint:
        raise NoGradientError(
            "backproject has no gradient in the geometry; write the loss with project, which has one"
        )
    geometry, moved = (jax.tree.unflatten(tree, each) for each in (leaves, map(ad.instantiate_zeros, moved)))
    term = geometry_tangent(
        operand.reshape(-1, *grid.shape), grid, geometry, moved, radius, batches or Batches.for_device()
    ).reshape(out.shape)
    return out, term if isinstance(change, ad.Zero) else tangent + term


def _transpose(cotangent: Any, _: Any, *leaves: Any, adjoint: bool, **parameters: Any) -> list[Any]:
    out = _cone_beam.bind(ad.instantiate_zeros(cotangent), *leaves, adjoint=not adjoint, **parameters)
    return [out, *[None] * len(leaves)]


def _batch(arguments: Any, axes: Any, **parameters: Any) -> tuple[Array, int]:
    mapped = {
        n: jnp.moveaxis(a, axis, 0)
        for n, (a, axis) in enumerate(zip(arguments, axes, strict=True))
        if axis is not None
    }
    return lax.map(
        lambda one: _cone_beam.bind(*(one.get(n, a) for n, a in enumerate(arguments)), **parameters), mapped
    ), 0


def _lowering(platform: str) -> Any:
    def lower(*arguments: Any, **parameters: Any) -> Any:
        here = platform != "cpu" and jax.default_backend() != "cpu"
        usual = Batches.for_device() if here else Batches.for_platform(platform)
        return mlir.lower_fun(functools.partial(_evaluate, usual=usual), False)(*arguments, **parameters)

    return lower


_compiled = jax.jit(_cone_beam.bind, static_argnames=("grid", "tree", "adjoint", "batches"))


def _at_once(*arguments: Any, **parameters: Any) -> Array:
    with jax.disable_jit(False):
        return _compiled(*arguments, **parameters)


_cone_beam.def_impl(_at_once)
_cone_beam.def_abstract_eval(_shape)
mlir.register_lowering(_cone_beam, _lowering("gpu"))
mlir.register_lowering(_cone_beam, _lowering("cpu"), platform="cpu")
ad.primitive_jvps[_cone_beam] = _jvp
ad.primitive_transposes[_cone_beam] = _transpose
batching.primitive_batchers[_cone_beam] = _batch
