"""The options that all the scans of a course share, and the files that those options name."""

import dataclasses
import warnings
from pathlib import Path

from jdcbct._util.batches import Batches
from jdcbct._util.errors import DataWarning, InputError
from jdcbct.data.added_doubts import distinct
from jdcbct.data.beam import Beam
from jdcbct.data.doubts import Doubt, collected, warn_of
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.scanner import CommissionedScanner
from jdcbct.io.ct.reading import read_ct
from jdcbct.io.native.beam_file import read_beam
from jdcbct.io.native.scanner_file import read_scanner
from jdcbct.jobs.course.origin import file_hash, value_hash
from jdcbct.jobs.reconstruct import METHODS
from jdcbct.physics.curve import Curve, material_curve
from jdcbct.solver.method import Method
from jdcbct.solver.methods import default_method

_LONGEST_OVERHANG_MM = 1000  # no patient reaches further past the beam


@dataclasses.dataclass(frozen=True, kw_only=True)
class CourseOptions:
    """The options as the user gave them. `reconstruct_course` describes each one."""

    voxel_size: float | None
    shape: list[int] | None
    slice_thickness: float | None
    smoothing_mm: float
    save_scatter: bool
    method: str
    binning: int | list[int] | None
    scanner: Path | None
    planning_ct: Path | None
    ct_table: Path | None
    beam: Path | None
    bowtie: str | None
    materials: list[str] | None
    overhang_mm: float | None
    seed: int
    batches: Batches | None

    @property
    def input_files(self) -> list[Path | None]:
        """The files that the options name, which no output may replace."""
        return [self.beam, self.scanner, self.planning_ct, self.ct_table]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SharedInputs:
    """What the options stand for. It is read once, however many scans there are.

    Attributes:
        options: As the user gave them.
        method: A method's name, or the default method with another overhang.
        curve: The curve through the given materials, if there are any.
        beam, scanner, planning_ct: The content of those files, if they were given.
        options_hash: A hash of all that shapes a result, other than its scan.
        doubts: The doubts that reading raised. They apply to every scan.
    """

    options: CourseOptions
    method: str | Method
    curve: Curve | None
    beam: Beam | None
    scanner: CommissionedScanner | None
    planning_ct: PlanningCt | None
    options_hash: str
    doubts: tuple[Doubt, ...]


def read_shared_inputs(options: CourseOptions) -> SharedInputs:
    """Check the options, and read the files that they name.

    Doubts about those files are not raised now. They are kept, and raised with each scan that is
    reconstructed.
    """
    _check_options(options)
    with collected() as doubts:
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                curve = None if options.materials is None else material_curve(options.materials)
                beam = None if options.beam is None else read_beam(options.beam)
                scanner = None if options.scanner is None else read_scanner(options.scanner)
                ct = None if options.planning_ct is None else read_ct(options.planning_ct, options.ct_table)
        except InputError:
            warn_of(distinct(doubts))  # no scan will follow, and they may explain the refusal
            raise
    return SharedInputs(
        options=options,
        method=options.method if options.overhang_mm is None else default_method(options.overhang_mm),
        curve=curve,
        beam=beam,
        scanner=scanner,
        planning_ct=ct,
        options_hash=_options_hash(options, ct),
        doubts=distinct(doubts),
    )


def _check_options(options: CourseOptions) -> None:
    if options.method not in METHODS:
        raise InputError(f"unknown method {options.method!r}; choose from {', '.join(METHODS)}")
    if options.scanner is not None and (options.beam is not None or options.bowtie is not None):
        raise InputError("a scanner file holds the beam and the bowtie; leave out --beam and --bowtie")
    if options.overhang_mm is not None:
        in_range = 0 <= options.overhang_mm <= _LONGEST_OVERHANG_MM
        if not in_range or options.method != "default" or options.planning_ct is not None:
            raise InputError(
                f"--overhang is from 0 to {_LONGEST_OVERHANG_MM} mm, for the default method with no "
                "planning CT"
            )
    if options.ct_table is not None and options.planning_ct is None:
        raise InputError("--ct-table is the table of a planning CT; give that too, with --planning-ct")


def _options_hash(options: CourseOptions, ct: PlanningCt | None) -> str:
    """Results on disk hold this hash, so the order and the types of these values must not change."""
    values = [
        options.voxel_size,
        options.shape,
        options.save_scatter,
        options.method,
        options.binning,
        options.bowtie,
        options.materials,
        options.overhang_mm,
        options.seed,
    ]
    for path in (options.beam, options.scanner, options.ct_table):
        values.append(None if path is None else file_hash(path))
    values.append(None if ct is None else ct.fingerprint())
    if options.slice_thickness or options.smoothing_mm:
        values += [options.slice_thickness, options.smoothing_mm]
    return value_hash(values)
