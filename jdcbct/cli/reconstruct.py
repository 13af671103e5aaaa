"""`jdcbct reconstruct`: the arguments and the messages. The work is done in `jobs/course`."""

import argparse
import dataclasses
import os
import re
import sys
from pathlib import Path

import jax

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError
from jdcbct.cli import runtime
from jdcbct.cli.course_table import table_lines
from jdcbct.cli.messages import printing_warnings
from jdcbct.data.added_doubts import with_doubts
from jdcbct.data.doubts import Doubt, collected
from jdcbct.data.result import Result
from jdcbct.io.native.scan_file import read_geometry
from jdcbct.io.outputs import check_outputs
from jdcbct.jobs.course.job import ScanOutcome, plan_course, process_scan
from jdcbct.jobs.course.one_scan import Observer, ScanFiles, reconstruct_file
from jdcbct.jobs.course.options import CourseOptions, read_shared_inputs
from jdcbct.jobs.course.origin import origin_of
from jdcbct.jobs.reconstruct import METHODS
from jdcbct.report.summary import describe_drift, describe_pose, printable


def _binning(text: str) -> int | list[int]:
    try:
        factors = [int(word) for word in re.split("[x×]", text.lower())]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor two, as in 2x11") from None
    return factors[0] if len(factors) == 1 else factors


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scans", type=Path, nargs="+", metavar="SCAN", help="scan files; `jdcbct convert` makes them")
    add(
        "-o",
        "--output",
        required=True,
        metavar="RESULT.h5|FOLDER",
        help="in a folder, each result has its scan's name, and those that are done are skipped",
    )
    add("--voxel-size", type=float, metavar="MM", help="default: a pixel's size at the rotation axis")
    add("--shape", type=int, nargs=3, metavar=("Z", "Y", "X"), help="default: the field of view")
    add("--slice-thickness", type=float, metavar="MM", help="for less noise; default: the voxel size")
    add(
        "--smooth",
        type=float,
        default=0.0,
        metavar="MM",
        help="for less noise, smooth by a Gaussian of this standard deviation that stops at edges; try 2",
    )
    add("--save-scatter", action="store_true", help="store the scatter estimate at every pixel")
    add("--method", choices=METHODS, default="default")
    add(
        "--bin",
        type=_binning,
        metavar="N|ROWSxCOLUMNS",
        help="average N × N pixels on reading, or as 2x11; default: to suit the voxel size",
    )
    add(
        "--scanner",
        type=Path,
        metavar="SCANNER.h5",
        help="from `jdcbct commission`, in place of the data sheet",
    )
    add(
        "--planning-ct",
        type=Path,
        metavar="CT",
        help="a DICOM folder, or an MHA, NRRD or NIfTI file, in HU, for the body that the scan cannot see",
    )
    add("--ct-table", type=Path, metavar="TABLE", help="that CT's HU and RED; default: a generic table")
    add("--beam", type=Path, metavar="BEAM.h5", help="a beam from `jdcbct calibrate`, in place of the scan's")
    add("--bowtie", metavar="MATERIAL", help="infer a bowtie of this material from the flat field")
    add(
        "--materials",
        nargs="+",
        metavar="NAME",
        help="the object's materials, in place of tissues: acrylic, C2H4@0.94",
    )
    add(
        "--report",
        type=Path,
        metavar="FILE.html",
        help="also write a page with pictures, warnings and settings; for several scans, a folder for them",
    )
    add("--checkpoint", type=Path, metavar="FILE", help="save after each iteration, and resume from here")
    add(
        "--overhang", type=float, metavar="MM", help="how far a long body goes on past the beam (default: 50)"
    )
    add("--seed", type=int, default=0, help="of the scatter models' random numbers")
    add(
        "--batches",
        nargs="+",
        default=[],
        metavar="NAME=N",
        help="the sizes of the operators' steps, as in photons=8192; or `cpu` or `gpu`, for all of them",
    )
    add("--distributed", action="store_true", help="run as one of several processes; see docs/performance.md")
    add("--quiet", action="store_true", help="show only warnings, errors and a course's table")


def run(arguments: argparse.Namespace) -> None:
    output_is_folder = arguments.output.endswith(("/", os.sep)) or Path(arguments.output).is_dir()
    if len(arguments.scans) > 1 or output_is_folder:
        _run_course(arguments)
    else:
        _run_one_scan(arguments)


