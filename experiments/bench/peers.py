"""RTK and mbirjax, from the `peers` extra, and the program plastimatch, set up on our geometry."""

import re
import subprocess
import tempfile
import time
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments.bench.timing import timed
from jdcbct import Geometry, Grid


def _centred_image(array: np.ndarray, spacing_mm: list[float]) -> Any:
    import itk

    image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing(spacing_mm)
    image.SetOrigin((-(np.array(array.shape[::-1]) - 1) / 2 * spacing_mm).tolist())
    return image


def _rtk_filter(operator: str, volume: np.ndarray, lines: np.ndarray, grid: Grid, geometry: Geometry) -> Any:
    """RTK's counterpart of "project", "backproject" or "fdk", ready to run."""
    import itk
    from itk import RTK as rtk

    orbit = rtk.ThreeDCircularProjectionGeometry.New()
    for index in range(geometry.views):
        view = geometry[index]
        row_mm, column_mm = map(float, view.detector_offset)
        orbit.AddProjection(
            float(view.source_to_axis),
            float(view.source_to_detector),
            float(view.angles_deg),
            column_mm,
            row_mm,
        )
    voxels = _centred_image(volume[:, ::-1].transpose(1, 0, 2), [grid.voxel_size[axis] for axis in (2, 0, 1)])
    views = _centred_image(lines, [*geometry.pixel_size[::-1], 1.0])
    image_type = itk.Image[itk.F, 3]
    if operator == "project":
        rtk_filter = rtk.JosephForwardProjectionImageFilter[image_type, image_type].New()
    elif operator == "backproject":
        rtk_filter = rtk.JosephBackProjectionImageFilter[image_type, image_type].New()
    else:
        rtk_filter = rtk.FDKConeBeamReconstructionFilter[image_type].New()
    output_first = (views, voxels) if operator == "project" else (voxels, views)
    for slot, image in enumerate(output_first):
        rtk_filter.SetInput(slot, image)
    rtk_filter.SetGeometry(orbit)
    return rtk_filter


def rtk_seconds(
    operator: str, volume: np.ndarray, lines: np.ndarray, grid: Grid, geometry: Geometry
) -> float:
    rtk_filter = _rtk_filter(operator, volume, lines, grid, geometry)
    start = time.perf_counter()
    rtk_filter.Update()
    return time.perf_counter() - start


def rtk_fdk(lines: np.ndarray, grid: Grid, geometry: Geometry) -> np.ndarray:
    """RTK's FDK with its plain ramp filter, as [z, y, x]."""
    import itk

    rtk_filter = _rtk_filter("fdk", np.zeros(grid.shape, np.float32), lines, grid, geometry)
    rtk_filter.Update()
    return itk.array_from_image(rtk_filter.GetOutput()).transpose(1, 0, 2)[:, ::-1]


def _spaced(numbers: Iterable) -> str:
    return " ".join(map(str, numbers))


def plastimatch_fdk_seconds(grid: Grid, geometry: Geometry) -> float:
    """Its filtering and back projection as it times them itself, without its files, for views of a ball."""
    view = geometry[0]
    size_mm = _spaced(grid.extent[::-1])
    ball = {"--pattern": "sphere", "--radius": 80, "--dim": "64 64 64", "--volume-size": size_mm}
    orbit = {
        "-a": geometry.views,
        "-N": 360 / geometry.views,
        "--sad": view.source_to_axis,
        "--sid": view.source_to_detector,
        "-r": _spaced(geometry.shape),
        "-z": _spaced(geometry.panel_size),
    }
    with tempfile.TemporaryDirectory() as folder:

        def run(program: str, options: dict[str, object]) -> str:
            words = [str(word) for option in options.items() for word in option]
            command = ["plastimatch", program, *words]
            return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout

        run("synth", {**ball, "--output": "ball.mha"})
        run("drr", {"-t": "pfm", **orbit, "-O": "views/", "-I": "ball.mha"})
        printed = run(
            "fdk", {"-I": "views", "-O": "image.mha", "-r": _spaced(grid.shape[::-1]), "-z": size_mm}
        )
    filtering_s, backprojecting_s = re.findall(r"(?:Filter|Backprojection) time = (\S+)", printed)
    return float(filtering_s) + float(backprojecting_s)


def mbirjax_seconds(
    volume: np.ndarray, lines: np.ndarray, grid: Grid, geometry: Geometry
) -> dict[str, float]:
    import mbirjax

    pixel_mm = geometry.pixel_size[1]
    model = mbirjax.ConeBeamModel(
        lines.shape,
        np.deg2rad(geometry.angles_deg),
        source_detector_dist=float(geometry.source_to_detector[0]),
        source_iso_dist=float(geometry.source_to_axis[0]),
    )
    model.set_params(delta_det_channel=pixel_mm, delta_det_row=pixel_mm, verbose=0)
    model.set_params(recon_shape=(*grid.shape[1:], grid.shape[0]), delta_voxel=grid.voxel_size[2])
    voxels = jnp.asarray(volume.transpose(1, 2, 0))
    views = jnp.asarray(lines)
    return {
        "project": timed(lambda: model.forward_project(voxels), repeats=1).best_s,
        "backproject": timed(lambda: model.back_project(views), repeats=1).best_s,
    }
