"""The `jdcbct` command. Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`."""

import argparse
import gc
import importlib
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jdcbct._version import __version__
from jdcbct.errors import DataWarning, InputError

_COMMANDS = {
    "demo": "simulate a small phantom, reconstruct it and save a picture",
    "reconstruct": "turn a scan file into relative electron density",
    "convert": "turn a scanner's files into a scan file",
    "export": "write a result as MHA, NIfTI, TIFF or a DICOM series",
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
            command.set_defaults(run=module.run)
    return parser.parse_args(words)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _terminate(number: int, _: Any) -> None:
    raise SystemExit(128 + number)  # unwinds, so that scratch files are removed


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(list(sys.argv[1:] if argv is None else argv))
    if argv is None:
        signal.signal(signal.SIGTERM, _terminate)
        gc.freeze()  # tracing allocates much, and each collection would walk all that was imported
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0
