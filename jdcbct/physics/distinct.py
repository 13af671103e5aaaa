"""Which of a curve's materials one beam can tell apart: attenuation must rise with RED to be read back."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import Material, material

_WORST_READING = 0.05  # how far off a material that is left out may read
_MOST_LEFT_OUT = 4
_STEEPEST = 5.0  # the relative rise of RED over that of attenuation; about 1 on the tissue curve


def _material_at(curve: Curve, knot: int) -> Material:
    return curve.materials[np.argmax(curve.blend[knot])]


def _label(curve: Curve, knot: int) -> str:
    matter = _material_at(curve, knot)
    return f"{matter.name} ({matter.density:.3g} g/cm³, RED {curve.red[knot]:.3f})"


def _without(curve: Curve, knots: tuple[int, ...]) -> Curve:
    blend = np.delete(curve.blend, knots, 0)
    used = np.flatnonzero(blend.any(0))
    return dataclasses.replace(
        curve,
        red=tuple(np.delete(curve.red, knots).tolist()),
        materials=tuple(curve.materials[k] for k in used),
        blend=tuple(map(tuple, blend[:, used].tolist())),
    )


def _readings(curve: Curve, attenuation: np.ndarray, left_out: tuple[int, ...]) -> np.ndarray:
    """The RED that each knot's matter reads on the curve without some knots."""
    kept, red = np.delete(attenuation, left_out), np.delete(curve.red, left_out)
    beyond = np.maximum(attenuation - kept[-1], 0) * (red[-1] - red[-2]) / (kept[-1] - kept[-2])
    return np.interp(attenuation, kept, red) + beyond


def _best_to_leave_out(curve: Curve, attenuation: np.ndarray, clashing: list[int]) -> tuple[int, ...] | None:
    """The fewest knots that read well enough without their own. Water stays if it can, as the likely bulk."""
    water = material("water").composition
    for count in range(1, min(_MOST_LEFT_OUT + 1, len(clashing))):
        choices = []
        for knots in itertools.combinations(clashing, count):
            if np.all(np.diff(np.delete(attenuation, knots)) > 0):
                error = np.abs(_readings(curve, attenuation, knots)[1:] / curve.red[1:] - 1).max()
                if error <= _WORST_READING:
                    choices.append(
                        (any(_material_at(curve, k).composition == water for k in knots), error, knots)
                    )
        if choices:
            return min(choices)[-1]
    return None


def _steep_segments(curve: Curve, attenuation: np.ndarray) -> list[str]:
    gain = np.diff(np.log(curve.red[1:])) / np.diff(np.log(attenuation[1:]))
    return [
        f"in this beam {_label(curve, low)} and {_label(curve, low + 1)} attenuate within "
        f"{attenuation[low + 1] / attenuation[low] - 1:.1%} of each other, so either may read as the other; "
        "give only the materials that the object holds"
        for low in (np.flatnonzero(gain > _STEEPEST) + 1).tolist()
    ]


def distinct_materials(curve: Curve, attenuation: Float[np.ndarray, " knots"]) -> tuple[Curve, list[str]]:
    """The curve less any material that attenuates no more than a lighter one, and what to warn of.

    `attenuation` is each knot's in the scan's beam. The curve is refused if a material would read far off.
    """
    clash = np.triu(attenuation[:, None] >= attenuation, 1)  # [lighter, denser]
    if not clash.any():
        return curve, _steep_segments(curve, attenuation)
    gap = np.where(clash, np.subtract.outer(curve.red, curve.red), 0)

    def told(lighter: int, denser: int) -> str:
        return (
            f"in this beam {_label(curve, denser)} attenuates no more than {_label(curve, lighter)}, so one "
            "scan cannot tell them apart"
        )

    left_out = _best_to_leave_out(curve, attenuation, np.flatnonzero((clash | clash.T).any(0)).tolist())
    if left_out is None:
        raise InputError(
            f"{told(*divmod(int(gap.argmin()), len(gap)))}; leave out the one whose density matters "
            "less, which will then read wrongly, or reconstruct once with each"
        )
    readings, warnings = _readings(curve, attenuation, left_out), []
    for knot in left_out:
        other = int((gap + gap.T)[knot].argmin())
        name, off = _material_at(curve, knot).name, readings[knot] / curve.red[knot] - 1
        warnings.append(
            f"{told(*sorted((knot, other)))}. So {name} is left off the curve and reads about "
            f"{readings[knot]:.3f} ({off:+.1%}), and {_material_at(curve, other).name} reads "
            f"{readings[other]:.3f}. If yours has another density, give it as {name}@DENSITY"
        )
    kept = _without(curve, left_out)
    return kept, warnings + _steep_segments(kept, np.delete(attenuation, left_out))
