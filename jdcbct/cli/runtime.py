"""JAX settings that suit a command, and that a library must not make on import."""

import contextlib
import glob
import logging
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jdcbct._util.errors import InputError
from jdcbct._util.memory import COMPILER_BYTES, require_memory

_MOST_CPU_DEVICES = 4  # each holds its own copy of the image
_CACHE_BYTES = 2**29
_LAST_PORT = 65535
# On a CPU these passes slow the compiling, and gain nothing. XLA ignores names that it has dropped.
_QUICKER_COMPILING = (
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)


def mend_cache(complaint: str) -> None:
    """Drop the cached code that JAX complains of: it never replaces an entry that was cut short."""
    cache = jax.config.values["jax_compilation_cache_dir"]
    if cache and (program := re.search(r"entry for '([^'/]+)'", complaint)):
        with contextlib.suppress(OSError):
            for entry in Path(cache).glob(f"{glob.escape(program[1])}-*-cache"):
                entry.unlink(missing_ok=True)


def _keep_compiled_code() -> None:
    settings = jax.config.values

    def unless_chosen(name: str, usual: float, ours: float) -> None:
        if name.upper() not in os.environ and settings[name] == usual:
            jax.config.update(name, ours)

    unless_chosen("jax_persistent_cache_min_compile_time_secs", 1.0, 0.0)
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    cache = Path(platformdirs.user_cache_dir("jdcbct"))
    with contextlib.suppress(OSError):  # a read-only home only costs time
        cache.mkdir(parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            # JAX evicts by these records of use, and stores nothing more while one is missing.
            for entry in cache.glob("*-cache"):
                if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                    entry.unlink(missing_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            unless_chosen("jax_compilation_cache_max_size", -1, _CACHE_BYTES)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        cause = f" {record.exc_info[1]}" if record.exc_info else ""
        remedy = " For an NVIDIA GPU, install jdcbct with its `cuda` extra." * ("CUDA" in record.getMessage())
        print(f"note: {record.getMessage()}{cause}{remedy}", file=sys.stderr)


def _quieten_logs() -> None:
    """XLA logs a page of false alarms for each program that it loads. What it says of devices is kept."""
    jax.config.update("jax_logging_level", "CRITICAL")
    about_devices = logging.getLogger("jax._src.xla_bridge")
    about_devices.setLevel(logging.WARNING)
    about_devices.handlers, about_devices.propagate = [_Notes()], False


def peers(environment: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize` that JAX cannot find for itself."""
    found: dict[str, Any] = {}
    # Open MPI 5 names its job after the host and process of mpirun. JAX knows only the older versions.
    if "OMPI_COMM_WORLD_RANK" in environment and "OMPI_MCA_orte_hnp_uri" not in environment:
        rank, count = (int(environment[f"OMPI_COMM_WORLD_{name}"]) for name in ("RANK", "SIZE"))
        here = int(environment.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))
        found = {"num_processes": count, "process_id": rank, "local_device_ids": [here]}
        if job := re.fullmatch(r"[^-]+-(.+)-(\d+)@\d+", environment.get("PMIX_NAMESPACE", "")):
            one_host = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(count)
            found["coordinator_address"] = (
                f"{'127.0.0.1' if one_host else job[1]}:{_LAST_PORT - int(job[2]) % 4096}"
            )
    for name, argument, kind in (
        ("COORDINATOR", "coordinator_address", str),
        ("PROCESSES", "num_processes", int),
        ("PROCESS_ID", "process_id", int),
    ):
        if f"JDCBCT_{name}" in environment:
            found[argument] = kind(environment[f"JDCBCT_{name}"])
    return found


def describe_devices() -> str:
    device, count, processes = jax.local_devices()[0], jax.device_count(), jax.process_count()
    kind = "" if device.device_kind == device.platform else f" ({device.device_kind})"
    return (
        f"{count} {device.platform.upper()} device{'s' * (count > 1)}{kind}"
        + f" in {processes} processes" * (processes > 1)
    )


def configure(distributed: bool = False) -> None:
    """Keep compiled code between runs, and make each core a device. The user's own settings win."""
    _keep_compiled_code()
    if "JAX_LOGGING_LEVEL" not in os.environ:
        _quieten_logs()
    if "xla_backend_extra_options" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_QUICKER_COMPILING}".strip()
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and not distributed:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):  # called from a program whose JAX is already running
            jax.config.update("jax_num_cpu_devices", min(cores, _MOST_CPU_DEVICES))
    if distributed:
        try:
            jax.distributed.initialize(**peers(os.environ))
        except ValueError as error:
            raise InputError(
                f"cannot join the other processes ({error}); launch with srun or mpirun, or set "
                "JDCBCT_COORDINATOR, JDCBCT_PROCESSES and JDCBCT_PROCESS_ID"
            ) from None
    jax.local_devices()  # their threads take address space
    require_memory(COMPILER_BYTES, "compiling", "allow this command more")
