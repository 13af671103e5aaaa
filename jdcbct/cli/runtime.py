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
# A job's port is one of the highest, chosen by the process number of its mpirun so that two jobs differ.
_LAST_PORT = 65535
_PORT_COUNT = 4096
# On a CPU these passes slow the compiling, and gain nothing. XLA ignores names that it has dropped.
_QUICKER_COMPILING = (
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)
_CUDA_REMEDY = (
    "For an NVIDIA GPU, install jdcbct with its `cuda` extra (CUDA 13: compute capability 7.5 and driver 580 "
    "or later), or for an older card or driver with its `cuda12` extra."
)


def configure(distributed: bool = False) -> None:
    """Keep compiled code between runs, and make each core a device. The user's own settings win.

    Args:
        distributed: Whether this is one of several processes, which it then joins.
    """
    _keep_compiled_code()
    if "JAX_LOGGING_LEVEL" not in os.environ:
        _quieten_logs()
    _compile_more_quickly()
    if distributed:
        _join_other_processes()
    else:
        _make_cores_devices()
    jax.local_devices()  # start them before memory is counted, since their threads take address space
    require_memory(COMPILER_BYTES, "compiling", "allow this command more")


def describe_devices() -> str:
    """The devices in a few words, such as "2 CPU devices"."""
    device = jax.local_devices()[0]
    count = jax.device_count()
    noun = "devices" if count > 1 else "device"
    text = f"{count} {device.platform.upper()} {noun}"
    if device.device_kind != device.platform:
        text += f" ({device.device_kind})"
    if jax.process_count() > 1:
        text += f" in {jax.process_count()} processes"
    return text


def mend_cache(complaint: str) -> None:
    """Drop the cached code that JAX complains of, since it never replaces an entry that was cut short."""
    cache = jax.config.values["jax_compilation_cache_dir"]
    program = re.search(r"entry for '([^'/]+)'", complaint)
    if not cache or program is None:
        return
    with contextlib.suppress(OSError):
        for entry in Path(cache).glob(f"{glob.escape(program[1])}-*-cache"):
            entry.unlink(missing_ok=True)


def _set_unless_chosen(name: str, jax_default: float, value: float) -> None:
    """Change a setting of JAX, unless the user has set it in the environment or in their program."""
    if name.upper() not in os.environ and jax.config.values[name] == jax_default:
        jax.config.update(name, value)


def _keep_compiled_code() -> None:
    """Store compiled code in a cache of bounded size, unless the user has a cache or wants none."""
    _set_unless_chosen("jax_persistent_cache_min_compile_time_secs", jax_default=1.0, value=0.0)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    cache = Path(platformdirs.user_cache_dir("jdcbct"))
    with contextlib.suppress(OSError):  # a read-only home only costs time
        cache.mkdir(parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            _drop_entries_without_access_time(cache)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            _set_unless_chosen("jax_compilation_cache_max_size", jax_default=-1, value=_CACHE_BYTES)


def _drop_entries_without_access_time(cache: Path) -> None:
    """JAX evicts entries by their records of use, and stores nothing more while one of those is missing."""
    for entry in cache.glob("*-cache"):
        access_time = entry.with_name(entry.name.removesuffix("cache") + "atime")
        if not access_time.exists():
            entry.unlink(missing_ok=True)


class _DeviceNotes(logging.Handler):
    """It prints what JAX logs about devices, such as a fall back to the CPU, as notes."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        note = f"note: {message}"
        if record.exc_info:
            note += f" {record.exc_info[1]}"
        if "CUDA" in message:
            note += f" {_CUDA_REMEDY}"
        print(note, file=sys.stderr)


def _quieten_logs() -> None:
    """XLA logs a page of false alarms for each program that it loads. What it says of devices is kept."""
    jax.config.update("jax_logging_level", "CRITICAL")
    device_log = logging.getLogger("jax._src.xla_bridge")
    device_log.setLevel(logging.WARNING)
    device_log.handlers = [_DeviceNotes()]
    device_log.propagate = False


def _compile_more_quickly() -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_QUICKER_COMPILING}".strip()


def _make_cores_devices() -> None:
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):  # called from a program whose JAX is already running
        jax.config.update("jax_num_cpu_devices", min(_usable_cores(), _MOST_CPU_DEVICES))


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _join_other_processes() -> None:
    try:
        jax.distributed.initialize(**distributed_arguments(os.environ))
    except ValueError as error:
        raise InputError(
            f"cannot join the other processes ({error}); launch with srun or mpirun, or set "
            "JDCBCT_COORDINATOR, JDCBCT_PROCESSES and JDCBCT_PROCESS_ID"
        ) from None


def distributed_arguments(environment: Mapping[str, str]) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize` that JAX cannot find for itself."""
    arguments = _open_mpi_5_arguments(environment)
    if "JDCBCT_COORDINATOR" in environment:
        arguments["coordinator_address"] = environment["JDCBCT_COORDINATOR"]
    if "JDCBCT_PROCESSES" in environment:
        arguments["num_processes"] = int(environment["JDCBCT_PROCESSES"])
    if "JDCBCT_PROCESS_ID" in environment:
        arguments["process_id"] = int(environment["JDCBCT_PROCESS_ID"])
    return arguments


def _open_mpi_5_arguments(environment: Mapping[str, str]) -> dict[str, Any]:
    """JAX detects only older versions. Open MPI 5 names its job after the host and process of mpirun."""
    if "OMPI_COMM_WORLD_RANK" not in environment or "OMPI_MCA_orte_hnp_uri" in environment:
        return {}
    process_count = int(environment["OMPI_COMM_WORLD_SIZE"])
    arguments: dict[str, Any] = {
        "num_processes": process_count,
        "process_id": int(environment["OMPI_COMM_WORLD_RANK"]),
        "local_device_ids": [int(environment.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))],
    }
    job = re.fullmatch(r"[^-]+-(?P<host>.+)-(?P<pid>\d+)@\d+", environment.get("PMIX_NAMESPACE", ""))
    if job is not None:
        on_one_host = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(process_count)
        host = "127.0.0.1" if on_one_host else job["host"]
        port = _LAST_PORT - int(job["pid"]) % _PORT_COUNT
        arguments["coordinator_address"] = f"{host}:{port}"
    return arguments
