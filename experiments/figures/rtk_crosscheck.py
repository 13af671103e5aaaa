"""A scan that RTK itself wrote, converted, reconstructed and exported, against RTK's own FDK."""

import tempfile
from pathlib import Path
from typing import Any

import itk
import numpy as np
import SimpleITK
from itk import RTK as rtk

import jdcbct
from experiments.figures.record import Row, Tables
from experiments.figures.workspace import Workspace

_VOXEL_MM = 3.0
_VOXELS_ACROSS = 56
_VIEWS = 120
# Centre and half axes in RTK's frame, and added RED. No mirror or rotation maps the object onto itself.
_ELLIPSOIDS = [
    ((4, 0, -3), (66, 55, 52), 1.0),
    ((31, 17, -22), (9, 9, 9), 0.9),
    ((-25, -20, -5), (16, 9, 12), -0.6),
]
_MARKER_LPS_MM = np.array([31.0, 22.0, 17.0])
_Image = itk.Image[itk.F, 3]


def _blank(size: list[int], spacing: list[float], shift_mm: float = 0.0) -> Any:
    origin = -(np.array(size) - 1) / 2 * spacing + shift_mm
    return rtk.constant_image_source(ttype=[_Image], size=size, spacing=spacing, origin=origin.tolist())


def _write_scan(folder: Path, water_per_mm: float) -> np.ndarray:
    """Write a scan with an offset, tilted panel and an offset source. Return RTK's FDK in our axes."""
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    panel_offsets_mm = (50.0, -6.0)
    tilts_deg = (1.0, -1.5)
    source_offsets_mm = (4.0, 2.0)
    for view in range(_VIEWS):
        distances_mm = (600.0 + view % 3, 900.0)
        angle_deg = 40 + view * 360 / _VIEWS
        geometry.AddProjection(*distances_mm, angle_deg, *panel_offsets_mm, *tilts_deg, *source_offsets_mm)
    writer = rtk.ThreeDCircularProjectionGeometryXMLFileWriter.New()
    writer.SetFilename(str(folder / "geometry.xml"))
    writer.SetObject(geometry)
    writer.WriteFile()

    lines = _blank([72, 72, _VIEWS], [3.0, 3.0, 1.0], shift_mm=2.0)
    for centre_mm, half_axes_mm, added_red in _ELLIPSOIDS:
        lines = rtk.ray_ellipsoid_intersection_image_filter(
            lines, geometry=geometry, center=centre_mm, axis=half_axes_mm, density=added_red * water_per_mm
        )
    itk.imwrite(lines, str(folder / "views.mha"))

    weighted = rtk.displaced_detector_image_filter(lines, geometry=geometry)
    fdk = rtk.FDKConeBeamReconstructionFilter[_Image].New()
    fdk.SetInput(0, _blank([_VOXELS_ACROSS] * 3, [_VOXEL_MM] * 3))
    fdk.SetInput(1, weighted)
    fdk.SetGeometry(geometry)
    fdk.Update()
    return itk.array_from_image(fdk.GetOutput()).transpose(1, 0, 2)[:, ::-1] / water_per_mm


def _marker_index(values: np.ndarray) -> np.ndarray:
    """The marker's centroid in voxels, as x, y, z."""
    middle = slice(_VOXELS_ACROSS // 3, -_VOXELS_ACROSS // 3)
    water = np.median(values[middle, middle, middle])
    weights = np.maximum(values - (water + values.max()) / 2, 0)
    return np.array([np.average(index, weights=weights) for index in np.indices(values.shape)[::-1]])


def _marker_error_voxels(path: Path) -> float:
    files = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else path
    image = SimpleITK.ReadImage(files)
    index = _marker_index(SimpleITK.GetArrayFromImage(image))
    place_mm = image.TransformContinuousIndexToPhysicalPoint(index.tolist())
    return float(np.linalg.norm(place_mm - _MARKER_LPS_MM) / _VOXEL_MM)


def _crosscheck(workspace: Workspace, folder: Path) -> Row:
    water_per_mm = float(jdcbct.material("water").attenuation_per_mm(60.0))
    theirs = _write_scan(folder, water_per_mm)
    (folder / "spectrum.txt").write_text("60 1\n")
    jdcbct.convert(
        folder / "views.mha",
        folder / "scan.h5",
        geometry=folder / "geometry.xml",
        spectrum=folder / "spectrum.txt",
    )
    scan = jdcbct.read_scan(folder / "scan.h5")
    grid = jdcbct.Grid((_VOXELS_ACROSS,) * 3, _VOXEL_MM)
    result = workspace.reconstructed("the scan that RTK wrote", scan, grid=grid)
    exported = [folder / name for name in ("volume.mha", "volume.nii.gz", "dicom")]
    for path in exported:
        jdcbct.export(path, result)
    # RTK's projections hold no scatter, yet `reconstruct` removes some, so values are compared through FDK.
    lines = np.nan_to_num(-np.log(scan.data / scan.flat))
    ours = np.asarray(jdcbct.fdk(lines, grid, scan.geometry)) / water_per_mm
    return {
        "from_rtk_voxels": np.linalg.norm(_marker_index(result.red) - _marker_index(theirs)),
        "from_truth_voxels": max(map(_marker_error_voxels, exported)),
        "fdk_rms": jdcbct.metrics.rmse(ours, theirs, theirs > 0.2),
    }


def measure(workspace: Workspace) -> Tables:
    with tempfile.TemporaryDirectory() as scratch:
        return {"figures": {"figures": _crosscheck(workspace, Path(scratch))}}
