"""What only a whole process may do: end at a signal, outlive its terminal, and manage its memory."""

import contextlib
import ctypes
import gc
import os
import signal
import sys
from collections.abc import Callable
from typing import Any, TextIO

from jdcbct._util.errors import InputError
from jdcbct.io.atomic import STOP_SIGNALS, discard_drafts

_M_ARENA_MAX = -8  # in glibc's malloc.h
_MALLOC_ARENAS = 2  # each reserves address space, and by default there are eight for each core
_LEAST_BYTES = 1e9  # with much less, loading the libraries aborts or hangs
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's own 700 costs a second run about 3% of its time


def _end(number: int, _: Any) -> None:
    """Remove unfinished outputs, and end the process at once.

    An exception would not do, since a finaliser, a callback or an extension's import can swallow it.
    """
    discard_drafts()
    with contextlib.suppress(OSError):
        os.write(2, b"\ninterrupted\n")
    os._exit(128 + number)


def on_signals(action: Callable[[int, Any], None] | signal.Handlers = _end) -> None:
    """Set the action for each signal that asks the process to stop."""
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, action)


class ForgivingStream:
    """A stream that keeps its error, so that a full log or a closed pipe does not stop the work."""

    def __init__(self, stream: TextIO):
        self._stream = stream
        self.error: OSError | None = None

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            self.error = error
            with open(os.devnull, "wb") as nowhere:  # or Python's last flush would fail too
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def forgive_streams() -> None:
    """Let the work go on if the standard output or the standard error cannot be written."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None:
            setattr(sys, name, ForgivingStream(stream))


def spare_address_space() -> None:
    """Under `ulimit -v` or `-d`, make threads reserve less memory, which counts even if it is never used.

    Call this before NumPy is imported.
    """
    if sys.platform != "linux":
        return
    import resource

    soft_limits = {
        "-v": resource.getrlimit(resource.RLIMIT_AS)[0],
        "-d": resource.getrlimit(resource.RLIMIT_DATA)[0],
    }
    limits = {flag: size for flag, size in soft_limits.items() if size != resource.RLIM_INFINITY}
    if not limits:
        return
    for flag, size in limits.items():
        if size < _LEAST_BYTES:
            raise InputError(
                f"`ulimit {flag}` allows {size / 1e9:.1f} GB of memory, and starting needs "
                f"{_LEAST_BYTES / 1e9:.1f} GB; raise it"
            )
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "2")
    if "MALLOC_ARENA_MAX" not in os.environ:
        with contextlib.suppress(AttributeError):  # not every C library has it
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, _MALLOC_ARENAS)


def collect_garbage_rarely() -> None:
    """Importing and tracing make very many objects that stay, and by default Python keeps searching them."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
