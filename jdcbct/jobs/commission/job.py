"""`commission`: from a few simple scans to a scanner, in rounds that each simulate the scatter anew."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.validation import require, validated
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel, Scan
from jdcbct.data.scanner import CommissionedScanner, Commissioning
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.evidence import PLACEMENTS, Evidence, residuals
from jdcbct.jobs.commission.lag import fit_lag
from jdcbct.jobs.commission.least_squares import least_squares
from jdcbct.jobs.commission.measurements import cylinder_views, edge_image, measure_cylinder
from jdcbct.jobs.commission.unknowns import data_sheet
from jdcbct.jobs.commission.verdict import compare, doubts_about, estimates_of
from jdcbct.physics.bowtie import hides_a_bowtie, infer_bowtie, shows_a_bowtie
from jdcbct.physics.materials import Material, as_material, material
from jdcbct.physics.panel_effects import flat_before
from jdcbct.physics.tabulate import fill_from_nearest, in_field, outer_effects
from jdcbct.preprocess.inspection import usable_pixels
from jdcbct.preprocess.outer_effects import without_outer_effects
from jdcbct.preprocess.scanner_match import coarse_flat, differences

_ROUNDS = 2


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _described(entry: Any) -> tuple[Scan, Material, float, float | None]:
    if not isinstance(entry, list | tuple) or len(entry) not in (3, 4):
        raise InputError("give a list of cylinders, each as (scan, material, diameter in mm)")
    (scan, content, diameter_mm), height_mm = entry[:3], entry[3] if len(entry) == 4 else None
    require(scan, Scan, "scan")
    require(content, Material | str, "material")
    for size in (diameter_mm, diameter_mm if height_mm is None else height_mm):
        if not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
            raise InputError(f"its diameter and height must be positive numbers of mm, not {size!r}")
    if scan.geometry.views < 3:
        raise InputError("its scan needs three or more views; a single one may be the edge image")
    return scan, as_material(content), float(diameter_mm), None if height_mm is None else float(height_mm)


def _as_stated(scan: Scan) -> CommissionedScanner:
    g = scan.geometry
    sod, sdd, panel, source = (
        np.mean(a, 0) for a in (g.source_to_axis, g.source_to_detector, g.detector_offset, g.source_offset)
    )
    view = Geometry.circular([0.0], sod, sdd, g.shape, g.pixel_size, panel, source)
    return CommissionedScanner(scan.beam, scan.panel, view, scan.beam, coarse_flat(scan))


def _bowtie_material(scan: Scan, named: str | None) -> str | None:
    """Of the bowtie to read from the flat field. A stated one stands if the flat field was evened out."""
    if named is not None:
        material(named)
        return named
    if hides_a_bowtie(scan):
        message = (
            "the flat field shows a bowtie, which was taken to be aluminium; give its material with --bowtie"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
        return "Al"
    return scan.beam.bowtie_material if shows_a_bowtie(scan) else None


def _with_bowtie(scan: Scan, beam: Beam, panel: Panel, name: str | None) -> Beam:
    if name is None:
        return beam
    usable, field = usable_pixels(scan), in_field(scan.geometry, scan.field_mm)
    flat = fill_from_nearest(np.asarray(scan.flat, np.float32), usable) * field
    flat = np.asarray(flat_before(outer_effects(panel, scan.geometry, scan.field_mm), flat, 1))
    thinnest_mm = 0.0 if scan.beam.bowtie_mm is None else float(scan.beam.bowtie_mm.min())
    scan = dataclasses.replace(scan, flat=np.where(usable, flat, np.nan), beam=beam, panel=panel)
    return infer_bowtie(scan, name, thinnest_mm).beam


def _without_lag(scan: Scan, lag: Any) -> Scan:
    """The glare stays in, since it is to be fitted."""
    panel = dataclasses.replace(scan.panel, lag=lag, glare_tail=())
    return without_outer_effects(dataclasses.replace(scan, panel=panel))[0]


@validated
def commission(
    cylinders: Sequence[Sequence[Any]],
    edge: Scan | None = None,
    step: Any = None,
    bowtie: str | None = None,
    *,
    key: PRNGKeyArray | None = None,
    progress: bool = False,
) -> Commissioning:
    """Fit a scanner's spectrum, screen, heel, bowtie, grid, glare, lag and additive level.

    Each is held near the data sheet, which is what the scans state, as far as the data are silent. Doubts
    about the fit are kept in the scanner and also raised as `DataWarning`s.

    Args:
        cylinders: Scans of upright uniform cylinders, each as (scan, material, diameter in mm). The height
            in mm may follow, which helps where the cylinder's ends are not on the panel.
        edge: A view of the open beam, with a sheet of lead on about half of the panel.
        step: The panel's mean signal less its dark level, frame by frame: with the beam on, then off.
        bowtie: The material of a bowtie that the scans do not state. Its shape is read from the flat field.
        key: Seeds the simulated scatter; by default `jax.random.key(0)`.
        progress: Show a progress bar.

    Raises:
        InputError: The scans are not of one scanner, do not show what they should, or fit no scanner at all.
    """
    if not isinstance(cylinders, list | tuple) or not cylinders:
        raise InputError("give a list of one or more cylinders, each as (scan, material, diameter in mm)")
    names, given = [f"cylinder {number + 1}" for number in range(len(cylinders))], []
    for name, entry in zip(names, cylinders, strict=True):
        with _about(name):
            given.append(_described(entry))
    scans, first = [each[0] for each in given], given[0][0]
    scanner = _as_stated(first)
    for name, scan in zip([*names[1:], "the edge image"], [*scans[1:], edge], strict=True):
        if scan is not None and (found := differences(scan, scanner)):
            raise InputError(
                f"{name} has {'; '.join(found)}, unlike cylinder 1; take all with the same settings"
            )
    bowtie = _bowtie_material(first, bowtie)
    sheet = data_sheet(first, bowtie is not None or first.beam.bowtie_mm is not None)
    covered = None if edge is None else edge_image(edge, sheet)
    lag, estimates, step_curves, doubts = fit_lag(step, scans)
    measured = []
    for name, (scan, content, diameter_mm, height_mm) in zip(names, given, strict=True):
        with _about(name):
            measured.append(measure_cylinder(_without_lag(scan, lag), content, diameter_mm, height_mm))

    def fitted(z: dict[str, Any]) -> CommissionedScanner:
        beam, panel = sheet.fitted(z, first.beam, Panel(lag=lag))
        return dataclasses.replace(scanner, beam=_with_bowtie(first, beam, panel, bowtie), panel=panel)

    unknowns: Any = {
        # From no background at all, the fit could put a large one down to glare.
        "scanner": sheet.start() | {"background": np.float32(0 if first.beam.background_fraction else 1.5)},
        "placements": np.zeros((len(given), PLACEMENTS), np.float32),
        "edge": np.zeros(2, np.float32),
    }
    flat, key = measured[0].scan.flat, jax.random.key(0) if key is None else key
    log_flat = np.log(np.where(flat > 0.01 * flat.max(), flat, np.float32(np.nan)))
    views: list[Any] = [None] * len(given)
    for _ in tqdm(range(_ROUNDS), "commissioning", unit="round", disable=not progress):
        z = unknowns["scanner"]
        now = fitted(z)
        views = [
            cylinder_views(
                each, sheet, z, (now.beam_for(each.scan.geometry), now.panel), at[-1], earlier, key
            )
            for each, at, earlier in zip(measured, unknowns["placements"], views, strict=True)
        ]
        evidence = Evidence(sheet, views, covered, log_flat)
        fit = least_squares(residuals, jax.device_get(unknowns), evidence)
        unknowns = jax.device_get(fit.unknowns)

    labels = [
        f"{name}, {each.content.name} of {each.cylinder.diameter_mm:g} mm"
        for name, each in zip(names, measured, strict=True)
    ]
    curves, maps, edge_curves = compare(unknowns, evidence, labels)
    doubts += doubts_about(fit, sheet, curves, edge_curves)
    for doubt in doubts:
        warnings.warn(doubt.message, DataWarning, stacklevel=3)
    scanner = dataclasses.replace(
        fitted(unknowns["scanner"]), estimates=(*estimates_of(fit, sheet), *estimates), warnings=tuple(doubts)
    )
    return Commissioning(scanner, curves, maps, edge_curves, step_curves)
