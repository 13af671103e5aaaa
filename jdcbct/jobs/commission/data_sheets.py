"""The two choices of unknowns: all that a scan lets `commission` fit, and the two that `calibrate` fits."""

import dataclasses

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logit

from jdcbct._util.precision import as_float32
from jdcbct.data.beam import Beam
from jdcbct.data.scan import AntiScatterGrid, Scan
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.unknowns import MOST_BACKGROUND, DataSheet, with_screen
from jdcbct.physics.lookup import CUTOFF_KEV, ENERGIES_KEV
from jdcbct.physics.materials import Material, material
from jdcbct.physics.screen import recognise_screen
from jdcbct.physics.tabulate import behind_grid, relative_solid_angle
from jdcbct.preprocess.scanner_match import coarse_flat

# The standard deviations of the priors on the added filtration, and on the relative width of a shadow.
_ALUMINIUM_SPREAD_MM = 3.0
_SHADOW_SPREAD = 0.005
# A calibration has so few unknowns that the data settle them all, so its priors are left loose.
_CALIBRATION_FILTER_SPREAD = 1.0  # in mean free paths of the stated beam
_CALIBRATION_SHADOW_SPREAD = 0.05

_GLARE_TERMS = 8  # an octave apart
_WIDEST_GLARE = 0.8  # the σ of the widest term, over the panel's longer side
_LINES = 24
_FAINTEST_BIN = 1e-9  # as a share of the fullest
_SIGNAL_BELOW_LINES = 1e-5  # the share of the signal that may lie below the softest line
_FEWEST_BINS = 20  # fewer are lines, not a tube's spectrum
_HIGHEST_VOLTAGE = 1.15  # over the stated one, which is five standard deviations of its prior
_KRAMERS_UP_TO = 0.95  # of the voltage; nearer the end of the spectrum the bins are too coarse for the law
_FEWEST_HEEL_CELLS = 4


def commissioning_sheet(scan: Scan, has_bowtie: bool) -> DataSheet:
    """The scan's data sheet, with every unknown free that its scanner has."""
    free = ["filter", "background", "all glare", "glare"]
    beam = scan.beam
    energy_kev, _ = _stated_bins(beam)
    if len(energy_kev) >= _FEWEST_BINS:
        free.append("kvp")
    screen = recognise_screen(beam) if beam.screen is None else beam.screen
    if screen is not None:
        free.append("screen")
        beam = with_screen(beam, screen, screen.thickness_mm)
    grid = scan.panel.grid
    if grid is not None:
        free.append("strip")
        if grid.filling is None:
            grid = dataclasses.replace(grid, filling="Al")
    anode_side = _anode_side(scan, has_bowtie)
    if anode_side is not None:
        free += ["heel", "anode"]
    sheet = _data_sheet(beam, grid, scan.geometry, tuple(free), material("Al"))
    return dataclasses.replace(sheet, anode_side=anode_side)


def calibration_sheet(scan: Scan, filter_material: Material) -> DataSheet:
    """The scan's data sheet, with only the added filtration and the background free."""
    sheet = _data_sheet(scan.beam, scan.panel.grid, scan.geometry, ("filter", "background"), filter_material)
    mean_per_mm = np.average(sheet.filter_per_mm, weights=sheet.photons * sheet.response)
    return dataclasses.replace(
        sheet,
        filter_spread_mm=as_float32(_CALIBRATION_FILTER_SPREAD / mean_per_mm),
        shadow_spread=as_float32(_CALIBRATION_SHADOW_SPREAD),
    )


