"""Which of a curve's materials one beam can tell apart: attenuation must rise with RED to be read back."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import Material, material

_WORST_READING = 0.05  # the relative error in RED at which a material that is left out may read
_MOST_LEFT_OUT = 4  # bounds the search over combinations of materials
_STEEPEST = 5.0  # the relative rise of RED over that of attenuation; about 1 on the tissue curve


def _material_at(curve: Curve, knot: int) -> Material:
    return curve.materials[np.argmax(curve.blend[knot])]


def _label(curve: Curve, knot: int) -> str:
    matter = _material_at(curve, knot)
    return f"{matter.name} ({matter.density:.3g} g/cm³, RED {curve.red[knot]:.3f})"


def _describe_clash(curve: Curve, *knots: int) -> str:
    lighter, denser = sorted(knots)
    return (
        f"in this beam {_label(curve, denser)} attenuates no more than {_label(curve, lighter)}, so one "
        "scan cannot tell them apart"
    )


def _without(curve: Curve, knots: tuple[int, ...]) -> Curve:
    blend = np.delete(curve.blend, knots, 0)
    used = np.flatnonzero(blend.any(0))
    return dataclasses.replace(
        curve,
        red=tuple(np.delete(curve.red, knots).tolist()),
        materials=tuple(curve.materials[index] for index in used),
        blend=tuple(map(tuple, blend[:, used].tolist())),
    )


def _readings(curve: Curve, attenuation: np.ndarray, left_out: tuple[int, ...]) -> np.ndarray:
    """The RED that each knot's matter reads on the curve without some knots."""
    kept_attenuation = np.delete(attenuation, left_out)
    kept_red = np.delete(curve.red, left_out)
    last_slope = (kept_red[-1] - kept_red[-2]) / (kept_attenuation[-1] - kept_attenuation[-2])
    past_last_knot = np.maximum(attenuation - kept_attenuation[-1], 0)
    return np.interp(attenuation, kept_attenuation, kept_red) + last_slope * past_last_knot


def _best_to_leave_out(curve: Curve, attenuation: np.ndarray, clashing: list[int]) -> tuple[int, ...] | None:
    """The fewest knots whose matter reads well enough without them; None if there are no such knots.

    Water stays if it can, since most of the object is likely to be water.
    """
    water = material("water").composition
    for count in range(1, min(_MOST_LEFT_OUT + 1, len(clashing))):
        choices = []
        for knots in itertools.combinations(clashing, count):
            rises = np.all(np.diff(np.delete(attenuation, knots)) > 0)
            if not rises:
                continue
            readings = _readings(curve, attenuation, knots)
            worst_error = np.abs(readings[1:] / curve.red[1:] - 1).max()
            drops_water = any(_material_at(curve, knot).composition == water for knot in knots)
            if worst_error <= _WORST_READING:
                choices.append((drops_water, worst_error, knots))
        if choices:
            return min(choices)[-1]
    return None


def _steep_segments(curve: Curve, attenuation: np.ndarray) -> list[str]:
    """A warning for each pair of neighbouring materials that attenuate nearly alike."""
    steepness = np.diff(np.log(curve.red[1:])) / np.diff(np.log(attenuation[1:]))
    lower_knots = np.flatnonzero(steepness > _STEEPEST) + 1
    return [
        f"in this beam {_label(curve, knot)} and {_label(curve, knot + 1)} attenuate within "
        f"{attenuation[knot + 1] / attenuation[knot] - 1:.1%} of each other, so either may read as the "
        "other; give only the materials that the object holds"
        for knot in lower_knots.tolist()
    ]


def distinct_materials(curve: Curve, attenuation: Float[np.ndarray, " knots"]) -> tuple[Curve, list[str]]:
    """The curve less any material that attenuates no more than a lighter one, and what to warn of.

    `attenuation` is each knot's in the scan's beam. The curve is refused if a material would read far off.
    """
    clashes = np.triu(attenuation[:, None] >= attenuation, 1)
    if not clashes.any():
        return curve, _steep_segments(curve, attenuation)
    clashes = clashes | clashes.T
    red_gap = np.where(clashes, np.abs(np.subtract.outer(curve.red, curve.red)), 0)
    left_out = _best_to_leave_out(curve, attenuation, np.flatnonzero(clashes.any(0)).tolist())
    if left_out is None:
        widest_clash = divmod(int(red_gap.argmax()), len(red_gap))
        raise InputError(
            f"{_describe_clash(curve, *widest_clash)}; leave out the one whose density matters "
            "less, which will then read wrongly, or reconstruct once with each"
        )
    readings = _readings(curve, attenuation, left_out)
    messages = []
    for knot in left_out:
        other = int(red_gap[knot].argmax())
        name = _material_at(curve, knot).name
        error = readings[knot] / curve.red[knot] - 1
        messages.append(
            f"{_describe_clash(curve, knot, other)}. So {name} is left off the curve and reads about "
            f"{readings[knot]:.3f} ({error:+.1%}), and {_material_at(curve, other).name} reads "
            f"{readings[other]:.3f}. If yours has another density, give it as {name}@DENSITY"
        )
    kept = _without(curve, left_out)
    return kept, messages + _steep_segments(kept, np.delete(attenuation, left_out))
