"""The Monte Carlo against AAPM TG-195 case 2, and the fast single scatter against the Monte Carlo."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import jdcbct
from jdcbct._util.nodes import shrink
from jdcbct.physics.tabulate import ideal_flat
from jdcbct.simulate import phantom, scanner_for, simulate_scan

REGIONS = 13  # of 30 mm, across the 390 mm field
TISSUE = {"H": 10.5, "C": 25.6, "N": 2.7, "O": 60.2, "Na": 0.1, "P": 0.2, "S": 0.3, "Cl": 0.2, "K": 0.2}


def slab_tally(energy_kev: np.ndarray, fraction: np.ndarray, photons: float) -> dict[str, np.ndarray]:
    """eV for each source photon in each region. The air attenuates, but its own scatter is left out."""
    tissue = jdcbct.mixture("soft tissue", TISSUE, 1.03)
    geometry = jdcbct.Geometry.circular([0.0], 1650.0, 1800.0, (REGIONS * 5,) * 2, 6.0)
    arriving = (
        fraction / fraction.sum() * np.exp(-jdcbct.material("air").attenuation_per_mm(energy_kev) * 1600)
    )
    beam = jdcbct.Beam(energy_kev, arriving)
    flat = ideal_flat(beam, geometry)
    flat = flat / flat.sum() * 25 * 1e3 * (arriving @ energy_kev)
    model = jdcbct.build_model(
        beam, geometry, flat, jdcbct.material_curve([tissue]), coherent_scatter="free-atom"
    )
    red, grid = np.full((1, 1, 1), tissue.red), jdcbct.Grid((1, 1, 1), (390.0, 200.0, 390.0))
    tally = jdcbct.monte_carlo(red, grid, geometry, model, jax.random.key(0), photons, (REGIONS, REGIONS))
    parts = {
        "scatter": tally.total,
        "single_compton": tally.compton,
        "single_rayleigh": tally.rayleigh,
        "multiple": tally.multiple,
    }
    return {name: np.asarray(part[0]) for name, part in parts.items()}


def ratios_to_report(
    folder: Path, photons: float, spectra: Sequence[str] = ("56.4keV", "120kVp")
) -> dict[tuple[str, str], list[float]]:
    """Ours over the report's mean in each region, by spectrum and component."""
    table = np.loadtxt(folder / "spectrum_120kvp.csv", delimiter=",", skiprows=1)
    beams = {"56.4keV": (np.array([56.4]), np.ones(1)), "120kVp": table.T}
    tallies = {name: slab_tally(*beams[name], photons) for name in spectra}
    ratios: dict[tuple[str, str], list[float]] = {}
    with open(folder / "case2_full_field.csv", newline="") as file:
        for row in csv.DictReader(file):
            if (part := tallies.get(row["spectrum"], {}).get(row["component"])) is not None:
                i, j = (round(float(row[name]) / 30) + REGIONS // 2 for name in ("y_mm", "x_mm"))
                # The set-up has the symmetry of a square, so a region's mirror images are pooled.
                pooled = np.mean(
                    [np.rot90(image, turns)[i, j] for image in (part, part.T) for turns in range(4)]
                )
                ratios.setdefault((row["spectrum"], row["component"]), []).append(pooled / float(row["Mean"]))
    return ratios


def fast_against_monte_carlo(photons: float) -> tuple[float, float]:
    """Mean absolute and signed relative difference of single scatter over the Gammex phantom's shadow."""
    scanner = scanner_for("gammex")
    geometry, beam = scanner.geometry(2, 128), scanner.beam()
    _, truth = simulate_scan(phantom("gammex"), geometry, beam, photons=0, scatter=False)
    model = jdcbct.build_model(beam, geometry)
    scene = (truth.red, truth.grid, geometry[:1], model)
    tally = jdcbct.monte_carlo(*scene, jax.random.key(1), photons)
    fast = shrink(np.asarray(sum(jdcbct.single_scatter(*scene, jax.random.key(2)))), (16, 16))
    shadow = shrink(np.asarray(jdcbct.primary(*scene)) / model.source.open_signal, (16, 16)) < 0.9
    difference = (fast / np.asarray(tally.compton + tally.rayleigh) - 1)[shadow]
    return float(np.abs(difference).mean()), float(difference.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with case2_full_field.csv and spectrum_120kvp.csv")
    parser.add_argument("--photons", type=float, default=4e7)
    arguments = parser.parse_args()
    for (spectrum, part), ratios in ratios_to_report(arguments.folder, arguments.photons).items():
        print(f"{spectrum:8} {part:16} {min(ratios) - 1:+.1%} to {max(ratios) - 1:+.1%}", flush=True)
    print(
        "fast single scatter: {:.2%} mean absolute, {:+.2%} mean".format(
            *fast_against_monte_carlo(arguments.photons / 2)
        )
    )


if __name__ == "__main__":
    main()
