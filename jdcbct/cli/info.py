"""`jdcbct info`: summarise a scan, a result or a scanner, and flag what looks wrong."""

import argparse
import math
import warnings
from pathlib import Path

from jdcbct.alignment.checks import alignment_doubts, result_doubts, signal_doubts
from jdcbct.errors import DataWarning, InputError
from jdcbct.io import hdf5
from jdcbct.io.atomic import check_output
from jdcbct.io.result_file import read_result
from jdcbct.io.scan_file import read_geometry, read_scan
from jdcbct.io.scanner_file import read_scanner
from jdcbct.report import write_report
from jdcbct.report.summary import (
    describe_estimates,
    describe_geometry,
    describe_result,
    describe_scan,
    describe_settings,
    describe_suited,
    printable,
)
from jdcbct.result import Doubt
from jdcbct.scan import Scan

_MOST_SAMPLES = 50e6
_INTERNAL = ("curve_blend", "key", "schedule")  # the report lists them


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.h5", help="a scan, result or scanner file")
    parser.add_argument("--report", metavar="PAGE.html", help="for a result: write a page of pictures")
    parser.add_argument("--scan", metavar="SCAN.h5", help="the result's scan, for the report's scatter map")


def _binned_scan(path: str) -> Scan:
    geometry = read_geometry(path)
    binning = math.ceil(math.sqrt(geometry.views * math.prod(geometry.shape) / _MOST_SAMPLES))
    return read_scan(path, min(binning, *geometry.shape))


def _of_result(arguments: argparse.Namespace) -> tuple[dict[str, str], list[Doubt]]:
    result = read_result(arguments.file)
    if arguments.report:
        scan = _binned_scan(arguments.scan) if arguments.scan else None
        write_report(arguments.report, result, scan, title=Path(arguments.file).name)
    settings = {
        f"setting {name}": value for name, value in describe_settings(result).items() if name not in _INTERNAL
    }
    return describe_result(result) | settings, result_doubts(result)


def run(arguments: argparse.Namespace) -> None:
    if arguments.report:
        check_output(arguments.report, [arguments.file, arguments.scan])
    with hdf5.opened(arguments.file) as file:
        kind = hdf5.text(file.attrs.get("format", ""))
    if kind == "jdcbct-result":
        lines, doubts = _of_result(arguments)
    elif arguments.report:
        raise InputError(
            f"--report needs a result file, and {arguments.file} is not one; reconstruct it first"
        )
    elif kind == "jdcbct-scanner":
        scanner = read_scanner(arguments.file)
        lines, doubts = describe_estimates(scanner) | describe_suited(scanner), list(scanner.warnings)
    else:
        scan = _binned_scan(arguments.file)
        lines = describe_geometry(read_geometry(arguments.file)) | describe_scan(scan)
        doubts = signal_doubts(scan) + alignment_doubts(scan)
    lines = {
        "format": kind,
        **lines,
        "checks": f"{len(doubts)} in doubt" if doubts else "nothing looks wrong",
    }
    width = max(map(len, lines))
    for name, value in lines.items():
        print(printable(f"{name:<{width}}  {value}"))
    for doubt in doubts:
        warnings.warn(doubt.message, DataWarning, stacklevel=2)
