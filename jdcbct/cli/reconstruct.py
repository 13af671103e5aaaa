"""`jdcbct reconstruct`."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jdcbct._util.batches import Batches
from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.cli import course, runtime
from jdcbct.data.beam import Beam
from jdcbct.data.result import Result
from jdcbct.data.scan import Scan
from jdcbct.data.scanner import CommissionedScanner
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import check_outputs, together
from jdcbct.io.ct.reading import read_ct
from jdcbct.io.native.beam_file import read_beam
from jdcbct.io.native.result_file import write_result
from jdcbct.io.native.scan_file import read_geometry, read_scan
from jdcbct.io.native.scanner_file import read_scanner
from jdcbct.jobs.reconstruct import METHODS, reconstruct
from jdcbct.jobs.reconstruct.memory import require_volume_memory
from jdcbct.physics.bowtie import infer_bowtie
from jdcbct.physics.curve import material_curve
from jdcbct.preprocess.scanner_match import with_scanner
from jdcbct.projection.coverage import automatic_binning, default_grid
from jdcbct.report import write_report
from jdcbct.report.summary import describe_drift, describe_pose, printable
from jdcbct.solver.method import Method
from jdcbct.solver.methods import default_method

_SHAPING = ("voxel_size", "shape", "save_scatter", "method", "bin", "bowtie", "materials", "overhang", "seed")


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
    add("--save-scatter", action="store_true", help="store the scatter estimate at every pixel")
    add("--method", choices=METHODS, default="default")
    add(
        "--bin",
        type=int,
        metavar="N",
        help="average N × N pixels on reading; default: to suit the voxel size",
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


def _batches(words: list[str]) -> Batches:
    batches, names = Batches.for_device(), [field.name for field in dataclasses.fields(Batches)]
    for word in words:
        name, _, size = word.partition("=")
        if word in ("cpu", "gpu"):
            batches = Batches.for_platform(word)
        elif name in names and size.isdecimal():
            batches = dataclasses.replace(batches, **{name: type(getattr(batches, name))(int(size))})
        else:
            raise InputError(f"--batches takes cpu, gpu, or NAME=N for {', '.join(names)}; not {word!r}")
    return batches


class _Shared(NamedTuple):
    """What all the scans of one command use."""

    beam: Beam | None
    scanner: CommissionedScanner | None
    keywords: dict[str, Any]
    """Of `reconstruct`."""
    options: list[Any]
    """All that shapes a result, with each file as its content's hash."""


def _shared(arguments: argparse.Namespace) -> _Shared:
    curve = None if arguments.materials is None else material_curve(arguments.materials)
    beam = None if arguments.beam is None else read_beam(arguments.beam)
    scanner = None if arguments.scanner is None else read_scanner(arguments.scanner)
    if scanner is not None and (beam is not None or arguments.bowtie is not None):
        raise InputError("a scanner file holds the beam and the bowtie; leave out --beam and --bowtie")
    method: str | Method = arguments.method
    if arguments.overhang is not None:
        if method != "default" or not 0 <= arguments.overhang <= 1000 or arguments.planning_ct:
            raise InputError("--overhang is from 0 to 1000 mm, for the default method with no planning CT")
        method = default_method(arguments.overhang)
    if arguments.ct_table and not arguments.planning_ct:
        raise InputError("--ct-table is the table of a planning CT; give that too, with --planning-ct")
    ct = arguments.planning_ct and read_ct(arguments.planning_ct, arguments.ct_table)
    runtime.configure(arguments.distributed)
    options = [getattr(arguments, name) for name in _SHAPING]
    options += [
        path and course.file_hash(path) for path in (arguments.beam, arguments.scanner, arguments.ct_table)
    ]
    keywords: dict[str, Any] = dict(
        method=method, curve=curve, key=jax.random.key(arguments.seed), planning_ct=ct
    )
    keywords |= dict(checkpoint=arguments.checkpoint, batches=_batches(arguments.batches))
    return _Shared(beam, scanner, keywords, [*options, ct and ct.fingerprint()])


