"""Calibrated orbits, projected by RTK and given to `convert` as matrices.

RTK traces ellipsoids of water at one energy, with no scatter, so none is removed.
"""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import itk
import numpy as np
import SimpleITK
from itk import RTK as rtk
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jdcbct
from experiments.figures.record import Row, Tables
from experiments.figures.workspace import Workspace

VIEWS = 200
GRID = jdcbct.Grid((104, 128, 128), 1.5)
_SOURCE_TO_AXIS_MM = 750.0
_SOURCE_TO_DETECTOR_MM = 1200.0
_PIXEL_MM = 2.4
_PANEL_SHAPE = (128, 160)
_OPEN_COUNTS = 50_000.0
_PHOTONS_PER_COUNT = 40
_WOBBLE_MM = 5.0
_MARKER_SEARCH_MM = 12.0


class Ellipsoid(NamedTuple):
    """A part of the phantom, in RTK's frame."""

    centre_mm: tuple[float, float, float]
    half_axes_mm: tuple[float, float, float]
    added_red: float


_MARKERS = [Ellipsoid(centre, (5, 5, 5), 0.8) for centre in ((45, 24, -22), (-40, 14, 30), (6, -38, -25))]
_PHANTOM = [
    Ellipsoid((3, 0, -2), (85, 62, 70), 1.0),
    Ellipsoid((-30, -12, -15), (22, 16, 18), -0.6),
    Ellipsoid((20, 10, 30), (15, 20, 12), 0.3),
    *_MARKERS,
]


class Orbit(NamedTuple):
    arc_deg: float = 360.0
    wobble: float = 0.0
    """At 1, the source and the panel move by up to 5 mm and the panel turns by up to 1°, on each axis."""
    panel_tilt_deg: float = 0.0
    beam_slant_deg: float = 0.0


ORBITS = {
    "200°, steady": Orbit(arc_deg=200),
    "200°, with a random wobble": Orbit(arc_deg=200, wobble=1),
    "360°, with the panel tilted forward by 30°": Orbit(panel_tilt_deg=30),
    **{f"360°, with the beam slanted by {deg}°": Orbit(beam_slant_deg=deg) for deg in (10, 20, 30)},
}


def _rtk_geometry(orbit: Orbit) -> Any:
    wobbles = orbit.wobble * np.random.default_rng(1).uniform(-1, 1, (VIEWS, 3, 3))
    angles_deg = np.arange(VIEWS) * orbit.arc_deg / VIEWS - 100
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for angle_deg, (source_move, panel_move, panel_turn_deg) in zip(angles_deg, wobbles, strict=True):
        gantry = Rotation.from_euler("YX", [angle_deg, orbit.beam_slant_deg], degrees=True)
        tilt = Rotation.from_euler("YXZ", np.add([0, orbit.panel_tilt_deg, 0], panel_turn_deg), degrees=True)
        along_row, along_column, _ = (gantry * tilt).as_matrix().T
        source = gantry.apply(np.add([0, 0, _SOURCE_TO_AXIS_MM], _WOBBLE_MM * source_move))
        panel = gantry.apply(
            np.add([0, 0, _SOURCE_TO_AXIS_MM - _SOURCE_TO_DETECTOR_MM], _WOBBLE_MM * panel_move)
        )
        if not geometry.AddProjection(
            source.tolist(), panel.tolist(), along_row.tolist(), along_column.tolist()
        ):
            raise RuntimeError(f"RTK refused the view at {angle_deg}°")
    return geometry


def _counts(geometry: Any) -> np.ndarray:
    """Each pixel is the mean of four rays."""
    rows, columns = _PANEL_SHAPE
    size = [2 * columns, 2 * rows, VIEWS]
    spacing = [_PIXEL_MM / 2, _PIXEL_MM / 2, 1.0]
    origin = (-(np.array(size) - 1) / 2 * spacing).tolist()
    water_per_mm = float(jdcbct.material("water").attenuation_per_mm(60.0))
    lines = rtk.constant_image_source(ttype=[itk.Image[itk.F, 3]], size=size, spacing=spacing, origin=origin)
    for centre_mm, half_axes_mm, added_red in _PHANTOM:
        lines = rtk.ray_ellipsoid_intersection_image_filter(
            lines, geometry=geometry, center=centre_mm, axis=half_axes_mm, density=added_red * water_per_mm
        )
    transmission = np.exp(-itk.array_from_image(lines)).reshape(VIEWS, rows, 2, columns, 2).mean((2, 4))
    photons = np.random.default_rng(0).poisson(_PHOTONS_PER_COUNT * _OPEN_COUNTS * transmission)
    return np.float32(photons / _PHOTONS_PER_COUNT)


