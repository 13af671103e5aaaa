"""From a command line to a subcommand, and from each way that it can fail to a message and a status."""

import argparse
import gc
import importlib
import sys

from jdcbct._util.errors import InputError, refusal_in
from jdcbct._util.limits import check_magnitude
from jdcbct._util.optional import optional_libraries
from jdcbct._version import __version__
from jdcbct.cli.messages import printing_warnings
from jdcbct.cli.process import spare_address_space

_REFUSED = 2  # the exit status that argparse gives to wrong arguments
_INTERRUPTED = 130  # the exit status that a shell gives to a program that Ctrl-C ended

_COMMANDS = {
    "demo": "simulate a small phantom, reconstruct it and save a picture",
    "reconstruct": "turn scan files into relative electron density",
    "convert": "turn a scanner's files into a scan file",
    "export": "write a result as MHA, NIfTI, TIFF or a DICOM series",
    "qa": "find a phantom in a result, and judge its inserts, uniformity and noise",
    "info": "summarise a scan, a result or a scanner, and flag what looks wrong",
    "commission": "fit a scanner to scans of cylinders, for `reconstruct --scanner`",
    "calibrate": "fit the beam to a scan of a uniform cylinder",
    "simulate": "make a scan file, with its truth, from a phantom",
}


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jdcbct", description="Electron density from one cone-beam CT scan."
    )
    parser.add_argument("--version", action="version", version=f"jdcbct {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # only the chosen command pays for its imports
            module = importlib.import_module(f"jdcbct.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run, command=name)
    return parser.parse_args(words)


def _check_numbers(arguments: argparse.Namespace) -> None:
    """Refuse an absurd number, and name its flag."""
    for name, given in vars(arguments).items():
        flag = "--" + name.replace("_", "-")
        values = given if isinstance(given, list) else [given]
        for value in values:
            if isinstance(value, int | float):
                check_magnitude(value, flag)


def _check_report(arguments: argparse.Namespace) -> None:
    """Refuse `--report` before the slow work, if its pictures could not be drawn afterwards."""
    if getattr(arguments, "report", None):
        from jdcbct.report.drawing import require_matplotlib  # it imports JAX, which `--help` need not

        require_matplotlib()


def _check_printed(command: str) -> None:
    """Say so if the standard output could not be written. That fails `info`, which makes nothing else."""
    error = getattr(sys.stdout, "error", None)
    if error is None or isinstance(error, BrokenPipeError):  # a reader that closed the pipe wanted no more
        return
    message = f"cannot write to standard output: {error.strerror}"
    if command == "info":
        raise InputError(f"{message}; send it elsewhere")
    print(f"{message}; the files are whole", file=sys.stderr)


def _run_subcommand(words: list[str], own_process: bool) -> int:
    if own_process:
        spare_address_space()
    arguments = _parse(words)
    _check_numbers(arguments)
    with printing_warnings():
        _check_report(arguments)
        if own_process:
            gc.freeze()  # tracing allocates much, and each collection would walk all that was imported
        status = arguments.run(arguments)
    _check_printed(arguments.command)
    return 0 if status is None else status


def run(words: list[str], own_process: bool) -> int:
    """Run a subcommand and return its exit status. A fault that the user can mend gets a one-line message.

    Args:
        words: The words after `jdcbct`.
        own_process: Whether the command is the whole process, so that it may tune the process's memory.
    """
    try:
        with optional_libraries():
            return _run_subcommand(words, own_process)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        message = refusal_in(error)
        if message is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return _REFUSED
