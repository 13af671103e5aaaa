"""From a command line to a subcommand, and from each way that it can fail to a message and a status."""

import argparse
import gc
import importlib
import sys
import warnings
from typing import Any

from jdcbct._util.errors import DataWarning, InputError, refusal_in
from jdcbct._util.limits import check_magnitude
from jdcbct._version import __version__
from jdcbct.cli.process import spare_address_space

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
    for name, given in vars(arguments).items():
        for value in given if isinstance(given, list) else [given]:
            if isinstance(value, int | float):
                check_magnitude(value, "--" + name.replace("_", "-"))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if "persistent compilation cache" in str(message):
        from jdcbct.cli.runtime import mend_cache

        mend_cache(str(message))
    else:
        print(f"warning: {message}", file=sys.stderr)


def _check_printed(command: str) -> None:
    """What `info` prints is all that it makes. A reader that closed the pipe wanted no more."""
    if (error := getattr(sys.stdout, "error", None)) is None or isinstance(error, BrokenPipeError):
        return
    message = f"cannot write to standard output: {error.strerror}"
    if command == "info":
        raise InputError(f"{message}; send it elsewhere")
    print(f"{message}; the files are whole", file=sys.stderr)


def run(words: list[str], own_process: bool) -> int:
    try:
        if own_process:
            spare_address_space()
        arguments = _parse(words)
        _check_numbers(arguments)
        if own_process:
            gc.freeze()  # tracing allocates much, and each collection would walk all that was imported
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = _show_warning
            status = arguments.run(arguments) or 0
        _check_printed(arguments.command)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if (message := refusal_in(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 2
    return status
