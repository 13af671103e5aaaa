"""Any part of a method, a user's own too, as the types that JSON holds."""

import dataclasses
import functools
import hashlib
import inspect
import types
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LISTED = 16  # longer arrays are recorded by their hash
_DEEPEST = 12
_LIBRARIES = ("jax", "jdcbct", "equinox", "numpy", "scipy")  # their functions are recorded by name alone


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _array(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return "traced"
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.size > _LISTED or array.dtype.kind not in "buif":
        return {"shape": list(array.shape), "sha256": _digest(array.tobytes())}
    if array.dtype.kind == "f":
        array = array.astype(str).astype(float)  # by way of text, so that a float32's 0.1 reads 0.1
    return array.tolist()


def _code(code: types.CodeType) -> list:
    return [code.co_code, code.co_names, [_constant(constant) for constant in code.co_consts]]


def _constant(constant: Any) -> Any:
    """In a form whose `repr` is the same in every process."""
    if isinstance(constant, types.CodeType):
        return _code(constant)
    if isinstance(constant, frozenset):
        return sorted(map(repr, constant))
    return constant


def _globals_read(code: types.CodeType) -> list[str]:
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _globals_read(constant)
    return names


def _function(function: types.FunctionType) -> dict[str, Any]:
    """Its code and what that reads: default arguments, its closure, and its own module's globals."""
    scope = function.__globals__
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    read = {name: scope[name] for name in _globals_read(function.__code__) if name in scope}
    read |= inspect.getclosurevars(function).nonlocals
    read |= {given.name: given.default for given in parameters if given.default is not given.empty}

    def is_imported(value: Any) -> bool:
        if inspect.ismodule(value):
            return True
        from_elsewhere = callable(value) and getattr(value, "__module__", None) != function.__module__
        return from_elsewhere and value is scope.get(getattr(value, "__name__", ""))

    code = _digest(repr(_code(function.__code__)).encode())
    return {"code": code, **{name: value for name, value in read.items() if not is_imported(value)}}


def describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Any part as JSON's types: its class or function by name, and its fields or captured values."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _array(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    named = value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
    name = f"{getattr(named, '__module__', None)}.{named.__qualname__}"
    if id(value) in within or len(within) > _DEEPEST or inspect.isclass(value) or inspect.ismodule(value):
        return name
    inner = functools.partial(describe, within=(*within, id(value)))
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, Mapping):
        return {str(key): inner(entry) for key, entry in value.items()}
    if isinstance(value, functools.partial):
        if not value.args and not value.keywords:
            return inner(value.func)
        return {"function": inner(value.func), **inner({"arguments": value.args, **value.keywords})}
    if inspect.ismethod(value):
        return {"function": name, "self": inner(value.__self__)}
    if inspect.isfunction(value):
        if name.partition(".")[0] in _LIBRARIES:
            return {"function": name}
        return {"function": name, **inner(_function(value))}
    if hasattr(value, "__wrapped__"):  # as by jit
        return inner(value.__wrapped__)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    else:
        fields = dict(getattr(value, "__dict__", {}))
    return {"class": name, **inner(fields)}
