"""The options with which each stage is compiled for a CPU, where compiling is half of a small first run."""

import contextlib
import ctypes
import gc
from pathlib import Path
from typing import Any

import jax

# These cost no speed.
_QUICK = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# This halves both the compiling and the speed, which suits the stages that run briefly.
_QUICKEST = _QUICK | {"xla_cpu_use_fusion_emitters": False}
_CPU_OPTIONS: dict[str, dict[str, Any]] = {
    "scatter": _QUICK | {"xla_cpu_enable_fast_min_max": True},
    "starting image": _QUICKEST,
    "drift": _QUICKEST,
    "refine": _QUICKEST,
    "finish": _QUICKEST,
}

_MAPPINGS = Path("/proc/self/maps")
_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")
_CROWDED_SHARE = 0.7

# XLA drops options from time to time, and then refuses them by name. Each is found out once.
_dropped: set[str] = set()


def _return_freed_memory() -> None:
    """glibc would keep the gigabyte that the compiler frees, and large arrays are not taken from that."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)


def make_room_for_code() -> None:
    """Drop JAX's compiled code if Linux would soon refuse to map any more, which aborts the process.

    Each new shape of scan takes some 5,000 mappings, and the usual limit is 65,530.
    """
    try:
        limit = int(_MAPPING_LIMIT.read_text(encoding="ascii"))
        mappings = _MAPPINGS.read_bytes().count(b"\n")
    except (OSError, ValueError):  # not Linux
        return
    if mappings > _CROWDED_SHARE * limit:
        jax.clear_caches()
        gc.collect()


def compile_stage(lowered: Any, stage_name: str, platform: str) -> Any:
    """The compiled stage, with all of its options that this version of XLA still has."""
    compiled = _compiled(lowered, stage_name, platform)
    _return_freed_memory()
    return compiled


def _compiled(lowered: Any, stage_name: str, platform: str) -> Any:
    if platform != "cpu":
        return lowered.compile()
    wanted = _CPU_OPTIONS.get(stage_name, _QUICK)
    options = {name: value for name, value in wanted.items() if name not in _dropped}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        refused = [name for name in options if name in str(error)]
        if not refused:
            raise
        _dropped.update(refused)
    return _compiled(lowered, stage_name, platform)
