"""The Monte Carlo on case 2 of AAPM Task Group 195: scatter behind a slab of soft tissue."""

import csv
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import jdcbct
from jdcbct.physics.tabulate import ideal_flat

REGIONS = 13  # along each side of the field
REGION_MM = 30.0
TISSUE = {"H": 10.5, "C": 25.6, "N": 2.7, "O": 60.2, "Na": 0.1, "P": 0.2, "S": 0.3, "Cl": 0.2, "K": 0.2}
_PIXELS_PER_REGION = 5  # along a side
_AIR_PATH_MM = 1600.0


def slab_tally(energy_kev: np.ndarray, fraction: np.ndarray, photons: float) -> dict[str, np.ndarray]:
    """eV for each source photon in each region. The air attenuates, but its own scatter is left out."""
    tissue = jdcbct.mixture("soft tissue", TISSUE, 1.03)
    panel_shape = (REGIONS * _PIXELS_PER_REGION,) * 2
    geometry = jdcbct.Geometry.circular([0.0], 1650.0, 1800.0, panel_shape, REGION_MM / _PIXELS_PER_REGION)
    air_transmission = np.exp(-jdcbct.material("air").attenuation_per_mm(energy_kev) * _AIR_PATH_MM)
    arriving = fraction / fraction.sum() * air_transmission
    beam = jdcbct.Beam(energy_kev, arriving)
    flat = ideal_flat(beam, geometry)
    # The tally is a mean over a region's pixels, and the report gives their sum.
    flat = flat / flat.sum() * _PIXELS_PER_REGION**2 * 1e3 * (arriving @ energy_kev)
    curve = jdcbct.material_curve([tissue])
    model = jdcbct.build_model(beam, geometry, flat, curve, coherent_scatter="free-atom")
    red = np.full((1, 1, 1), tissue.red)
    grid = jdcbct.Grid((1, 1, 1), (390.0, 200.0, 390.0))
    tally = jdcbct.monte_carlo(red, grid, geometry, model, jax.random.key(0), photons, (REGIONS, REGIONS))
    components = {
        "scatter": tally.total,
        "single_compton": tally.compton,
        "single_rayleigh": tally.rayleigh,
        "multiple": tally.multiple,
    }
    return {name: np.asarray(views[0]) for name, views in components.items()}


def _pooled(image: np.ndarray) -> np.ndarray:
    """The set-up has the symmetry of a square, so each region is averaged with its mirror images."""
    return np.mean([np.rot90(mirrored, turns) for mirrored in (image, image.T) for turns in range(4)], axis=0)


def ratios_to_report(
    folder: Path, photons: float, spectra: Sequence[str] = ("56.4keV", "120kVp")
) -> dict[tuple[str, str], list[float]]:
    """Ours over the report's mean in each region, by spectrum and component."""
    table = np.loadtxt(folder / "spectrum_120kvp.csv", delimiter=",", skiprows=1)
    beams = {"56.4keV": (np.array([56.4]), np.ones(1)), "120kVp": table.T}
    ours = {}
    for spectrum in spectra:
        for component, image in slab_tally(*beams[spectrum], photons).items():
            ours[spectrum, component] = _pooled(image)
    ratios: dict[tuple[str, str], list[float]] = {}
    with open(folder / "case2_full_field.csv", newline="") as file:
        for row in csv.DictReader(file):
            key = (row["spectrum"], row["component"])
            if key in ours:
                region = tuple(
                    round(float(row[name]) / REGION_MM) + REGIONS // 2 for name in ("y_mm", "x_mm")
                )
                ratios.setdefault(key, []).append(ours[key][region] / float(row["Mean"]))
    return ratios
