"""Arguments of the wrong kind are refused at the public functions, by their annotations."""

import functools
import inspect
import os
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import AbstractArray, PRNGKeyArray

from jdcbct._util.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_HOW_TO_GET = {
    "Beam": "Beam(*jdcbct.tube_spectrum(kvp)), jdcbct.read_beam(path) or scan.beam",
    "CommissionedScanner": "jdcbct.read_scanner(path) or jdcbct.commission(...).scanner",
    "Curve": "jdcbct.tissue_curve() or jdcbct.material_curve(names)",
    "Geometry": "jdcbct.Geometry.circular(...) or scan.geometry",
    "Grid": "jdcbct.Grid(shape, voxel_size) or jdcbct.default_grid(geometry)",
    "Kernel": "jdcbct.fit_kernel(...)",
    "Method": "jdcbct.make_method(name, scan)",
    "Model": "jdcbct.build_model(beam, geometry, flat)",
    "Phantom": "jdcbct.phantom(name)",
    "Problem": "jdcbct.prepare(scan, method)",
    "Result": "jdcbct.read_result(path) or jdcbct.reconstruct(scan)",
    "Scan": "jdcbct.read_scan(path)",
    "Truth": "jdcbct.read_truth(path)",
}


def validated(function: Function) -> Function:
    """Check each argument annotated as one of our classes, a path, a random key or a real array."""
    signature = inspect.signature(function)
    annotations = functools.cache(lambda: typing.get_type_hints(function))

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        try:
            given = signature.bind(*arguments, **keywords).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}(): {error}") from None
        for name, value in given.items():
            require(value, annotations().get(name), name)
        return function(*arguments, **keywords)

    return typing.cast(Function, checked)


def require(value: Any, annotation: Any, name: str) -> None:
    """Raise an `InputError` that says what is wanted, unless `value` is of the annotated kind."""
    kinds = _classes_in(annotation)
    if not all(isinstance(kind, type) for kind in kinds) or Any in kinds:
        return
    if value is None and type(None) in kinds:
        return
    our_classes = tuple(kind for kind in kinds if kind.__module__.startswith("jdcbct"))
    if isinstance(value, our_classes):
        return
    if typing.get_args(PRNGKeyArray)[0] in kinds:
        _require_key(value, name)
    elif any(issubclass(kind, AbstractArray) for kind in kinds):
        require_real(value, name)
    elif our_classes and not isinstance(value, kinds):
        wanted = our_classes[0].__name__
        advice = f"; get one from {_HOW_TO_GET[wanted]}" if wanted in _HOW_TO_GET else ""
        raise InputError(f"`{name}` must be a {wanted}, not {_kind_of(value)}{advice}")
    elif os.PathLike in kinds and not isinstance(value, kinds):
        raise InputError(f"`{name}` must be a path, not {_kind_of(value)}; check the order of the arguments")


def _classes_in(annotation: Any) -> tuple[Any, ...]:
    """Return the members of a union, or the annotation itself, without their type arguments."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    members = typing.get_args(annotation) if is_union else (annotation,)
    return tuple(typing.get_origin(member) or member for member in members)


def _require_key(value: Any, name: str) -> None:
    if not _is_key(value):
        seed = value if isinstance(value, int | np.integer) else 0
        raise InputError(f"`{name}` must be a random key, jax.random.key({seed}), not {_kind_of(value)}")


def require_real(value: Any, name: str) -> None:
    """Refuse all but arrays, or nested lists, of real numbers."""
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    for leaf in leaves:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise InputError(f"`{name}` must hold real numbers, not {dtype}; pass its real part or modulus")
        if not (jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_):
            raise InputError(f"`{name}` must be an array of real numbers, not {_kind_of(value)}")


def _is_key(value: Any) -> bool:
    """Whether it is one key, from `jax.random.key` or from the older `jax.random.PRNGKey`."""
    if not hasattr(value, "dtype"):
        return False
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.shape == ()
    return value.dtype == np.uint32 and value.shape in ((2,), (4,))


def _kind_of(value: Any) -> str:
    if isinstance(value, str):
        return f"the text {value!r}"
    if isinstance(value, os.PathLike):
        return f"the path {os.fspath(value)!r}"
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return f"an array of {value.dtype} with shape {value.shape}"
    return "None" if value is None else f"a value of type {type(value).__name__}"
