"""The scintillator behind a stated response, and the fluorescence that escapes from it."""

import numpy as np
import xraylib
from jaxtyping import Float
from scipy import optimize, special

from jdcbct.data.beam import Beam, Screen
from jdcbct.physics.materials import material

_SCINTILLATORS = ("CsI", "GOS", "CdTe")
_RECOGNISED = 0.015  # RMS share of the signal by which a screen may miss the table
_DEPTHS = 64
_HIGHEST_KEV = 290.0  # xraylib's tables by shell end just above


def recognise_screen(beam: Beam) -> Screen | None:
    """The screen whose `detector_response` the beam states, if it is one of those."""
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    energy, weight = beam.energy_kev[signal > 0], signal[signal > 0] / signal.sum()
    stated, found = np.log(beam.signal_per_photon(energy) / energy), []
    for name in _SCINTILLATORS:
        per_mm = material(name).attenuation_per_mm(energy)

        def miss(log_mm: float, per_mm: np.ndarray = per_mm) -> float:
            apart = stated - np.log(-np.expm1(-per_mm * np.exp(log_mm)))
            # A table may be interpolated across an absorption edge, so single bins count for little.
            return float(weight @ np.abs(apart - weight @ apart))

        best = optimize.minimize_scalar(miss, bounds=np.log([0.02, 3.0]), method="bounded")
        if best.fun < min(_RECOGNISED, miss(np.log(1e3)) / 3):
            found.append((best.fun, Screen(name, float(np.exp(best.x)))))
    return min(found, key=lambda each: each[0])[1] if found else None


def escaping_share(screen: Screen, energy_kev: Float[np.ndarray, " e"]) -> Float[np.ndarray, " e"]:
    """Of a stopped photon's energy, what leaves the screen again as K fluorescence."""
    energy_kev = np.clip(energy_kev, 1, _HIGHEST_KEV)
    layer, lost = material(screen.material), np.zeros(len(energy_kev))
    depth_mm = np.linspace(0, 1, _DEPTHS + 1) ** 2 * screen.thickness_mm
    middle_mm, per_mm = (depth_mm[1:] + depth_mm[:-1]) / 2, layer.attenuation_per_mm(energy_kev)
    stopped = -np.diff(np.exp(-np.outer(per_mm, depth_mm)))
    for z, fraction in layer.composition:
        if z < 30:
            continue
        line_kev, edge_kev = xraylib.LineEnergy(z, xraylib.KA_LINE), xraylib.EdgeEnergy(z, xraylib.K_SHELL)
        paths = layer.attenuation_per_mm(line_kev) * np.stack([middle_mm, screen.thickness_mm - middle_mm])
        leaves = stopped @ special.expn(2, paths).mean(0) / stopped.sum(1)
        in_shell = [
            xraylib.CS_Photo_Partial(z, xraylib.K_SHELL, e) if e > edge_kev else 0 for e in energy_kev
        ]
        glows = (
            fraction
            * layer.density
            / 10
            * np.array(in_shell)
            / per_mm
            * xraylib.FluorYield(z, xraylib.K_SHELL)
        )
        lost += glows * leaves * line_kev / energy_kev
    return lost
