"""The benchmark's large scans, simulated once and kept."""

import dataclasses
from pathlib import Path

import numpy as np
from bench.commands import run

import jdcbct
from jdcbct.io.native.truth_file import truth_path, write_truth
from jdcbct.simulate import SCANNERS, with_couch

_STRETCH = np.array([3.0, 1.1, 1.6])  # from the Gammex to a trunk, 300 mm long, 220 deep and 320 wide
_PANEL = (768, 1024)


def paper_size(path: Path) -> None:
    run("simulate", "gammex", "-o", path, "--paper-size", "--quiet")


def clinical(path: Path) -> None:
    """900 half-fan views of a trunk on a couch, simulated with pixels eight times as wide and enlarged."""
    small = jdcbct.phantom("gammex")
    trunk = dataclasses.replace(
        small,
        red_on=lambda grid: small.red_on(
            jdcbct.Grid(grid.shape, grid.voxel_size / _STRETCH, grid.center / _STRETCH)
        ),
        extent_mm=tuple((small.extent_mm * _STRETCH).tolist()),
    )
    geometry = jdcbct.Geometry.circular(np.arange(900) * 0.4, 1000, 1500, (96, 128), 3.104, (0, 160))
    scan, truth = jdcbct.simulate_scan(
        with_couch(trunk, 530.0),
        geometry,
        SCANNERS["head"].beam(),
        jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 60.0)),
        photons=0,
        voxel_mm=2.0,
    )
    random = np.random.default_rng(0)

    def enlarged(image: np.ndarray) -> np.ndarray:
        return np.exp(jdcbct.expand(np.log(image), _PANEL))

    def recorded(image: np.ndarray) -> np.ndarray:
        counts = enlarged(image)
        counts += np.sqrt(counts) * random.standard_normal(_PANEL, np.float32)
        return np.uint16(np.clip(counts + 0.5, 1, 65535))

    nothing = np.broadcast_to(np.float32(0), (geometry.views, *_PANEL))
    header = dataclasses.replace(
        scan, data=nothing, flat=enlarged(scan.flat), geometry=geometry.resampled(_PANEL)
    )
    write_truth(truth_path(path), truth)
    jdcbct.write_scan(path, header, map(recorded, scan.data))
