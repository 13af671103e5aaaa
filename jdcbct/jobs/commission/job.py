"""`commission`: from a few simple scans to a scanner."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jdcbct._util.errors import InputError
from jdcbct._util.validation import require, validated
from jdcbct.data.doubts import warn, warn_of
from jdcbct.data.scan import Scan
from jdcbct.data.scanner import Commissioning
from jdcbct.jobs.commission.data_sheets import commissioning_sheet
from jdcbct.jobs.commission.edge import edge_image
from jdcbct.jobs.commission.fit import as_stated, fit_scanner
from jdcbct.jobs.commission.lag import lag_from_open_beam, lag_from_step
from jdcbct.jobs.commission.measurements import MeasuredCylinder, measure_cylinder
from jdcbct.jobs.commission.verdict import (
    cylinder_curves,
    doubts_about,
    edge_curves,
    estimates_of,
    misfit_map,
)
from jdcbct.physics.bowtie import hides_a_bowtie, shows_a_bowtie
from jdcbct.physics.materials import Material, as_material, material
from jdcbct.preprocess.outer_effects import without_outer_effects
from jdcbct.preprocess.scanner_match import differences

_FEWEST_VIEWS = 3


class _StatedCylinder(NamedTuple):
    """One of the cylinders as the user describes it."""

    name: str
    scan: Scan
    material: Material
    diameter_mm: float
    height_mm: float | None

    @property
    def description(self) -> str:
        return f"{self.name}, {self.material.name} of {self.diameter_mm:g} mm"


@contextlib.contextmanager
def _refusals_about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _size_mm(size: Any) -> float:
    if not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
        raise InputError(f"its diameter and height must be positive numbers of mm, not {size!r}")
    return float(size)


def _stated_cylinder(name: str, entry: Any) -> _StatedCylinder:
    with _refusals_about(name):
        if not isinstance(entry, list | tuple) or len(entry) not in (3, 4):
            raise InputError("give a list of cylinders, each as (scan, material, diameter in mm)")
        scan, made_of, diameter = entry[:3]
        height = entry[3] if len(entry) == 4 else None
        require(scan, Scan, "scan")
        require(made_of, Material | str, "material")
        diameter_mm = _size_mm(diameter)
        height_mm = None if height is None else _size_mm(height)
        if scan.geometry.views < _FEWEST_VIEWS:
            raise InputError("its scan needs three or more views; a single one may be the edge image")
        return _StatedCylinder(name, scan, as_material(made_of), diameter_mm, height_mm)


def _require_one_scanner(cylinders: Sequence[_StatedCylinder], edge: Scan | None) -> None:
    scanner = as_stated(cylinders[0].scan)
    other_scans = {cylinder.name: cylinder.scan for cylinder in cylinders[1:]}
    if edge is not None:
        other_scans["the edge image"] = edge
    for name, scan in other_scans.items():
        found = differences(scan, scanner)
        if found:
            raise InputError(
                f"{name} has {'; '.join(found)}, unlike cylinder 1; take all with the same settings"
            )


def _bowtie_material(scan: Scan, named: str | None) -> str | None:
    """The material of the bowtie to read from the flat field. If that was evened out, a stated one stays."""
    if named is not None:
        material(named)  # an unknown name is refused before the slow work
        return named
    if hides_a_bowtie(scan):
        warn(
            "bowtie",
            "the flat field shows a bowtie, which was taken to be aluminium; give its material with --bowtie",
        )
        return "Al"
    return scan.beam.bowtie_material if shows_a_bowtie(scan) else None


def _measure(cylinder: _StatedCylinder, lag_terms: Any) -> MeasuredCylinder:
    """The cylinder's scan without the lag and the gain. The glare stays in, since it is to be fitted."""
    with _refusals_about(cylinder.name):
        panel = dataclasses.replace(cylinder.scan.panel, lag=lag_terms, glare_tail=())
        scan, _ = without_outer_effects(dataclasses.replace(cylinder.scan, panel=panel))
        return measure_cylinder(scan, cylinder.material, cylinder.diameter_mm, cylinder.height_mm)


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
    """Fit a scanner's spectrum, screen, heel effect, bowtie, grid, glare, lag and background.

    What the scans state of the scanner is its data sheet. Each fitted number stays near that where the data
    say nothing about it. Doubts about the fit are kept in the scanner and also raised as `DataWarning`s.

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
    stated = [_stated_cylinder(f"cylinder {number}", entry) for number, entry in enumerate(cylinders, 1)]
    _require_one_scanner(stated, edge)
    first = stated[0].scan
    bowtie_material = _bowtie_material(first, bowtie)
    has_bowtie = bowtie_material is not None or first.beam.bowtie_mm is not None
    sheet = commissioning_sheet(first, has_bowtie)
    lead_edge = None if edge is None else edge_image(edge, sheet)
    scans = [cylinder.scan for cylinder in stated]
    lag = lag_from_open_beam(scans) if step is None else lag_from_step(step)
    measured = [_measure(cylinder, lag.terms) for cylinder in stated]

    scanner, fit, predicted = fit_scanner(
        first, sheet, measured, edge=lead_edge, bowtie_material=bowtie_material, key=key, progress=progress
    )

    descriptions = [cylinder.description for cylinder in stated]
    by_chord = tuple(map(cylinder_curves, descriptions, predicted))
    across_edge = None if lead_edge is None else edge_curves(lead_edge, sheet, fit.unknowns)
    doubts = (*lag.doubts, *doubts_about(fit, sheet, by_chord, across_edge))
    warn_of(doubts)
    scanner = dataclasses.replace(
        scanner,
        panel=dataclasses.replace(scanner.panel, lag=lag.terms),
        estimates=(*estimates_of(fit, sheet), *lag.estimates),
        warnings=doubts,
    )
    return Commissioning(
        scanner=scanner,
        cylinders=by_chord,
        misfit_maps=tuple(map(misfit_map, predicted)),
        edge=across_edge,
        step=lag.step,
    )
