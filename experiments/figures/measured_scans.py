"""The measured acrylic discs, and the search for the axis in a measured cylinder and in simulated scans."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import jdcbct
from experiments import acrylic_disc
from experiments.figures.record import Row, Table, Tables
from experiments.figures.workspace import Workspace
from jdcbct import Result, Scan

_DISC_DIAMETER_MM = 70.0
_DISC_MARGIN_MM = 1.5
_CHORD_BAND_MM = 5.0
_SHIFT_COLUMNS = 4.5
_TILT_DEG = 1.0
_SHORT_ARC_DEG = 200
_CYLINDER_SETTINGS = {
    "source_to_axis_mm": 308.7,
    "source_to_detector_mm": 457.7,
    "pixel_size_mm": 0.7405,
    "axis": "horizontal",
    "kvp": 80,
    "filters_mm": {"Al": 2.5},
}


def _disc_figures(result: Result) -> Row:
    """The acrylic's mean RED is taken away from its edges, which are blurred."""
    red = result.red[0]
    acrylic = ndimage.gaussian_filter(red, 1) > 0.5 * np.percentile(red, 90)
    depth_mm = ndimage.distance_transform_edt(acrylic) * result.grid.voxel_size[2]
    mean_red = red[depth_mm > _DISC_MARGIN_MM].mean()
    return {
        "error_percent": 100 * (mean_red / jdcbct.material("acrylic").red - 1),
        "offset_percent": 100 * result.additive_level,
    }


def _discs_with_holes(workspace: Workspace) -> Table:
    folder = workspace.data / "measured" / "discs"
    solid = jdcbct.read_scan(folder / "solid.h5")
    scanner = workspace.commissioned("discs", [(solid, "acrylic", _DISC_DIAMETER_MM)])
    # The density is wrong on purpose, so that the answer cannot come from the curve.
    curve = jdcbct.material_curve(["C5H8O2@1.4"])
    rows = {}
    for path in sorted(folder.glob("*.h5")):
        if path.stem != "solid":
            scan = jdcbct.with_scanner(jdcbct.read_scan(path), scanner)
            rows[path.stem] = _disc_figures(workspace.reconstructed(f"disc {path.stem}", scan, curve=curve))
    return rows


def acrylic_discs(workspace: Workspace) -> Tables:
    scan = acrylic_disc.read_disc(workspace.data / "measured" / "acrylic_disc" / "solid_disc_subsample73.mat")
    longest_fitted_mm = acrylic_disc.FITTED_UP_TO_MM
    calibration = jdcbct.calibrate(
        scan, "acrylic", _DISC_DIAMETER_MM, height_mm=5.0, longest_chord_mm=longest_fitted_mm
    )
    fit = {
        "added_aluminium_mm": calibration.added_filter_mm,
        "background_percent": 100 * calibration.beam.background_fraction,
    }
    chords = {
        f"{start_mm:.0f} to {start_mm + _CHORD_BAND_MM:.0f}": {"error": error}
        for start_mm, error in calibration.band_errors(_CHORD_BAND_MM).items()
        if start_mm >= longest_fitted_mm
    }
    return {"discs": _discs_with_holes(workspace), "calibration": {"fit": fit}, "chords": chords}


def _sharpness(scan: Scan) -> float:
    """The RMS in-plane gradient of FDK in 1/m², over slabs 4 mm thick so that noise counts for little."""
    tube_output = 1.0 if scan.tube_output is None else scan.tube_output[:, None, None]
    lines = -np.log(scan.data / scan.flat / tube_output)
    for view in lines:
        nearest_finite = ndimage.distance_transform_edt(
            ~np.isfinite(view), return_distances=False, return_indices=True
        )
        view[...] = view[tuple(nearest_finite)]
    voxel_mm = 0.5
    volume = jdcbct.fdk(lines.astype(np.float32), jdcbct.Grid((112, 128, 128), voxel_mm), scan.geometry)
    slabs = np.asarray(volume).reshape(-1, 8, 128, 128).mean(1)
    gradient_per_mm2 = ndimage.gaussian_gradient_magnitude(slabs, 1.0, axes=(1, 2)) / voxel_mm
    return float(1e6 * np.sqrt(np.mean(gradient_per_mm2**2)))


def _cylinder_figures(path: Path) -> Row:
    scan = jdcbct.read_scan(path)
    return {"offset_mm": float(scan.geometry.detector_offset[0, 1]), "sharpness": _sharpness(scan)}


def _measured_cylinder(workspace: Workspace) -> Table:
    folder = workspace.data / "measured" / "cylinder"
    as_stated = workspace.work / "cylinder-as-stated.h5"
    found = workspace.work / "cylinder-found.h5"
    jdcbct.convert(folder / "projections", as_stated, **_CYLINDER_SETTINGS)
    jdcbct.convert(folder / "projections", found, find_axis=True, **_CYLINDER_SETTINGS)
    return {
        "as its author states it": _cylinder_figures(as_stated),
        "the offset and the direction that give the sharpest image": _cylinder_figures(
            folder / "cylinder.h5"
        ),
        "by `--find-axis`, which also finds a tilt": _cylinder_figures(found),
    }


def _with_images_moved(scan: Scan, move: Callable[[np.ndarray], np.ndarray]) -> Scan:
    return dataclasses.replace(scan, data=np.stack([move(view) for view in scan.data]), flat=move(scan.flat))


def _alignment_figures(scan: Scan) -> Row:
    def shift(image: np.ndarray) -> np.ndarray:
        return ndimage.shift(image, (0, _SHIFT_COLUMNS), order=1, mode="nearest")

    def tilt(image: np.ndarray) -> np.ndarray:
        return ndimage.rotate(image, _TILT_DEG, reshape=False, order=1, mode="nearest")

    geometry = scan.geometry

    def error_pixels(shifted: Scan) -> float | None:
        found_mm = jdcbct.find_alignment(shifted, tilt=False).offset_mm
        if found_mm is None:
            return None
        return float((geometry.detector_offset[0, 1] - found_mm) / geometry.pixel_size[1] - _SHIFT_COLUMNS)

    shifted = _with_images_moved(scan, shift)
    backward = dataclasses.replace(
        scan, geometry=dataclasses.replace(geometry, angles_deg=-geometry.angles_deg)
    )
    return {
        "error_pixels": error_pixels(shifted),
        "short_scan_error_pixels": error_pixels(shifted.select_views(geometry.angles_deg < _SHORT_ARC_DEG)),
        "tilt_deg": jdcbct.find_alignment(_with_images_moved(scan, tilt)).tilt_deg,
        "reversal_found": jdcbct.find_alignment(backward, tilt=False).reversed,
    }


def axis_search(workspace: Workspace) -> Tables:
    moved = {
        name: _alignment_figures(workspace.reference(name).scan) for name in ("Gammex", "head", "pelvis")
    }
    return {"reference scans": moved, "cylinder": _measured_cylinder(workspace)}
