"""The scintillator behind a stated response, and the fluorescence that escapes from it."""

import numpy as np
import xraylib
from jaxtyping import Float
from scipy import optimize, special

from jdcbct.data.beam import Beam, Screen
from jdcbct.physics.materials import material

_SCINTILLATORS = ("CsI", "GOS", "CdTe")
_THICKNESS_RANGE_MM = (0.02, 3.0)
_OPAQUE_MM = 1e3  # a screen this thick stops every photon, as an ideal panel does
_WORST_MISFIT = 0.015  # the mean share of the signal by which a screen may miss the stated response
_BETTER_THAN_IDEAL = 3  # the factor by which a screen must also fit better than an ideal panel
_LAYERS = 64
_LIGHTEST_FLUORESCENT = 30  # the K lines of lower atomic numbers are too soft to escape
_HIGHEST_KEV = 290.0  # xraylib's tables by shell end just above


def _response_misfit(
    log_thickness_mm: float, attenuation_per_mm: np.ndarray, log_stopped: np.ndarray, weight: np.ndarray
) -> float:
    """How far a screen misses the stated share of photons stopped, whatever the scale of that."""
    optical_depth = attenuation_per_mm * np.exp(log_thickness_mm)
    difference = log_stopped - np.log(-np.expm1(-optical_depth))
    # A table may be interpolated across an absorption edge, so single bins count for little.
    return float(weight @ np.abs(difference - weight @ difference))


def recognise_screen(beam: Beam) -> Screen | None:
    """The screen whose `detector_response` the beam states; None if it is no common scintillator's."""
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    energy_kev = beam.energy_kev[signal > 0]
    weight = signal[signal > 0] / signal.sum()
    log_stopped = np.log(beam.signal_per_photon(energy_kev) / energy_kev)
    best_screen = None
    best_misfit = _WORST_MISFIT
    for name in _SCINTILLATORS:
        tables = (material(name).attenuation_per_mm(energy_kev), log_stopped, weight)
        fit = optimize.minimize_scalar(
            _response_misfit, bounds=np.log(_THICKNESS_RANGE_MM), args=tables, method="bounded"
        )
        ideal_misfit = _response_misfit(np.log(_OPAQUE_MM), *tables)
        if fit.fun < min(best_misfit, ideal_misfit / _BETTER_THAN_IDEAL):
            best_screen = Screen(name, float(np.exp(fit.x)))
            best_misfit = fit.fun
    return best_screen


def _k_shell_per_gram(z: int, energy_kev: np.ndarray) -> np.ndarray:
    """An element's photoelectric cross-section in the K shell, in cm²/g."""
    edge_kev = xraylib.EdgeEnergy(z, xraylib.K_SHELL)
    return np.array(
        [xraylib.CS_Photo_Partial(z, xraylib.K_SHELL, kev) if kev > edge_kev else 0 for kev in energy_kev]
    )


def escaping_share(screen: Screen, energy_kev: Float[np.ndarray, " e"]) -> Float[np.ndarray, " e"]:
    """The share of a stopped photon's energy that leaves the screen again as K fluorescence.

    A fluorescence photon at an optical depth t from a face leaves through it with probability E₂(t) / 2.
    """
    energy_kev = np.clip(energy_kev, 1, _HIGHEST_KEV)
    scintillator = material(screen.material)
    attenuation_per_mm = scintillator.attenuation_per_mm(energy_kev)
    # The layers are thinnest at the entrance, where most photons stop.
    boundaries_mm = np.linspace(0, 1, _LAYERS + 1) ** 2 * screen.thickness_mm
    depth_mm = (boundaries_mm[1:] + boundaries_mm[:-1]) / 2
    to_faces_mm = np.stack([depth_mm, screen.thickness_mm - depth_mm])
    stopped_by_layer = -np.diff(np.exp(-np.outer(attenuation_per_mm, boundaries_mm)))
    lost = np.zeros(len(energy_kev))
    for z, mass_fraction in scintillator.composition:
        if z < _LIGHTEST_FLUORESCENT:
            continue
        line_kev = xraylib.LineEnergy(z, xraylib.KA_LINE)
        escape_by_layer = special.expn(2, scintillator.attenuation_per_mm(line_kev) * to_faces_mm).mean(0)
        escape = stopped_by_layer @ escape_by_layer / stopped_by_layer.sum(1)
        k_shell_per_mm = mass_fraction * scintillator.density / 10 * _k_shell_per_gram(z, energy_kev)
        fluorescence = k_shell_per_mm / attenuation_per_mm * xraylib.FluorYield(z, xraylib.K_SHELL)
        lost += fluorescence * escape * line_kev / energy_kev
    return lost
