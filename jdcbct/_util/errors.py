"""The exceptions and the one warning that callers need to know."""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Callable, Iterator

# How XLA, ITK, the loader and the threads say that memory ran out.
_NO_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|Out of memory|bad_alloc|(Cannot|Failed to) allocate memory|failed to map segment"
    "|can't start new thread"
)
_OUR_CALLERS = ("jdcbct", "equinox", "contextlib")


class InputError(ValueError):
    """Input that is refused. The message names the cause and the remedy."""


class NoGradientError(InputError, NotImplementedError):
    """A derivative was asked for where there is none. The message says what to do instead."""


class DataWarning(UserWarning):
    """The data were accepted, but something about them is in doubt.

    Attributes:
        code: The doubt's short stable name, such as "truncation".
    """

    code = ""


class MissingLibraryError(InputError, ImportError):
    """A library that one format or picture needs is not installed."""


Listener = Callable[[str, str], None]
_listeners: contextvars.ContextVar[tuple[Listener, ...]] = contextvars.ContextVar("listeners", default=())


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Within the block, `listener(code, message)` hears each warning, whatever Python's filters say."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


def emit(code: str, message: str) -> None:
    """The one place that raises a `DataWarning`. Layers above `geometry` call `data.doubts.warn`."""
    for listener in _listeners.get():
        listener(code, message)
    warning = DataWarning(message)
    warning.code = code
    warnings.warn(warning, stacklevel=_levels_to_the_caller())


def _levels_to_the_caller() -> int:
    """The stack level of the first frame outside the package, so that a warning names the user's line."""
    levels = 1
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_CALLERS:
        frame = frame.f_back
        levels += 1
    return levels


def refusal_in(error: Exception) -> str | None:
    """Return what to tell the user of an error that they can mend, or None for a bug."""
    message = str(error)
    if isinstance(error, MemoryError) or _NO_MEMORY.search(message):
        lines = message.strip().splitlines()
        detail = f" ({lines[-1][:200]})" if lines else ""
        return (
            f"out of memory{detail}; use larger voxels or fewer pixels, or allow more memory "
            "(`ulimit -v`, or the container's or the job's limit)"
        )
    return message if isinstance(error, InputError | OSError) else None
