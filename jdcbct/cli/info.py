"""`jdcbct info`: summarise a scan, a result or a scanner, and flag what looks wrong."""

import argparse
import warnings
from pathlib import Path

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.checks.image_doubts import result_doubts
from jdcbct.checks.scan import doubts_about_scan
from jdcbct.data.doubts import Doubt
from jdcbct.io.atomic import check_output
from jdcbct.io.native import hdf5
from jdcbct.io.native.overview import read_overview
from jdcbct.io.native.result_file import read_result
from jdcbct.io.native.scan_file import read_geometry
from jdcbct.io.native.scanner_file import read_scanner
from jdcbct.report import write_report
from jdcbct.report.summary import (
    describe_estimates,
    describe_geometry,
    describe_identity,
    describe_result,
    describe_scan,
    describe_settings,
    describe_suited,
    describe_trust,
    describe_unchecked,
    printable,
)

_INTERNAL = ("curve_blend", "key", "schedule")  # the report lists them


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.h5", help="a scan, result or scanner file")
    parser.add_argument("--report", metavar="PAGE.html", help="for a result: write a page of pictures")
    parser.add_argument("--scan", metavar="SCAN.h5", help="the result's scan, for the report's scatter map")


def _of_result(arguments: argparse.Namespace) -> tuple[dict[str, str], list[Doubt]]:
    result = read_result(arguments.file)
    if arguments.report:
        scan = read_overview(arguments.scan) if arguments.scan else None
        write_report(arguments.report, result, scan, title=Path(arguments.file).name)
    settings = {
        f"setting {name}": value for name, value in describe_settings(result).items() if name not in _INTERNAL
    }
    return describe_result(result) | describe_trust(result.status) | settings, result_doubts(result)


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
        scan = read_overview(arguments.file)
        found, unchecked = doubts_about_scan(scan)
        lines = describe_identity(scan.label.name, scan.label.date)
        lines |= describe_geometry(read_geometry(arguments.file)) | describe_scan(scan)
        # A bowtie is no fault yet, since a scanner file may hold it.
        lines |= {each.code: each.message for each in found if each.code == "bowtie"}
        lines, doubts = lines | describe_unchecked(unchecked), [d for d in found if d.code != "bowtie"]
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
