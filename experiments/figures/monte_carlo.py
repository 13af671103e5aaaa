"""The Monte Carlo against AAPM TG-195, and the fast single scatter against the Monte Carlo."""

import jax
import numpy as np

import jdcbct
from experiments.figures.record import Tables
from experiments.figures.workspace import Workspace
from experiments.tg195 import ratios_to_report

SLAB_PHOTONS = 4e7
GAMMEX_PHOTONS = 2e7
_TALLY_SHAPE = (16, 16)
_SHADOW_TRANSMISSION = 0.9
_COMPONENTS = {
    "scatter": "total",
    "single_compton": "single Compton",
    "single_rayleigh": "single Rayleigh",
    "multiple": "multiple",
}


def _single_scatter_difference_percent() -> float:
    """The mean size of the relative difference, over the Gammex phantom's shadow."""
    scanner = jdcbct.simulate.scanner_for("gammex")
    geometry = scanner.geometry(2, 128)
    beam = scanner.beam()
    _, truth = jdcbct.simulate_scan(jdcbct.phantom("gammex"), geometry, beam, photons=0, scatter=False)
    model = jdcbct.build_model(beam, geometry)
    scene = (truth.red, truth.grid, geometry[:1], model)
    tally = jdcbct.monte_carlo(*scene, jax.random.key(1), GAMMEX_PHOTONS)
    compton, rayleigh = jdcbct.single_scatter(*scene, jax.random.key(2))
    fast = jdcbct.shrink(np.asarray(compton + rayleigh), _TALLY_SHAPE)
    transmission = np.asarray(jdcbct.primary(*scene) / model.source.open_signal)
    shadow = jdcbct.shrink(transmission, _TALLY_SHAPE) < _SHADOW_TRANSMISSION
    difference = fast / np.asarray(tally.compton + tally.rayleigh) - 1
    return 100 * float(np.abs(difference[shadow]).mean())


def measure(workspace: Workspace) -> Tables:
    ratios = ratios_to_report(workspace.data / "tg195", SLAB_PHOTONS)
    tables: Tables = {}
    for spectrum in ("56.4keV", "120kVp"):
        tables[spectrum] = {}
        for component, label in _COMPONENTS.items():
            percent = 100 * (np.array(ratios[spectrum, component]) - 1)
            tables[spectrum][label] = {"least": percent.min(), "most": percent.max()}
    tables["single scatter"] = {"Gammex": {"mean_size_percent": _single_scatter_difference_percent()}}
    return tables