def _run_one_scan(arguments: argparse.Namespace) -> None:
    files = ScanFiles(
        scan=arguments.scans[0],
        result=Path(arguments.output),
        report=arguments.report,
        checkpoint=arguments.checkpoint,
    )
    inputs = [files.scan, arguments.beam, arguments.scanner, arguments.planning_ct, arguments.ct_table]
    check_outputs(files.outputs, inputs)
    with collected() as raised:
        geometry = read_geometry(files.scan)  # a wrong file is refused before anything slow
        runtime.configure(arguments.distributed)
        shared = read_shared_inputs(_options(arguments))
        origin = origin_of(files.scan, shared.options_hash)
        reconstruct_file(files, geometry, origin, shared, _observer(arguments, raised))


def _run_course(arguments: argparse.Namespace) -> None:
    if arguments.checkpoint is not None:
        raise InputError("--checkpoint is for one scan; leave it out, and a second call goes on by itself")
    runtime.configure(arguments.distributed)
    course = plan_course(arguments.scans, Path(arguments.output), arguments.report, _options(arguments))
    records = []
    for files in course.files:
        with printing_warnings(prefix=f"{files.scan}: "), collected() as raised:
            record = process_scan(course, files, _observer(arguments, raised))
        if record.outcome == "refused":
            _print_refusal(record)
        records.append(record)
    if jax.process_index() == 0:
        for line in table_lines(records):
            print(printable(line))
    refused = [str(record.scan_path) for record in records if record.outcome == "refused"]
    if refused:
        raise InputError(printable(f"{len(refused)} of {len(records)} scans refused: {', '.join(refused)}"))


def _options(arguments: argparse.Namespace) -> CourseOptions:
    """Call this after `runtime.configure`, since the default batches depend on JAX's devices."""
    return CourseOptions(
        voxel_size=arguments.voxel_size,
        shape=arguments.shape,
        slice_thickness=arguments.slice_thickness,
        smoothing_mm=arguments.smooth,
        save_scatter=arguments.save_scatter,
        method=arguments.method,
        binning=arguments.bin,
        scanner=arguments.scanner,
        planning_ct=arguments.planning_ct,
        ct_table=arguments.ct_table,
        beam=arguments.beam,
        bowtie=arguments.bowtie,
        materials=arguments.materials,
        overhang_mm=arguments.overhang,
        seed=arguments.seed,
        batches=_batches(arguments.batches),
    )


def _batches(words: list[str]) -> Batches:
    """The device's batch sizes, changed by each word of `--batches` in turn."""
    batches = Batches.for_device()
    names = [field.name for field in dataclasses.fields(Batches)]
    for word in words:
        name, _, digits = word.partition("=")
        if word in ("cpu", "gpu"):
            batches = Batches.for_platform(word)
        elif name in names and digits.isdecimal():
            field_type = type(getattr(batches, name))
            batches = dataclasses.replace(batches, **{name: field_type(int(digits))})
        else:
            raise InputError(f"--batches takes cpu, gpu, or NAME=N for {', '.join(names)}; not {word!r}")
    return batches


class _PrintingObserver(Observer):
    """It prints a line before a scan and a summary after it.

    `raised` is the growing list of the scan's doubts. The summary names them all, including any that the
    result does not keep because it is not about the data.
    """

    def __init__(self, raised: list[Doubt]):
        super().__init__(progress_bar=True)
        self._raised = raised

    def started(self, scan_path: Path) -> None:
        print(printable(f"reconstructing {scan_path}, running on {runtime.describe_devices()}"))

    def written(self, result_path: Path, result: Result) -> None:
        print("; ".join(f"{name}: {text}" for name, text in describe_drift(result).items()))
        if result.registration is not None:
            print(printable(f"pose in the CT: {describe_pose(result.registration, result.user_frame)}"))
        shape = " × ".join(str(count) for count in result.grid.shape)
        slice_mm, _, across_mm = result.grid.voxel_size
        size = f"{across_mm:g} mm" + (f" in slices of {slice_mm:g} mm" if slice_mm != across_mm else "")
        if result.settings.get("smoothing_mm"):
            size += f", smoothed by {result.settings['smoothing_mm']:g} mm"
        status = with_doubts(result, self._raised).status
        print(
            f"wrote {result_path}: {shape} voxels of {size}, {status.iterations} "
            f"iterations, {status.masked_pixels} pixels masked; {status.trust()}"
        )


def _observer(arguments: argparse.Namespace, raised: list[Doubt]) -> Observer:
    """Of several processes, only the first prints."""
    if arguments.quiet or jax.process_index() != 0:
        return Observer(progress_bar=False)
    return _PrintingObserver(raised)


def _print_refusal(record: ScanOutcome) -> None:
    """Name the scan once."""
    message = record.refusal
    if str(record.scan_path) not in message:
        message = f"{record.scan_path}: {message}"
    print(printable(f"error: {message}"), file=sys.stderr)
