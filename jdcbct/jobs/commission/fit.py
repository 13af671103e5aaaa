"""The one fit behind `commission` and `calibrate`, in rounds that each simulate the scatter anew."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel, Scan
from jdcbct.data.scanner import CommissionedScanner
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.evidence import CylinderViews, EdgeImage, Evidence, ScatterSlopes, residuals
from jdcbct.jobs.commission.least_squares import Fit, least_squares
from jdcbct.jobs.commission.measurements import MeasuredCylinder, cylinder_views
from jdcbct.jobs.commission.unknowns import DataSheet, Deviations, EdgeExposure, Placement, Unknowns
from jdcbct.physics.bowtie import infer_bowtie
from jdcbct.physics.panel_effects import flat_before
from jdcbct.physics.tabulate import fill_from_nearest, in_field, outer_effects
from jdcbct.preprocess.masks import usable_pixels
from jdcbct.preprocess.scanner_match import coarse_flat

_ROUNDS = 2
_DIMMEST_LIT_CELL = 0.01  # as a share of the brightest
# The deviation at which an unstated background starts. From none, a large one could be put down to glare.
_BACKGROUND_START = 1.5


class PredictedCylinder(NamedTuple):
    """A cylinder's views, with the chord and the line integral that the fit gives each ray."""

    views: CylinderViews
    chords_mm: Float[np.ndarray, "views rows columns"]
    line_integrals: Float[np.ndarray, "views rows columns"]


class ScannerFit(NamedTuple):
    """The fitted scanner, the least squares behind it, and what it predicts of each cylinder."""

    scanner: CommissionedScanner
    fit: Fit
    cylinders: list[PredictedCylinder]


def as_stated(scan: Scan) -> CommissionedScanner:
    """The scanner that the scan states, at its mean geometry."""
    geometry = scan.geometry
    view = Geometry.circular(
        [0.0],
        np.mean(geometry.source_to_axis),
        np.mean(geometry.source_to_detector),
        geometry.shape,
        geometry.pixel_size,
        detector_offset=np.mean(geometry.detector_offset, 0),
        source_offset=np.mean(geometry.source_offset, 0),
    )
    return CommissionedScanner(
        beam=scan.beam, panel=scan.panel, geometry=view, stated_beam=scan.beam, flat_profile=coarse_flat(scan)
    )


def _with_bowtie(scan: Scan, beam: Beam, panel: Panel, bowtie_material: str) -> Beam:
    """The beam with the bowtie that the scan's flat field shows, once this panel's glare is removed."""
    usable = usable_pixels(scan)
    recorded = fill_from_nearest(np.asarray(scan.flat, np.float32), usable)
    recorded = recorded * in_field(scan.geometry, scan.field_mm)
    flat = np.asarray(flat_before(outer_effects(panel, scan.geometry, scan.field_mm), recorded, 1))
    thinnest_mm = 0.0 if scan.beam.bowtie_mm is None else float(scan.beam.bowtie_mm.min())
    corrected = dataclasses.replace(scan, flat=np.where(usable, flat, np.nan), beam=beam, panel=panel)
    return infer_bowtie(corrected, bowtie_material, thinnest_mm).beam


def _start(sheet: DataSheet, stated: Beam, cylinders: int) -> Unknowns:
    deviations = sheet.prior()
    if not stated.background_fraction:
        deviations["background"] = np.float32(_BACKGROUND_START)
    return Unknowns(deviations, (Placement(),) * cylinders, EdgeExposure())


@eqx.filter_jit
def _predict(unknowns: Unknowns, evidence: Evidence) -> list[tuple[Array, Array]]:
    """Each cylinder's chords and line integrals."""
    predictions = []
    for views, placement in zip(evidence.cylinders, unknowns.placements, strict=True):
        line_integrals, _ = views.predict(evidence.sheet, unknowns.scanner, placement)
        predictions.append((views.chords_mm(evidence.sheet, placement), line_integrals))
    return predictions


def fit_scanner(
    scan: Scan,
    sheet: DataSheet,
    cylinders: Sequence[MeasuredCylinder],
    *,
    edge: EdgeImage | None = None,
    bowtie_material: str | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = False,
) -> ScannerFit:
    """Fit the free unknowns of a data sheet, and each cylinder's placement.

    Args:
        scan: The first cylinder's scan, which states the scanner.
        sheet: That scanner's tables, and the choice of its unknowns.
        cylinders: The measurements of one or more cylinders.
        edge: An image of a lead edge, if there is one.
        bowtie_material: The material of a bowtie whose shape is to be read from the flat field, if any.
        key: Seeds the simulated scatter; by default `jax.random.key(0)`.
        progress: Show a progress bar.
    """
    if key is None:
        key = jax.random.key(0)
    stated = as_stated(scan)

    def scanner_at(deviations: Deviations) -> CommissionedScanner:
        beam = sheet.beam_at(deviations, scan.beam)
        panel = sheet.panel_at(deviations)
        if bowtie_material is not None:
            beam = _with_bowtie(scan, beam, panel, bowtie_material)
        return dataclasses.replace(stated, beam=beam, panel=panel)

    flat = cylinders[0].flat
    log_flat = np.log(np.where(flat > _DIMMEST_LIT_CELL * flat.max(), flat, np.float32(np.nan)))
    unknowns = _start(sheet, scan.beam, len(cylinders))
    slopes: Sequence[ScatterSlopes | None] = [None] * len(cylinders)
    for _ in tqdm(range(_ROUNDS), "commissioning", unit="round", disable=not progress):
        scanner = scanner_at(unknowns.scanner)
        all_views = []
        for measured, placement, known_slopes in zip(cylinders, unknowns.placements, slopes, strict=True):
            beam = scanner.beam_for(measured.geometry)
            views = cylinder_views(measured, sheet, unknowns.scanner, placement, beam, known_slopes, key)
            all_views.append(views)
        slopes = [views.scatter.slopes for views in all_views]
        evidence = Evidence(sheet, all_views, edge, log_flat)
        fit = least_squares(residuals, unknowns, evidence)
        unknowns = jax.device_get(fit.unknowns)

    predictions = jax.device_get(_predict(unknowns, evidence))
    predicted = [
        PredictedCylinder(views, chords_mm, line_integrals)
        for views, (chords_mm, line_integrals) in zip(all_views, predictions, strict=True)
    ]
    return ScannerFit(scanner_at(unknowns.scanner), fit, predicted)
