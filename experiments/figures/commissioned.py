"""Two simulated scanners that differ from their data sheets, before and after commissioning."""

import jdcbct
from experiments.figures.record import Tables
from experiments.figures.workspace import BENCH, LINAC, Workspace, read_true_volume, scores


def measure(workspace: Workspace) -> Tables:
    tables = {}
    for machine in (LINAC, BENCH):
        path = workspace.patient_path(machine)
        scan = jdcbct.read_scan(path)
        results = {"all measurements": workspace.patient_result(machine)}
        if machine == BENCH:  # one scanner shows this, and the bench is the quicker to commission
            scanner = workspace.commissioned("bench-cylinders", workspace.cylinders(machine))
            with_scanner = jdcbct.with_scanner(scan, scanner)
            results["the cylinders alone"] = workspace.reconstructed("bench from cylinders", with_scanner)
        results["the data sheet alone"] = workspace.reconstructed(f"{machine.name} by its data sheet", scan)
        truth = read_true_volume(path)
        tables[machine.name] = {label: scores(result, truth) for label, result in results.items()}
    return tables
