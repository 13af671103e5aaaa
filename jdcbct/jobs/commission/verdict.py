"""How well the fit explains the measurements, what it found, and whether to believe it."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import Doubt
from jdcbct.data.scanner import Curves, Estimate
from jdcbct.data.tolerances import CommissioningTolerances
from jdcbct.jobs.commission.evidence import EdgeImage
from jdcbct.jobs.commission.fit import PredictedCylinder
from jdcbct.jobs.commission.least_squares import Fit
from jdcbct.jobs.commission.unknowns import LABELS, DataSheet, Deviations, Placement, Unknowns

_EDGE_BANDS = 20
_RIM_WEIGHT = 0.12  # of the greatest weight; rays with less lie on the rim, and are not judged
_CENTRAL_CHORD = 0.9  # of the diameter; longer chords are judged however little they weigh
_ON_DATA_SHEET = ("kvp", "filter", "screen", "strip")
_REMEDY = "check the material, its density, the diameter and the stated voltage"


def _judged_rays(cylinder: PredictedCylinder) -> np.ndarray:
    weight = cylinder.views.weight
    off_rim = weight > _RIM_WEIGHT * weight.max()
    central = (weight > 0) & (cylinder.chords_mm > _CENTRAL_CHORD * cylinder.views.diameter_mm)
    return off_rim | central


def cylinder_curves(name: str, cylinder: PredictedCylinder) -> Curves:
    """The measured and the predicted line integrals, by chord."""
    judged = _judged_rays(cylinder)
    return Curves(
        name,
        at=cylinder.chords_mm[judged],
        measured=cylinder.views.line_integrals[judged],
        predicted=cylinder.line_integrals[judged],
    )


def misfit_map(cylinder: PredictedCylinder) -> Float[np.ndarray, "rows columns"]:
    """Predicted minus measured line integrals in the first view; NaN where they are not judged."""
    misfit = cylinder.line_integrals - cylinder.views.line_integrals
    return np.where(_judged_rays(cylinder), misfit, np.nan)[0]


def edge_curves(edge: EdgeImage, sheet: DataSheet, unknowns: Unknowns) -> Curves:
    """The measured and the predicted edge image, by the distance from the edge into the open beam."""
    predicted = np.asarray(eqx.filter_jit(EdgeImage.predict)(edge, sheet, unknowns.scanner, unknowns.edge))
    is_open = edge.uncovered > 0.5
    to_lead_mm = ndimage.distance_transform_edt(is_open, edge.glare.pixel_size)
    to_open_beam_mm = ndimage.distance_transform_edt(~is_open, edge.glare.pixel_size)
    distance_mm = to_lead_mm - to_open_beam_mm
    fitted = edge.weight > 0
    return Curves(
        "edge", at=distance_mm[fitted], measured=edge.transmission[fitted], predicted=predicted[fitted]
    )


def estimates_of(fit: Fit, sheet: DataSheet) -> list[Estimate]:
    """Each fitted number of the scanner, with its uncertainty and its prior."""
    values = sheet.values(fit.unknowns.scanner)
    expected = sheet.values(sheet.prior())
    uncertainty = fit.uncertainty_of(lambda unknowns: sheet.values(unknowns.scanner))
    return [
        Estimate(
            name=label,
            value=float(values[name]),
            uncertainty=float(uncertainty[name]),
            expected=float(expected[name]),
            unit=unit,
        )
        for name, (label, unit) in LABELS.items()
        if name in values
    ]


def _cylinder_doubts(curves: Curves, placement: Placement, sheet: DataSheet) -> Iterator[Doubt]:
    worst = max(map(abs, curves.misfit_by_band().values()), default=np.inf)
    message = f"the fit missed the line integrals of {curves.name} by up to {worst:.3f}; {_REMEDY}"
    if not worst < CommissioningTolerances.useless_cylinder_misfit:
        raise InputError(f"no scanner explains these scans: {message}")
    if worst > CommissioningTolerances.max_cylinder_misfit:
        yield Doubt("misfit", message)
    if abs(placement.shadow_width) > CommissioningTolerances.max_deviation:
        excess = float(sheet.shadow_spread * placement.shadow_width)
        fault = "wide" if excess > 0 else "narrow"
        yield Doubt(
            "size",
            f"the shadows of {curves.name} were {abs(excess):.1%} too {fault} for it; check the diameter and "
            "the distances",
        )


def _data_sheet_doubts(deviations: Deviations, sheet: DataSheet) -> Iterator[Doubt]:
    values = sheet.values(deviations)
    expected = sheet.values(sheet.prior())
    for name in _ON_DATA_SHEET:
        if name in sheet.free and abs(deviations[name]) > CommissioningTolerances.max_deviation:
            label, unit = LABELS[name]
            yield Doubt(
                "data sheet",
                f"the {label} came out as {values[name]:.3g} {unit}, far from the stated "
                f"{expected[name]:.3g}; {_REMEDY}",
            )


def _edge_doubts(curves: Curves) -> Iterator[Doubt]:
    from_zero = curves._replace(at=curves.at - curves.at.min())
    worst = max(map(abs, from_zero.misfit_by_band(_EDGE_BANDS).values()))
    if worst > CommissioningTolerances.max_edge_misfit:
        yield Doubt(
            "edge",
            f"the fit missed the edge image by {worst:.2%} of the open beam; lay the lead on the panel "
            "itself",
        )


def doubts_about(
    fit: Fit, sheet: DataSheet, cylinders: Sequence[Curves], edge: Curves | None
) -> Iterator[Doubt]:
    """The reasons to doubt a commissioning. A fit that is no use at all raises an `InputError`."""
    for curves, placement in zip(cylinders, fit.unknowns.placements, strict=True):
        yield from _cylinder_doubts(curves, placement, sheet)
    yield from _data_sheet_doubts(fit.unknowns.scanner, sheet)
    if edge is not None:
        yield from _edge_doubts(edge)
    if not fit.settled:
        yield Doubt("convergence", f"the fit did not settle; {_REMEDY}")
