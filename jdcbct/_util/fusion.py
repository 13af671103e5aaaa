"""The ways in which we steer XLA's CPU compiler. None changes a result."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as _func
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

T = TypeVar("T")
func: Any = _func  # its stubs lack the builders

_stored = Primitive("stored")


def _opaque_call(context: Any, array: Any) -> Any:
    """Lower the identity as a call to a function that XLA may not inline."""
    module = context.module_context
    signature = ir.FunctionType.get([array.type], [array.type])
    with ir.InsertionPoint(module.module.body):
        identity = func.FuncOp("stored", signature, visibility="private")
        module.symbol_table.insert(identity)
        with ir.InsertionPoint(identity.add_entry_block()):
            func.ReturnOp(list(identity.arguments))
    call = func.CallOp(identity, [array])
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get({"inlineable": ir.StringAttr.get("false")})
    return call.results


_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda array: array)
ad.deflinear2(_stored, lambda cotangent, _: [_stored.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, array: [array])
mlir.register_lowering(_stored, _opaque_call, platform="cpu")


def materialise(arrays: T) -> T:
    """Return the arrays unchanged, but have them computed once and stored.

    On a CPU, XLA fuses index arithmetic into gathers and small tables into large loops. The result is
    recomputed for every element and no longer vectorises: five to thirty times slower. It drops
    `optimization_barrier` before fusing, but does not fuse across a call that it may not inline.
    """
    return jax.tree.map(lambda array: _stored.bind(jnp.asarray(array)), arrays)


def dot(a: Any, b: Any) -> Array:
    """Return Σ a[k] · b[k] over a short first axis, written out so that it fuses with what is around it."""
    return functools.reduce(jnp.add, (x * y for x, y in zip(a, b, strict=True)))


def take(table: Any, index: Int[Array, "*n"], axis: int = 0) -> Array:
    """Gather along an axis. The indices must be in bounds, since checking costs more than the gather."""
    earlier_axes = (slice(None),) * axis
    entries = jnp.asarray(table).at[(*earlier_axes, index)]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)
