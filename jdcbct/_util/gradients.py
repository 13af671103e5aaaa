"""Where a derivative does not exist, asking for it is an error and never a silent zero."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jdcbct._util.errors import NoGradientError

Function = TypeVar("Function", bound=Callable[..., Any])

# A tangent that fails only when something needs it, so that `stop_gradient` on a result still works.
_missing = Primitive("missing_tangent")


def _refuse(*_: Any, message: str) -> Any:
    raise NoGradientError(message)


def _transpose(cotangent: Any, *tangents: Any, message: str) -> list[None]:
    return [None] * len(tangents) if isinstance(cotangent, ad.Zero) else _refuse(message=message)


_missing.def_impl(_refuse)
_missing.def_abstract_eval(lambda *_, message: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_missing, _refuse)
ad.primitive_transposes[_missing] = _transpose
ad.primitive_jvps[_missing] = _refuse
batching.primitive_batchers[_missing] = lambda tangents, _, message: (
    _missing.bind(*tangents, message=message),
    None,
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _depends_on(message: str, output: Any, inputs: Any) -> Any:
    return output


@functools.partial(_depends_on.defjvp, symbolic_zeros=True)
def _depends_on_jvp(message: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    output, tangent = primals[0], tangents[0]
    if moved := [each for each in tangents[1] if not isinstance(each, SymbolicZero)]:
        missing = _missing.bind(*moved, message=message).astype(output.dtype)
        tangent = jnp.broadcast_to(missing, output.shape)
    return output, tangent


def no_gradient(message: str, *names: str) -> Callable[[Function], Function]:
    """Differentiating in the named arguments, by default all, raises `NoGradientError(message)`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def guarded(*arguments: Any, **keywords: Any) -> Any:
            given = signature.bind(*arguments, **keywords)
            chosen = {name: given.arguments[name] for name in names or given.arguments}
            inputs = [leaf for leaf in jax.tree.leaves(chosen) if _is_traced_float(leaf)]
            given.arguments.update(
                jax.tree.map(lambda a: lax.stop_gradient(a) if _is_traced_float(a) else a, chosen)
            )
            return jax.tree.map(
                lambda a: _depends_on(message, a, inputs) if inputs and eqx.is_inexact_array(a) else a,
                function(*given.args, **given.kwargs),
            )

        return cast(Function, guarded)

    return decorate


def _is_traced_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)
