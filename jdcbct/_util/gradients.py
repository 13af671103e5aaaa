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
    if not isinstance(cotangent, ad.Zero):
        raise NoGradientError(message)
    return [None for _ in tangents]


def _batch(tangents: Any, _: Any, message: str) -> tuple[Any, None]:
    return _missing.bind(*tangents, message=message), None


_missing.def_impl(_refuse)
_missing.def_abstract_eval(lambda *_, message: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_missing, _refuse)
ad.primitive_transposes[_missing] = _transpose
ad.primitive_jvps[_missing] = _refuse
batching.primitive_batchers[_missing] = _batch


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _depends_on(message: str, output: Any, inputs: Any) -> Any:
    """Return the output, with a tangent that is missing if any of the inputs has one."""
    return output


@functools.partial(_depends_on.defjvp, symbolic_zeros=True)
def _depends_on_jvp(message: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    output, _ = primals
    output_tangent, input_tangents = tangents
    changes = [tangent for tangent in input_tangents if not isinstance(tangent, SymbolicZero)]
    if not changes:
        return output, output_tangent
    missing = _missing.bind(*changes, message=message).astype(output.dtype)
    return output, jnp.broadcast_to(missing, output.shape)


def no_gradient(message: str, *names: str) -> Callable[[Function], Function]:
    """Make a derivative in the named arguments, by default all, raise `NoGradientError(message)`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def guarded(*arguments: Any, **keywords: Any) -> Any:
            given = signature.bind(*arguments, **keywords)
            chosen = {name: given.arguments[name] for name in names or given.arguments}
            inputs = [leaf for leaf in jax.tree.leaves(chosen) if _is_traced_float(leaf)]
            given.arguments.update(jax.tree.map(_stopped, chosen))

            def marked(output: Any) -> Any:
                if inputs and eqx.is_inexact_array(output):
                    return _depends_on(message, output, inputs)
                return output

            return jax.tree.map(marked, function(*given.args, **given.kwargs))

        return cast(Function, guarded)

    return decorate


def _stopped(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if _is_traced_float(leaf) else leaf


def _is_traced_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)
