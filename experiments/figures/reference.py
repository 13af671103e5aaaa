"""The default method on the reference scans, and on harder versions of them."""

import dataclasses

import numpy as np

import jdcbct
from experiments.figures.record import Tables
from experiments.figures.workspace import Workspace, scores
from jdcbct import Scan

SCANS = ("Gammex", "head", "pelvis", "thorax")


def low_dose(scan: Scan) -> Scan:
    """The scan with the noise of 20,000 photons in an open pixel."""
    photons_per_count = 20_000 / scan.flat.max()
    photons = np.random.default_rng(0).poisson(scan.data * photons_per_count)
    return dataclasses.replace(scan, data=np.float32(photons / photons_per_count))


def short_scan(scan: Scan) -> Scan:
    return scan.select_views(slice(210))


def wrong_axis(scan: Scan) -> Scan:
    """The stated offset of the panel is three pixels from the true one."""
    geometry = scan.geometry
    offset_mm = geometry.detector_offset + np.float32([0, 3 * geometry.pixel_size[1]])
    return dataclasses.replace(scan, geometry=dataclasses.replace(geometry, detector_offset=offset_mm))


def wrong_spectrum(scan: Scan) -> Scan:
    """The stated spectrum has passed 4 mm more aluminium than the true one."""
    beam = scan.beam
    harder = beam.photon_fraction * np.exp(-4 * jdcbct.material("Al").attenuation_per_mm(beam.energy_kev))
    return dataclasses.replace(scan, beam=dataclasses.replace(beam, photon_fraction=harder))


def recalibrated(scan: Scan) -> Scan:
    """The wrong spectrum, calibrated on a water cylinder that is simulated in the true beam."""
    cylinder = jdcbct.simulate.cylinder_phantom()
    water, _ = jdcbct.simulate_scan(
        cylinder, scan.geometry[::15], scan.beam, scatter_view_count=4, histories=1e6
    )
    calibration = jdcbct.calibrate(wrong_spectrum(water), "water", 200.0)
    return dataclasses.replace(scan, beam=calibration.beam)


# A half fan needs the whole turn, so the pelvis has no short scan.
HARDER_CASES = {
    "Gammex, first 210 views": ("Gammex", short_scan),
    "head, first 210 views": ("head", short_scan),
    "Gammex, 20,000 photons in an open pixel": ("Gammex", low_dose),
    "head, 20,000 photons in an open pixel": ("head", low_dose),
    "pelvis, 20,000 photons in an open pixel": ("pelvis", low_dose),
    "head, panel offset misstated by 3 pixels": ("head", wrong_axis),
    "Gammex, spectrum misstated by 4 mm of aluminium": ("Gammex", wrong_spectrum),
    "the same, after `calibrate` on a simulated water cylinder": ("Gammex", recalibrated),
}


def measure(workspace: Workspace) -> Tables:
    cases = {name: workspace.reference(name) for name in SCANS}
    sound = {name: scores(case.result("default"), case.truth) for name, case in cases.items()}
    harder = {}
    for label, (name, change) in HARDER_CASES.items():
        result = workspace.reconstructed(label, change(cases[name].scan))
        harder[label] = scores(result, cases[name].truth)
    return {"scans": sound, "harder cases": harder}
