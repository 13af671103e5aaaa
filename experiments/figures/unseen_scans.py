"""Scans that development did not shape: a population on several seeds, and scans from another Monte Carlo."""

import numpy as np

import jdcbct
from experiments import population
from experiments.figures.record import Tables
from experiments.figures.workspace import Workspace, read_true_volume, scores

DEVELOPMENT_SEEDS = (1, 2)
FRESH_SEED = 3


def development_population(workspace: Workspace) -> Tables:
    measured = [population.measure(workspace.data, seed) for seed in DEVELOPMENT_SEEDS]
    return {name: measured[0][name] | measured[1][name] for name in measured[0]}


def fresh_population(workspace: Workspace) -> Tables:
    return population.measure(workspace.data, FRESH_SEED)


def mcgpu_scans(workspace: Workspace) -> Tables:
    rows = {}
    for label, name in (("Catphan inserts in water", "catphan"), ("head and neck on a couch", "head")):
        path = workspace.data / "mcgpu" / f"{name}.h5"
        result = workspace.reconstructed(f"MC-GPU {name}", jdcbct.read_scan(path))
        tube_error_percent = 100 * np.abs(result.tube_output - 1).max()
        rows[label] = scores(result, read_true_volume(path)) | {"tube_error_percent": tube_error_percent}
    return {"scans": rows}
