"""`reconstruct_course`: it reconstructs each scan that is not done yet, and goes on past any refusal."""

import dataclasses
import operator
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from jdcbct._util.batches import Batches
from jdcbct._util.errors import refusal_in
from jdcbct._util.optional import optional_libraries
from jdcbct._util.validation import validated
from jdcbct.data.added_doubts import distinct
from jdcbct.data.doubts import Doubt, collected, ranked
from jdcbct.data.result import Result
from jdcbct.io.atomic import PathLike
from jdcbct.io.native.scan_file import read_geometry_and_date
from jdcbct.io.outputs import check_outputs
from jdcbct.jobs.course.one_scan import Observer, ScanFiles, reconstruct_file
from jdcbct.jobs.course.options import CourseOptions, SharedInputs, read_shared_inputs
from jdcbct.jobs.course.origin import changes_since, origin_of, read_earlier_result
from jdcbct.jobs.course.paths import make_folder, result_names, scans_in
from jdcbct.jobs.course.reports import refuse_page_of_other_scan, shows
from jdcbct.report.drawing import require_matplotlib
from jdcbct.report.stamp import stamp_of

Outcome = Literal["reconstructed", "skipped", "refused"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScanOutcome:
    """What became of one scan of a course. It holds no volume; `read_result(result_path)` gives that.

    Attributes:
        scan_path: The scan file.
        outcome: "reconstructed", "skipped" if its result was up to date, or "refused".
        result_path: The result file. It is None if the scan was refused.
        date: The scan's date. It is empty if that is unknown, or if the scan was refused.
        changed: If an earlier result was replaced, which of "scan" and "options" had changed.
        ct_agreement: The agreement of the registration to the planning CT, up to 1, if there was a CT.
        warnings: The result's warnings and any others that this call raised, the likeliest cause first.
        refusal: Why the scan was refused. It is empty otherwise.
    """

    scan_path: Path
    outcome: Outcome
    result_path: Path | None = None
    date: str = ""
    changed: tuple[str, ...] = ()
    ct_agreement: float | None = None
    warnings: tuple[Doubt, ...] = ()
    refusal: str = ""


@dataclasses.dataclass(frozen=True)
class Course:
    """The files of each scan, and the inputs that all the scans share."""

    files: list[ScanFiles]
    shared: SharedInputs


@validated
def reconstruct_course(
    scans: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    voxel_size: float | None = None,
    shape: Sequence[int] | None = None,
    slice_thickness: float | None = None,
    smoothing_mm: float = 0.0,
    binning: int | Sequence[int] | None = None,
    method: str = "default",
    scanner: PathLike | None = None,
    planning_ct: PathLike | None = None,
    ct_table: PathLike | None = None,
    beam: PathLike | None = None,
    bowtie: str | None = None,
    materials: Sequence[str] | None = None,
    overhang_mm: float | None = None,
    seed: int = 0,
    batches: Batches | None = None,
    save_scatter: bool = False,
    report: PathLike | None = None,
    progress: bool = False,
) -> list[ScanOutcome]:
    """Reconstruct scan files into a folder of result files, as `jdcbct reconstruct` does.

    Each result has its scan's name. A scan is skipped if its result was made from the same scan and
    options, by this function or by the command. A scan that is refused raises no error: its record says
    why, and the others go on.

    Args:
        scans: A scan file, a folder of scan files, or several of either.
        folder: The folder for the results. It is made if need be, but its parent must exist.
        voxel_size: In mm. By default it is a pixel's size at the rotation axis.
        shape: The number of voxels along z, y and x. By default they cover the field of view.
        slice_thickness: In mm. By default it is the voxel size.
        smoothing_mm: As in `reconstruct`.
        binning: The pixels along a side of the blocks that are averaged on reading; or two numbers, the
            rows and the columns of a block. By default it suits the voxel size.
        method: One of `METHODS`.
        scanner: A scanner file from `jdcbct commission`, in place of the scans' data sheet.
        planning_ct: A DICOM folder, or an MHA, NRRD or NIfTI file, for the body that the scans cannot see.
        ct_table: A text file of that CT's HU and RED. By default a generic table is used.
        beam: A beam file from `jdcbct calibrate`, in place of the scans' beam.
        bowtie: The material of a bowtie that is to be inferred from the flat field.
        materials: The names of the object's materials, in place of tissues.
        overhang_mm: How far a long body goes on past the beam, in mm. The default is 50.
        seed: The seed of the scatter models' random numbers.
        batches: The sizes of the operators' steps. By default they suit the devices.
        save_scatter: Store the scatter estimate at every pixel.
        report: A folder for a page of pictures about each result. It may be `folder`.
        progress: Show a progress bar for each scan.

    Returns:
        One record for each scan, in order. It has the attributes `scan_path`, `outcome` ("reconstructed",
        "skipped" or "refused"), `result_path`, `date`, `changed`, `ct_agreement`, `warnings` and `refusal`.

    Raises:
        InputError: An option, a folder, or a file that all the scans share is at fault.
    """
    scan_paths = [scans] if isinstance(scans, str | os.PathLike) else scans
    material_names = [materials] if isinstance(materials, str) else materials
    # The values get the types that the command gives them, so that both compute the same hash.
    options = CourseOptions(
        voxel_size=None if voxel_size is None else float(voxel_size),
        shape=None if shape is None else [operator.index(count) for count in shape],
        slice_thickness=None if slice_thickness is None else float(slice_thickness),
        smoothing_mm=float(smoothing_mm),
        save_scatter=bool(save_scatter),
        method=method,
        binning=None if binning is None else _whole_numbers(binning),
        scanner=_optional_path(scanner),
        planning_ct=_optional_path(planning_ct),
        ct_table=_optional_path(ct_table),
        beam=_optional_path(beam),
        bowtie=bowtie,
        materials=None if material_names is None else list(material_names),
        overhang_mm=None if overhang_mm is None else float(overhang_mm),
        seed=operator.index(seed),
        batches=batches,
    )
    with optional_libraries():
        if report is not None:
            require_matplotlib()
        paths = [Path(path) for path in scan_paths]
        course = plan_course(paths, Path(folder), _optional_path(report), options)
        observer = Observer(progress_bar=progress)
        return [process_scan(course, files, observer) for files in course.files]


def _whole_numbers(values: int | Sequence[int]) -> int | list[int]:
    if isinstance(values, Sequence):
        return [operator.index(value) for value in values]
    return operator.index(values)


def _optional_path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def plan_course(
    paths: list[Path], folder: Path, report_folder: Path | None, options: CourseOptions
) -> Course:
    """Find the scans, name their results, read what they share, and make the output folders."""
    scans = scans_in(paths)
    names = result_names(scans)
    shared = read_shared_inputs(options)
    make_folder(folder, "the output (-o)")
    if report_folder is not None:
        make_folder(report_folder, "the report (--report)")
    files = []
    for scan, name in zip(scans, names, strict=True):
        report = None if report_folder is None else report_folder / f"{name}.html"
        files.append(ScanFiles(scan=scan, result=folder / f"{name}.h5", report=report))
    return Course(files, shared)


def process_scan(course: Course, files: ScanFiles, observer: Observer) -> ScanOutcome:
    """Reconstruct one scan of a course, unless it is done. A refusal is recorded, and a bug is raised."""
    with collected() as raised:
        try:
            record = _bring_up_to_date(course, files, observer)
        except Exception as error:
            cause = refusal_in(error)
            if cause is None:
                raise
            refusal = cause.removeprefix(f"{files.scan}: ")
            record = ScanOutcome(scan_path=files.scan, outcome="refused", refusal=refusal)
    # A result that an older release wrote does not hold the doubts about the shared files.
    warnings, _ = ranked(distinct([*record.warnings, *course.shared.doubts, *raised]))
    return dataclasses.replace(record, warnings=warnings)


def _bring_up_to_date(course: Course, files: ScanFiles, observer: Observer) -> ScanOutcome:
    all_scans = [other.scan for other in course.files]
    check_outputs(files.outputs, [*all_scans, *course.shared.options.input_files])
    geometry, scan_date = read_geometry_and_date(files.scan)
    origin = origin_of(files.scan, course.shared.options_hash)
    changed: tuple[str, ...] = ()
    if files.result.exists() and files.result.stat().st_size > 0:
        earlier = read_earlier_result(files.result, origin, scan_date)
        changed = changes_since(earlier, origin)
        needs_report = files.report is not None and not shows(files.report, files.result, stamp_of(earlier))
        if not changed and not needs_report:
            return _record_of(files, earlier, "skipped", changed)
        del earlier  # its volume would take memory from the new one
    if files.report is not None:
        refuse_page_of_other_scan(files.report, origin)
    result = reconstruct_file(files, geometry, origin, course.shared, observer)
    return _record_of(files, result, "reconstructed", changed)


def _record_of(files: ScanFiles, result: Result, outcome: Outcome, changed: tuple[str, ...]) -> ScanOutcome:
    return ScanOutcome(
        scan_path=files.scan,
        outcome=outcome,
        result_path=files.result,
        date=result.scan_date,
        changed=changed,
        ct_agreement=None if result.registration is None else float(result.registration.agreement),
        warnings=result.status.warnings,
    )
