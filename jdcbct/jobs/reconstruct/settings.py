"""All that shaped a result, as plain data: for its file, and to tell one checkpoint's run from another's."""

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

from jdcbct.data.scan import Scan
from jdcbct.solver.levels import Level
from jdcbct.solver.method import Method
from jdcbct.solver.problem import Problem

_LISTED = 16  # longer arrays are recorded by their hash
_DEEPEST = 12


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _array(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return "traced"
    array = np.asarray(
        jax.random.key_data(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else array
    )
    if array.size > _LISTED or array.dtype.kind not in "buif":
        return {"shape": list(array.shape), "sha256": _digest(array.tobytes())}
    # By way of text, so that a float32's 0.1 reads 0.1.
    return (array.astype(str).astype(float) if array.dtype.kind == "f" else array).tolist()


def _code(code: types.CodeType) -> list:
    constants = [
        _code(c) if isinstance(c, types.CodeType) else sorted(map(repr, c)) if isinstance(c, frozenset) else c
        for c in code.co_consts
    ]
    return [code.co_code, code.co_names, constants]


def _globals_read(code: types.CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, types.CodeType) for name in _globals_read(c)]
    return [*code.co_names, *inner]


def _function(function: types.FunctionType) -> dict[str, Any]:
    """Its code and what that reads: default arguments, its closure, and its own module's globals."""
    signature, scope = inspect.signature(function, follow_wrapped=False), function.__globals__
    read = {name: scope[name] for name in _globals_read(function.__code__) if name in scope}
    read |= inspect.getclosurevars(function).nonlocals
    read |= {name: p.default for name, p in signature.parameters.items() if p.default is not p.empty}

    def imported(value: Any) -> bool:
        elsewhere = callable(value) and getattr(value, "__module__", None) != function.__module__
        return inspect.ismodule(value) or (elsewhere and value is scope.get(getattr(value, "__name__", "")))

    code = _digest(repr(_code(function.__code__)).encode())
    return {"code": code, **{name: value for name, value in read.items() if not imported(value)}}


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
        bound = {"arguments": value.args, **value.keywords} if value.args or value.keywords else {}
        return {"function": inner(value.func), **inner(bound)} if bound else inner(value.func)
    if inspect.ismethod(value):
        return {"function": name, "self": inner(value.__self__)}
    if inspect.isfunction(value):
        library = name.partition(".")[0] in ("jax", "jdcbct", "equinox", "numpy", "scipy")
        return {"function": name, **({} if library else inner(_function(value)))}
    if hasattr(value, "__wrapped__"):  # as by jit
        return inner(value.__wrapped__)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    else:
        fields = dict(getattr(value, "__dict__", {}))
    return {"class": name, **inner(fields)}


def settings_of(
    given: Scan, used: Scan, method: Method, problem: Problem, key: Any, initial: Any
) -> dict[str, Any]:
    """What is known before the run. `used` is the `given` scan with any bowtie that was inferred."""
    beam, measured = used.beam, "measured" if problem.exposure.moved else "constant"
    numbers = {field.name for field in dataclasses.fields(method)} - {"name", "steps", "curve", "prior"}
    return describe(
        {
            "method": method.name,
            **{name: getattr(method, name) for name in sorted(numbers)},
            "prior": method.update.own_prior if method.prior is None else method.prior,
            "schedule": {name: list(a) if np.ndim(a) else a for name, a in vars(method.steps).items()},
            "initial": initial,
            "beam": {"mean_kev": beam.energy_kev @ beam.photon_fraction, **vars(beam)},
            "panel": given.panel,
            "coherent_scatter": given.coherent_scatter,
            "field_mm": given.field_mm,
            "binning": (given.stored_shape or given.geometry.shape)[1] // given.geometry.shape[1],
            "domain_shape": problem.domain.shape,
            "batches": problem.batches,
            "line_noise": problem.noise.of_lines,
            "tube_output": measured if given.tube_output is None else "stated",
            "key": key,
        }
    )


def run_settings(levels: list[Level], mesh: Any) -> dict[str, Any]:
    """Where the work was done, and on which grids."""
    device, domains = mesh.local_devices[0], [level.problem.domain for level in levels]
    return {
        "platform": device.platform,
        "device_kind": device.device_kind,
        "devices": mesh.size,
        "processes": len({each.process_index for each in mesh.devices.flat}),
        "subset_size": levels[0].problem.projections.subset_size,
        "levels": [{"shape": list(a.shape), "voxel_size_mm": list(a.voxel_size)} for a in domains],
    }


def curve_settings(method: Method, has_metal: bool) -> dict[str, Any]:
    """The curve in use at the end, for `curve_of` to rebuild."""
    curve = method.curve.with_metal() if has_metal else method.curve
    return {
        "curve_red": list(curve.red),
        "curve_materials": [f"{m.name}@{m.density:.6g}" for m in curve.materials],
        "curve_densities": [float(m.density) for m in curve.materials],
        "curve_compositions": [[[int(z), float(w)] for z, w in m.composition] for m in curve.materials],
        "curve_blend": np.asarray(curve.blend).tolist(),
        "metal": curve is not method.curve,
    }
