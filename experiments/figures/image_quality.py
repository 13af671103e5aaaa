"""Noise, sharpness and low contrast at a clinic's resolution and dose, beside RTK's FDK."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, optimize, special

import jdcbct
from experiments.bench import peers
from experiments.figures.record import Row, Tables
from experiments.figures.workspace import Workspace
from jdcbct.simulate.specimen import solid_phantom

GRID = jdcbct.Grid((12, 224, 224), 1.0)
SMOOTHING_MM = 2.0
PHOTONS = (3e4, 3e5)
_BODY_RADIUS_MM = 100.0
_RING_MM = 55.0
_INSERT_RADIUS_MM = 7.5
_EDGE_RADIUS_MM = 12.0
_CONTRAST = 0.01
# Each insert's angle on the ring, in degrees.
_EDGES_DEG = {"bone": 0, "adipose": 180}
_FAINT_DEG = (45, 135, 225, 315)
_WIDTH_PER_SIGMA = 2.563  # from 10% to 90% of an edge


def _from_insert_mm(y: np.ndarray, x: np.ndarray, angle_deg: float) -> np.ndarray:
    return np.abs(x + 1j * y - _RING_MM * np.exp(1j * np.deg2rad(angle_deg)))


def _distances_mm(angle_deg: float) -> np.ndarray:
    return _from_insert_mm(GRID.coordinates(1)[:, None], GRID.coordinates(2), angle_deg)


def _layers(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "water", np.hypot(x, y) < _BODY_RADIUS_MM
    for name, angle_deg in _EDGES_DEG.items():
        yield name, _from_insert_mm(y, x, angle_deg) < _EDGE_RADIUS_MM
    for angle_deg in _FAINT_DEG:
        yield "faint", _from_insert_mm(y, x, angle_deg) < _INSERT_RADIUS_MM


def noise_free_scan() -> jdcbct.Scan:
    materials = {name: jdcbct.material(name) for name in ("water", "adipose")}
    materials["bone"] = jdcbct.material("spongiosa")
    materials["faint"] = jdcbct.material(f"water@{1 + _CONTRAST}")
    extent_mm = (80.0, 2 * _BODY_RADIUS_MM, 2 * _BODY_RADIUS_MM)
    phantom = solid_phantom("contrast", "faint inserts in water", materials, _layers, extent_mm)
    geometry = jdcbct.Geometry.circular(np.arange(600) * 0.6, 1000, 1500, (48, 240), 1.5)
    beam = jdcbct.Beam(*jdcbct.tube_spectrum(120, {"Al": 6.0}))
    return jdcbct.simulate_scan(phantom, geometry, beam, photons=0, voxel_mm=0.45)[0]


def with_noise(scan: jdcbct.Scan, photons: float) -> jdcbct.Scan:
    per_count = photons / scan.flat.max()
    counts = np.random.default_rng(0).poisson(scan.data * per_count) / per_count
    return jdcbct.Scan(np.float32(counts), scan.flat, scan.geometry, scan.beam)


def edge_width_mm(image: np.ndarray, insert: str) -> float:
    """From 10% to 90% of the step at an insert's rim, by a fit of the error function."""
    past_edge_mm = _distances_mm(_EDGES_DEG[insert]) - _EDGE_RADIUS_MM
    near = np.abs(past_edge_mm) < 7

    def edge(
        distance_mm: np.ndarray, outside: float, step: float, middle_mm: float, sigma_mm: float
    ) -> np.ndarray:
        return outside + step * special.ndtr((middle_mm - distance_mm) / sigma_mm)

    values = image.mean(0)[near]
    fit, _ = optimize.curve_fit(edge, past_edge_mm[near], values / np.median(values), [1, 0.1, 0, 1])
    return _WIDTH_PER_SIGMA * abs(fit[3])


def figures_of(image: np.ndarray) -> Row:
    """The noise is the standard deviation about a smooth shading, in the water around each faint insert."""
    contrasts = []
    deviations = []
    y_mm, x_mm = np.meshgrid(GRID.coordinates(1), GRID.coordinates(2), indexing="ij")
    for angle_deg in _FAINT_DEG:
        distance_mm = _distances_mm(angle_deg)
        around = (distance_mm > _INSERT_RADIUS_MM + 4) & (distance_mm < _INSERT_RADIUS_MM + 13)
        inside = distance_mm < _INSERT_RADIUS_MM - 2.5
        terms = np.stack([x_mm**0, x_mm, y_mm, x_mm**2, x_mm * y_mm, y_mm**2], -1)
        shading = terms @ np.linalg.lstsq(terms[around], image.mean(0)[around])[0]
        relative = image / shading - 1
        contrasts.append(relative[:, inside].mean())
        deviations.append(relative[:, around].std())
    return {
        "edge_mm": edge_width_mm(image, "bone"),
        "soft_edge_mm": edge_width_mm(image, "adipose"),
        "noise_percent": 100 * np.mean(deviations),
        "contrast_percent": 100 * np.mean(contrasts),
        "contrast_to_noise": np.mean(contrasts) / np.mean(deviations),
    }


def at_edge_width(image: np.ndarray, width_mm: float) -> np.ndarray:
    """The image, smoothed by a Gaussian in all three directions until its edge is at least this wide."""

    def smoothed(sigma_mm: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, sigma_mm / GRID.voxel_size[2])

    if edge_width_mm(image, "bone") >= width_mm:
        return image
    return smoothed(optimize.brentq(lambda sigma: edge_width_mm(smoothed(sigma), "bone") - width_mm, 0, 3))


def measure(workspace: Workspace) -> Tables:
    clean = noise_free_scan()
    tables = {}
    for photons in PHOTONS:
        scan = with_noise(clean, photons)
        fdk = peers.rtk_fdk(np.log(scan.flat / scan.data), GRID, scan.geometry)
        rows = {}
        for label, smoothing_mm in (("default", 0.0), ("smoother", SMOOTHING_MM)):
            result = workspace.reconstructed(
                f"{label} {photons:g}", scan, grid=GRID, smoothing_mm=smoothing_mm
            )
            rows[label] = figures_of(result.red)
            rows[f"FDK beside {label}"] = figures_of(at_edge_width(fdk, rows[label]["edge_mm"]))
        tables[f"{photons:.0f}"] = rows
    return tables