def _read(path: Path, arguments: argparse.Namespace, shared: _Shared) -> tuple[Scan, Grid]:
    stored = read_geometry(path)
    grid = default_grid(stored, arguments.voxel_size, arguments.shape)
    binning = automatic_binning(stored, grid) if arguments.bin is None else arguments.bin
    pixels = stored.views * math.prod(stored.shape) // binning**2 if binning > 0 else 0
    require_volume_memory(grid, jax.local_devices(), pixels, sharing=jax.device_count())
    scan = read_scan(path, binning)
    if shared.beam is not None:
        # The bowtie is the scan's: a scanner swaps it between protocols.
        beam = dataclasses.replace(
            shared.beam, bowtie_mm=scan.beam.bowtie_mm, bowtie_material=scan.beam.bowtie_material
        )
        scan = dataclasses.replace(scan, beam=beam)
    if arguments.bowtie is not None:
        scan = infer_bowtie(scan, arguments.bowtie)
    return scan if shared.scanner is None else with_scanner(scan, shared.scanner), grid


def _speaks(arguments: argparse.Namespace) -> bool:
    return jax.process_index() == 0 and not arguments.quiet


def _reconstruct(
    path: Path,
    output: Path,
    report: Path | None,
    origin: course.Origin,
    arguments: argparse.Namespace,
    shared: _Shared,
) -> Result:
    scan, grid = _read(path, arguments, shared)
    if speaks := _speaks(arguments):
        print(printable(f"reconstructing {path}, running on {runtime.describe_devices()}"))
    result = reconstruct(scan, grid, progress=speaks, **shared.keywords)
    if jax.process_index() != 0:
        return result
    with together():
        settings = result.settings | {"origin": origin}
        write_result(output, dataclasses.replace(result, settings=settings), arguments.save_scatter)
        if report is not None:
            write_report(report, result, scan, title=path.name)
    if speaks:
        shape, status = " × ".join(map(str, grid.shape)), result.status
        print("; ".join(f"{name}: {text}" for name, text in describe_drift(result).items()))
        if result.registration is not None:
            print(printable(f"pose in the CT: {describe_pose(result.registration, result.user_frame)}"))
        print(
            f"wrote {output}: {shape} voxels of {grid.voxel_size[0]:g} mm, {status.iterations} "
            f"iterations, {status.masked_pixels} pixels masked; {status.trust()}"
        )
    return result


def run(arguments: argparse.Namespace) -> None:
    inputs = [arguments.beam, arguments.scanner, arguments.planning_ct, arguments.ct_table]
    if course.is_course(arguments.scans, arguments.output):
        return _run_course(arguments, inputs)
    scan, output = arguments.scans[0], Path(arguments.output)
    check_outputs([output, arguments.report, arguments.checkpoint], [scan, *inputs])
    read_geometry(scan)  # a wrong file is refused before anything slow
    shared = _shared(arguments)
    _reconstruct(scan, output, arguments.report, course.origin_of(scan, shared.options), arguments, shared)


def _run_course(arguments: argparse.Namespace, inputs: list[Path | None]) -> None:
    if arguments.checkpoint is not None:
        raise InputError("--checkpoint is for one scan; leave it out, and a second call goes on by itself")
    scans, folder, pages = course.scans_in(arguments.scans), Path(arguments.output), arguments.report
    names, shared = course.result_names(scans), _shared(arguments)
    course.make_folder(folder, "-o")
    if pages is not None:
        course.make_folder(pages, "--report")

    def one(scan: Path, name: str) -> tuple[Result, str]:
        output, report = folder / f"{name}.h5", pages and pages / f"{name}.html"
        check_outputs([output, report], [*scans, *inputs])
        read_geometry(scan)
        done, changed = course.earlier(output, origin := course.origin_of(scan, shared.options))
        if done is not None and not changed and (report is None or report.exists()):
            return done, "skipped, done before"
        if changed and report is None and (page := output.with_suffix(".html")).exists():
            warn_of_data(f"{page} shows the result that is being replaced; delete it, or give --report")
        outcome = "reconstructed" + f" again: {' and '.join(changed)} changed" * bool(changed)
        return _reconstruct(scan, output, report, origin, arguments, shared), outcome

    rows = course.run_course(scans, names, one)
    if jax.process_index() == 0:
        print(course.table_of(rows))
    if refused := [row[0] for row in rows if row[2] == "refused"]:
        raise InputError(printable(f"{len(refused)} of {len(rows)} scans refused: {', '.join(refused)}"))
