"""How well the fit explains the measurements, what it found, and whether to believe it."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import Doubt
from jdcbct.data.scanner import Curves, Estimate
from jdcbct.jobs.commission.evidence import Evidence
from jdcbct.jobs.commission.least_squares import Fit
from jdcbct.jobs.commission.unknowns import LABELS, DataSheet

_POOR_FIT, _NO_FIT = 0.015, 0.1  # in line integrals
_POOR_EDGE = 0.002
_FAR = 3.0  # standard deviations of a prior
_TRUSTED = 0.12  # of the greatest weight; the rim's pixels have less
_SUSPECTS = {"kvp": "kvp", "filter": "filter_mm", "screen": "screen_mm", "strip": "strip_mm"}


@eqx.filter_jit
def _predictions(unknowns: Any, evidence: Evidence) -> tuple[list[tuple[Array, Array]], Array | None]:
    sheet, z = evidence.sheet, unknowns["scanner"]
    both = zip(evidence.cylinders, unknowns["placements"], strict=True)
    cylinders = [(views.chords_mm(at), views.predict(sheet, z, at)[0]) for views, at in both]
    return cylinders, None if evidence.edge is None else evidence.edge.predict(sheet, z, unknowns["edge"])


def compare(
    unknowns: Any, evidence: Evidence, names: Sequence[str]
) -> tuple[tuple[Curves, ...], tuple[np.ndarray, ...], Curves | None]:
    """Each cylinder's rays and map of the misfit, and the edge's pixels."""
    (cylinders, covered), curves, maps = _predictions(unknowns, evidence), [], []
    for name, views, both in zip(names, evidence.cylinders, cylinders, strict=True):
        chords, lines = map(np.asarray, both)
        trusted = views.weight > _TRUSTED * views.weight.max()
        trusted |= (views.weight > 0) & (chords > 0.9 * views.diameter_mm)
        curves.append(Curves(name, chords[trusted], views.lines[trusted], lines[trusted]))
        maps.append(np.where(trusted, lines - views.lines, np.nan)[0])
    if (edge := evidence.edge) is None:
        return tuple(curves), tuple(maps), None
    bright, used, pitch = edge.uncovered > 0.5, edge.weight > 0, edge.glare.pixel_size
    distance = ndimage.distance_transform_edt(bright, pitch) - ndimage.distance_transform_edt(~bright, pitch)
    return (
        tuple(curves),
        tuple(maps),
        Curves("edge", distance[used], edge.passed[used], np.asarray(covered)[used]),
    )


def estimates_of(fit: Fit, sheet: DataSheet) -> list[Estimate]:
    found, expected = sheet.values(fit.unknowns["scanner"]), sheet.values(sheet.start())
    spread = fit.spread_of(lambda unknowns: sheet.values(unknowns["scanner"]))
    return [
        Estimate(label, float(found[name]), float(spread[name]), float(expected[name]), unit)
        for name, (label, unit) in LABELS.items()
        if name in found
    ]


def doubts_about(
    fit: Fit, sheet: DataSheet, cylinders: Sequence[Curves], edge: Curves | None
) -> Iterator[Doubt]:
    """A fit that is no use at all is an error."""
    remedy = "check the material, its density, the diameter and the stated voltage"
    for curves, placement in zip(cylinders, fit.unknowns["placements"], strict=True):
        worst = max(map(abs, curves.misfit_by_band().values()), default=np.inf)
        message = f"the fit missed the line integrals of {curves.name} by up to {worst:.3f}; {remedy}"
        if not worst < _NO_FIT:
            raise InputError(f"no scanner explains these scans: {message}")
        if worst > _POOR_FIT:
            yield Doubt("misfit", message)
        if abs(placement[6]) > _FAR:
            message = (
                f"the shadows of {curves.name} were {abs(placement[6]) / 2:.1f}% too "
                f"{'wide' if placement[6] > 0 else 'narrow'} for it; check the diameter and the distances"
            )
            yield Doubt("size", message)
    z = fit.unknowns["scanner"]
    values, expected = sheet.values(z), sheet.values(sheet.start())
    for unknown, name in _SUSPECTS.items():
        if abs(z[unknown]) > _FAR:
            label, unit = LABELS[name]
            found = (
                f"the {label} came out as {values[name]:.3g} {unit}, far from the stated {expected[name]:.3g}"
            )
            yield Doubt("data sheet", f"{found}; {remedy}")
    if edge is not None:
        shifted = edge._replace(at=edge.at - edge.at.min())
        if (worst := max(map(abs, shifted.misfit_by_band(20).values()))) > _POOR_EDGE:
            message = (
                f"the fit missed the edge image by {worst:.2%} of the open beam; lay the lead "
                "on the panel itself"
            )
            yield Doubt("edge", message)
    if not fit.settled:
        yield Doubt("convergence", f"the fit did not settle; {remedy}")