def _anode_side(scan: Scan, has_bowtie: bool) -> str | None:
    """The side toward which the flat field falls most; None if the panel is too small to show one."""
    flat = coarse_flat(scan)
    if len(flat) == 1:
        return None
    solid_angle = relative_solid_angle(scan.geometry.resampled(flat.shape))
    log_flat = np.ma.masked_invalid(np.log(flat / solid_angle))
    # A bowtie takes up any heel along the rows.
    directions = ("z",) if has_bowtie else ("z", "u")
    rises = {}
    for axis, direction in enumerate(directions):
        about_mean = log_flat - log_flat.mean(axis, keepdims=True)
        profile = about_mean.mean(1 - axis).compressed()
        if len(profile) >= _FEWEST_HEEL_CELLS:
            rises[direction] = profile[-1] - profile[0]
    if not rises:
        return None
    steepest = max(rises, key=lambda direction: abs(rises[direction]))
    sign = "-" if rises[steepest] > 0 else "+"
    return sign + steepest


def _stated_bins(beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """The energies and photons of the spectrum, less the empty bins at its ends."""
    filled = beam.photon_fraction > _FAINTEST_BIN * beam.photon_fraction.max()
    used = np.flatnonzero(filled & (beam.energy_kev >= CUTOFF_KEV))
    span = slice(used[0], used[-1] + 1)
    return beam.energy_kev[span], beam.photon_fraction[span]


def _spline_lines(energy_kev: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few energies that span the signal, and the weight of each at each bin in a cubic spline."""
    softest_kev = energy_kev[np.argmax(np.cumsum(signal) > _SIGNAL_BELOW_LINES * signal.sum())]
    lines_kev = np.geomspace(0.95 * softest_kev, energy_kev[-1], _LINES)
    spline = CubicSpline(np.log(lines_kev), np.eye(_LINES))
    weights = spline(np.log(np.maximum(energy_kev, lines_kev[0])))
    return lines_kev, weights.T


def _data_sheet(
    beam: Beam,
    grid: AntiScatterGrid | None,
    geometry: Geometry,
    free: tuple[str, ...],
    filter_material: Material,
) -> DataSheet:
    energy_kev, photons = _stated_bins(beam)
    kvp = energy_kev[-1]
    photons_per_kv = np.zeros_like(photons)
    if "kvp" in free:
        bin_kev = energy_kev[-1] - energy_kev[-2]
        kvp = energy_kev[-1] + bin_kev / 2
        higher_kev = np.arange(energy_kev[-1] + bin_kev, _HIGHEST_VOLTAGE * kvp, bin_kev)
        lawful = energy_kev < _KRAMERS_UP_TO * kvp
        lawful_kev = energy_kev[lawful]
        lawful_per_kv = photons[lawful] / (kvp - lawful_kev)
        energy_kev = np.append(energy_kev, higher_kev)
        photons = np.append(photons, np.zeros_like(higher_kev))
        photons_per_kv = np.interp(energy_kev, lawful_kev, lawful_per_kv)
    response = behind_grid(beam, grid).signal_per_photon(energy_kev)
    lines_kev, to_lines = _spline_lines(energy_kev, photons * response)
    scintillator = material("CsI" if beam.screen is None else beam.screen.material)
    octaves_below_widest = np.arange(_GLARE_TERMS)[::-1]
    background_share = np.clip(beam.background_fraction / MOST_BACKGROUND, 1e-4, 0.9)
    return DataSheet(
        free=free,
        energy_kev=as_float32(energy_kev),
        photons=as_float32(photons),
        photons_per_kv=as_float32(photons_per_kv),
        response=as_float32(response / response.max()),
        filter_per_mm=as_float32(filter_material.attenuation_per_mm(energy_kev)),
        filter_spread_mm=as_float32(_ALUMINIUM_SPREAD_MM),
        screen_per_mm=as_float32(scintillator.attenuation_per_mm(energy_kev)),
        lines_kev=as_float32(lines_kev),
        to_lines=as_float32(to_lines),
        tungsten_per_mm=as_float32(material("W").attenuation_per_mm(ENERGIES_KEV)),
        glare_sigma_mm=as_float32(_WIDEST_GLARE * max(geometry.panel_size) / 2.0**octaves_below_widest),
        kvp=as_float32(kvp),
        background_log_odds=as_float32(logit(background_share)),
        shadow_spread=as_float32(_SHADOW_SPREAD),
        screen=beam.screen,
        grid=grid,
        anode_side=None,
    )
