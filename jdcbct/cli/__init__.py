"""The `jdcbct` command. Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`."""

import os
import signal
import sys
from collections.abc import Sequence

_INTERRUPTED = 130  # the exit status that a shell gives to a program that Ctrl-C ended


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    Args:
        argv: The words after `jdcbct`. By default they are this process's, which the command then owns.
    """
    # This comes before any import, so that Ctrl-C is heard from the start.
    if argv is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    from jdcbct.cli import dispatch, process

    if argv is not None:
        return dispatch.run(list(argv), own_process=False)
    process.on_signals()
    process.forgive_streams()
    process.collect_garbage_rarely()
    status = dispatch.run(sys.argv[1:], own_process=True)
    if status == 0:
        process.on_signals(signal.SIG_IGN)  # the work is done, and the status should say so
    return status
