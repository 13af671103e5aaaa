"""`jdcbct reconstruct`."""

import argparse
import dataclasses
import math
from pathlib import Path

import jax

from jdcbct.batches import Batches
from jdcbct.checks.scanner_match import with_scanner
from jdcbct.cli import runtime
from jdcbct.errors import InputError
from jdcbct.io.atomic import check_outputs, together
from jdcbct.io.beam_file import read_beam
from jdcbct.io.result_file import write_result
from jdcbct.io.scan_file import read_geometry, read_scan
from jdcbct.io.scanner_file import read_scanner
from jdcbct.memory import require_volume_memory
from jdcbct.physics.bowtie import infer_bowtie
from jdcbct.physics.curve import material_curve
from jdcbct.projection.coverage import automatic_binning, default_grid
from jdcbct.reconstruction import METHODS, reconstruct
from jdcbct.report import write_report
from jdcbct.report.summary import describe_drift
from jdcbct.solver.method import Method
from jdcbct.solver.methods import default_method


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scan", type=Path, help="a scan file; `jdcbct convert` makes one")
    add("-o", "--output", type=Path, required=True, metavar="RESULT.h5")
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
        help="also write a page with pictures, warnings and settings",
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
    add("--quiet", action="store_true", help="show warnings and errors only")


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


def run(arguments: argparse.Namespace) -> None:
    check_outputs(
        [arguments.output, arguments.report, arguments.checkpoint],
        [arguments.scan, arguments.beam, arguments.scanner],
    )
    stored = read_geometry(arguments.scan)
    curve = None if arguments.materials is None else material_curve(arguments.materials)
    beam = None if arguments.beam is None else read_beam(arguments.beam)
    scanner = None if arguments.scanner is None else read_scanner(arguments.scanner)
    if scanner is not None and (beam is not None or arguments.bowtie is not None):
        raise InputError("a scanner file holds the beam and the bowtie; leave out --beam and --bowtie")
    method: str | Method = arguments.method
    if arguments.overhang is not None:
        if method != "default" or not 0 <= arguments.overhang <= 1000:
            raise InputError("--overhang is from 0 to 1000 mm, and for the default method only")
        method = default_method(arguments.overhang)
    runtime.configure(arguments.distributed)
    grid, batches = default_grid(stored, arguments.voxel_size, arguments.shape), _batches(arguments.batches)
    binning = automatic_binning(stored, grid) if arguments.bin is None else arguments.bin
    pixels = stored.views * math.prod(stored.shape) // binning**2 if binning > 0 else 0
    require_volume_memory(grid, jax.local_devices(), pixels, sharing=jax.device_count())
    scan = read_scan(arguments.scan, binning)
    if beam is not None:
        # The bowtie is the scan's: a scanner swaps it between protocols.
        beam = dataclasses.replace(
            beam, bowtie_mm=scan.beam.bowtie_mm, bowtie_material=scan.beam.bowtie_material
        )
        scan = dataclasses.replace(scan, beam=beam)
    if arguments.bowtie is not None:
        scan = infer_bowtie(scan, arguments.bowtie)
    if scanner is not None:
        scan = with_scanner(scan, scanner)

    speaks = jax.process_index() == 0 and not arguments.quiet
    if speaks:
        print(f"running on {runtime.describe_devices()}")
    key = jax.random.key(arguments.seed)
    result = reconstruct(
        scan,
        grid,
        method=method,
        curve=curve,
        key=key,
        checkpoint=arguments.checkpoint,
        progress=speaks,
        batches=batches,
    )
    if jax.process_index() != 0:
        return
    with together():
        write_result(arguments.output, result, arguments.save_scatter)
        if arguments.report is not None:
            write_report(arguments.report, result, scan, title=arguments.scan.name)
    if speaks:
        shape, status = " × ".join(map(str, grid.shape)), result.status
        print("; ".join(f"{name}: {text}" for name, text in describe_drift(result).items()))
        print(
            f"wrote {arguments.output}: {shape} voxels of {grid.voxel_size[0]:g} mm, {status.iterations} "
            f"iterations, {status.masked_pixels} pixels masked; {status.trust()}"
        )