def _reconstruct(orbit: Orbit, scratch: Path) -> jdcbct.Result:
    geometry = _rtk_geometry(orbit)
    np.save(scratch / "views.npy", _counts(geometry))
    matrices = [itk.array_from_matrix(geometry.GetMatrix(view)) for view in range(VIEWS)]
    np.savetxt(scratch / "matrices.txt", np.reshape(matrices, (VIEWS, 12)))
    (scratch / "spectrum.txt").write_text("60 1\n")
    jdcbct.convert(
        scratch / "views.npy",
        scratch / "scan.h5",
        geometry=scratch / "matrices.txt",
        pixel_size_mm=_PIXEL_MM,
        spectrum=scratch / "spectrum.txt",
        open_beam=_OPEN_COUNTS,
        array_order="view,row,column",
        matrix_units="mm" if orbit.beam_slant_deg else None,  # they can be guessed only for a level beam
    )
    scan = jdcbct.read_scan(scratch / "scan.h5")
    method = dataclasses.replace(jdcbct.make_method("default", scan), scatter=None)
    return jdcbct.reconstruct(scan, GRID, method=method, curve=jdcbct.material_curve(["water"]))


def _true_red(points_mm: np.ndarray) -> np.ndarray:
    red = np.zeros(points_mm.shape[:-1])
    for centre_mm, half_axes_mm, added_red in _PHANTOM:
        scaled = (points_mm - centre_mm) / half_axes_mm
        red += added_red * (np.einsum("...i,...i", scaled, scaled) < 1)
    return red


def _marker_error_mm(red: np.ndarray, points_mm: np.ndarray, marker: Ellipsoid) -> float:
    near = np.linalg.norm(points_mm - marker.centre_mm, axis=-1) < _MARKER_SEARCH_MM
    half_maximum = (np.median(red[near]) + red[near].max()) / 2
    centroid_mm = np.average(points_mm[near], axis=0, weights=np.maximum(red[near] - half_maximum, 0))
    return float(np.linalg.norm(centroid_mm - marker.centre_mm))


def _scored(path: Path) -> Row:
    """The exported volume, where SimpleITK places it, against the ellipsoids."""
    image = SimpleITK.ReadImage(path)
    red = SimpleITK.GetArrayFromImage(image)
    voxel_mm = image.GetSpacing()[0]
    steps_mm = np.reshape(image.GetDirection(), (3, 3)) * voxel_mm
    indices = np.indices(red.shape)[::-1].transpose(1, 2, 3, 0)
    points_mm = indices @ steps_mm.T + image.GetOrigin()
    within_voxel_mm = [steps_mm @ (np.array(index) - 1) / 3 for index in np.ndindex(3, 3, 3)]
    truth = sum(_true_red(points_mm + offset) for offset in within_voxel_mm) / len(within_voxel_mm)
    mask = ndimage.binary_erosion(truth > 0.2, iterations=2)
    return {
        "mre": jdcbct.metrics.mre(
            ndimage.gaussian_filter(red, 1.0), ndimage.gaussian_filter(truth, 1.0), mask
        ),
        "marker_voxels": max(_marker_error_mm(red, points_mm, marker) for marker in _MARKERS) / voxel_mm,
    }


def _trial(workspace: Workspace, label: str, orbit: Orbit) -> Row:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        result = workspace.result(f"orbit of {label}", lambda: _reconstruct(orbit, scratch))
        jdcbct.export(scratch / "red.mha", result)
        return _scored(scratch / "red.mha")


def measure(workspace: Workspace) -> Tables:
    return {"orbits": {label: _trial(workspace, label, orbit) for label, orbit in ORBITS.items()}}
