"""The large scans of the CPU's benchmark, which are simulated once and kept."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jdcbct
from experiments.bench.commands import run
from jdcbct.io.native.truth_file import truth_path, write_truth
from jdcbct.simulate import SCANNERS, Phantom, with_couch

_STRETCH = np.array([3.0, 1.1, 1.6])  # from the Gammex to a trunk, 300 mm long, 220 deep and 320 wide
_CLINICAL_PANEL = (768, 1024)
_CLINICAL_ANGLES_DEG = np.arange(900) * 0.4


def paper_size(path: Path) -> None:
    run("simulate", "gammex", "-o", path, "--paper-size", "--quiet")


def _trunk() -> Phantom:
    gammex = jdcbct.phantom("gammex")

    def red_on(grid: jdcbct.Grid) -> np.ndarray:
        return gammex.red_on(jdcbct.Grid(grid.shape, grid.voxel_size / _STRETCH, grid.center / _STRETCH))

    return dataclasses.replace(gammex, red_on=red_on, extent_mm=tuple((gammex.extent_mm * _STRETCH).tolist()))


def clinical(path: Path) -> None:
    """900 half-fan views of a trunk on a couch, simulated with pixels eight times as wide and enlarged."""
    geometry = jdcbct.Geometry.circular(_CLINICAL_ANGLES_DEG, 1000, 1500, (96, 128), 3.104, (0, 160))
    scan, truth = jdcbct.simulate_scan(
        with_couch(_trunk(), 530.0),
        geometry,
        SCANNERS["head"].beam(),
        jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 60.0)),
        photons=0,
        voxel_mm=2.0,
    )
    random = np.random.default_rng(0)

    def enlarged(image: np.ndarray) -> np.ndarray:
        return np.exp(jdcbct.expand(np.log(image), _CLINICAL_PANEL))

    def recorded(image: np.ndarray) -> np.ndarray:
        counts = enlarged(image)
        counts += np.sqrt(counts) * random.standard_normal(_CLINICAL_PANEL, np.float32)
        return np.uint16(np.clip(counts + 0.5, 1, 65535))

    no_counts = np.broadcast_to(np.float32(0), (geometry.views, *_CLINICAL_PANEL))
    header = dataclasses.replace(
        scan, data=no_counts, flat=enlarged(scan.flat), geometry=geometry.resampled(_CLINICAL_PANEL)
    )
    write_truth(truth_path(path), truth)
    jdcbct.write_scan(path, header, map(recorded, scan.data))


def truebeam_export(folder: Path) -> None:
    """900 noisy half-fan frames of an elliptic cylinder of water, as a TrueBeam exports them."""
    from tests.support import linac_exports  # it needs the libraries that the GPU's benchmark does without

    to_axis_mm = 1000
    half_width_mm = 170
    half_depth_mm = 120
    water_per_mm = 0.018
    geometry = jdcbct.Geometry.circular(
        _CLINICAL_ANGLES_DEG + 90, to_axis_mm, 1500, _CLINICAL_PANEL, 0.388, (0, -160)
    )
    across_mm = geometry.pixel_offsets(1)[0] * to_axis_mm / 1500
    fan_angle = np.arctan(across_mm / to_axis_mm)
    from_axis_mm = to_axis_mm * np.sin(fan_angle)
    flat = np.tile(90_000 * np.exp(-2 * (across_mm / 240) ** 2), (_CLINICAL_PANEL[0], 1))
    random = np.random.default_rng(0)

    def frames() -> Iterator[np.ndarray]:
        for angle in np.deg2rad(geometry.angles_deg):
            direction = angle - fan_angle
            half_shadow_mm = np.hypot(half_width_mm * np.cos(direction), half_depth_mm * np.sin(direction))
            inside_mm = np.sqrt(np.maximum(half_shadow_mm**2 - from_axis_mm**2, 0))
            chord_mm = 2 * half_width_mm * half_depth_mm * inside_mm / half_shadow_mm**2
            signal = np.float32(flat * np.exp(-water_per_mm * chord_mm))
            noise = 3 * np.sqrt(signal) * random.standard_normal(flat.shape, np.float32)
            yield np.maximum(signal + noise, 1)

    air_scans = {angle_deg: flat + random.normal(0, 50, flat.shape) for angle_deg in range(0, 360, 36)}
    linac_exports.truebeam(folder, frames(), geometry, air_scans, defects=random.random(flat.shape) < 1e-3)
