"""From one scan file to one result file. A course and the command for a single scan share this step."""

import dataclasses
import math
from pathlib import Path

import jax

from jdcbct.data.added_doubts import with_doubts
from jdcbct.data.doubts import collected, warn_of
from jdcbct.data.result import Result
from jdcbct.data.scan import Scan
from jdcbct.geometry.bins import Bins, bins_for_grid, checked_bins
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.io.atomic import together
from jdcbct.io.kinds import Kind
from jdcbct.io.native.result_file import write_result
from jdcbct.io.native.scan_file import read_scan
from jdcbct.io.outputs import Outputs
from jdcbct.jobs.course.options import CourseOptions, SharedInputs
from jdcbct.jobs.course.origin import Origin
from jdcbct.jobs.course.reports import earlier_reports, report_settings, warn_of_stale
from jdcbct.jobs.reconstruct import reconstruct
from jdcbct.jobs.reconstruct.memory import require_volume_memory
from jdcbct.physics.bowtie import infer_bowtie
from jdcbct.preprocess.scanner_match import with_scanner
from jdcbct.projection.coverage import default_grid
from jdcbct.report import write_report


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScanFiles:
    """The scan file to read, and the files to write for it."""

    scan: Path
    result: Path
    report: Path | None = None
    checkpoint: Path | None = None

    @property
    def outputs(self) -> Outputs:
        """The files that will be written."""
        return [(self.result, Kind.RESULT), (self.report, Kind.REPORT), (self.checkpoint, Kind.CHECKPOINT)]


class Observer:
    """It is told how the work on a scan goes. This one says nothing, and the command's prints."""

    def __init__(self, progress_bar: bool):
        self.progress_bar = progress_bar

    def started(self, scan_path: Path) -> None:
        """The scan has been read, and its reconstruction begins."""

    def written(self, result_path: Path, result: Result) -> None:
        """The result has been written, with its report if there is one."""


def reconstruct_file(
    files: ScanFiles, geometry: Geometry, origin: Origin, shared: SharedInputs, observer: Observer
) -> Result:
    """Read a scan file, reconstruct it, and write the result and any report.

    The result keeps every doubt about its data, whether reading or reconstructing raised it. Of several
    processes, only the first writes.

    Args:
        files: What to read and write. The caller has checked that the outputs can be written.
        geometry: The scan file's geometry, as it is stored.
        origin: The hashes to store with the result.
        shared: The options, and the files that they name.
        observer: It is told of the start and the end.
    """
    options = shared.options
    with collected() as doubts:
        warn_of(shared.doubts)
        grid = default_grid(geometry, options.voxel_size, options.shape, options.slice_thickness)
        binning = bins_for_grid(geometry, grid) if options.binning is None else options.binning
        bins = checked_bins(binning, geometry.shape)
        _require_memory(geometry, grid, bins)
        scan = _with_given_beam(read_scan(files.scan, bins), shared)
        observer.started(files.scan)
        result = reconstruct(
            scan,
            grid,
            method=shared.method,
            curve=shared.curve,
            key=jax.random.key(options.seed),
            checkpoint=files.checkpoint,
            progress=observer.progress_bar,
            batches=options.batches,
            planning_ct=shared.planning_ct,
            smoothing_mm=options.smoothing_mm,
        )
    result = with_doubts(result, doubts)
    if jax.process_index() == 0:
        _write(files, result, scan, origin, options)
        observer.written(files.result, result)
    return result


def _require_memory(geometry: Geometry, grid: Grid, bins: Bins) -> None:
    """Refuse a job that cannot fit, before the long read of its projections."""
    pixels = geometry.views * math.prod(bins.shape_of(geometry.shape))
    require_volume_memory(grid, jax.local_devices(), pixels, sharing=jax.device_count())


def _with_given_beam(scan: Scan, shared: SharedInputs) -> Scan:
    """The scan with the beam, the bowtie or the scanner that the options give in place of its own."""
    if shared.beam is not None:
        # The bowtie stays the scan's, since a scanner swaps it between protocols.
        beam = dataclasses.replace(
            shared.beam, bowtie_mm=scan.beam.bowtie_mm, bowtie_material=scan.beam.bowtie_material
        )
        scan = dataclasses.replace(scan, beam=beam)
    if shared.options.bowtie is not None:
        scan = infer_bowtie(scan, shared.options.bowtie)
    if shared.scanner is not None:
        scan = with_scanner(scan, shared.scanner)
    return scan


def _write(files: ScanFiles, result: Result, scan: Scan, origin: Origin, options: CourseOptions) -> None:
    rewritten = [] if files.report is None else [files.report.resolve()]
    left_alone = [page for page in earlier_reports(files.result) if page.resolve() not in rewritten]
    reports = [*left_alone, *rewritten]
    settings = result.settings | {"origin": origin._asdict()} | report_settings(files.result, reports)
    if options.scanner is not None:
        settings["scanner_file"] = options.scanner.name
    result = dataclasses.replace(result, settings=settings)
    with together():
        write_result(files.result, result, options.save_scatter)
        if files.report is not None:
            write_report(files.report, result, scan, title=files.scan.name)
    warn_of_stale(left_alone, files.result, result)
