"""RTK and mbirjax, from the `peers` extra, and the program plastimatch, set up on our geometry."""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdcbct import Geometry, Grid


def seconds(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The first call's time, which includes any compiling, and the best of the later ones."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return times[0], min(times[1:] or times)


def rtk_filter(
    name: str, volume: np.ndarray, lines: np.ndarray, grid: Grid, geometry: Geometry
) -> tuple[np.ndarray, float]:
    """The output, in our axes, and the seconds of "project", "adjoint", "fdk" or two passes of "sart"."""
    import itk
    from itk import RTK as rtk

    kind = itk.Image[itk.F, 3]

    def image(array: np.ndarray, spacing: list[float]) -> Any:
        made = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        made.SetSpacing(spacing)
        made.SetOrigin([-(n - 1) / 2 * step for n, step in zip(array.shape[::-1], spacing, strict=True)])
        return made

    orbit = rtk.ThreeDCircularProjectionGeometry.New()
    for view in (geometry[n] for n in range(geometry.views)):
        row, column = map(float, view.detector_offset)
        orbit.AddProjection(
            float(view.source_to_axis), float(view.source_to_detector), float(view.angles_deg), column, row
        )
    voxels = image(volume[:, ::-1].transpose(1, 0, 2), [grid.voxel_size[n] for n in (2, 0, 1)])
    views = image(lines, [*geometry.pixel_size[::-1], 1.0])
    step = {
        "project": lambda: rtk.JosephForwardProjectionImageFilter[kind, kind],
        "adjoint": lambda: rtk.JosephBackProjectionImageFilter[kind, kind],
        "fdk": lambda: rtk.FDKConeBeamReconstructionFilter[kind],
        "sart": lambda: rtk.SARTConeBeamReconstructionFilter[kind, kind],
    }[name]().New()
    for slot, given in enumerate((views, voxels) if name == "project" else (voxels, views)):
        step.SetInput(slot, given)
    step.SetGeometry(orbit)
    if name == "sart":
        step.SetNumberOfIterations(2)
    start = time.perf_counter()
    step.Update()
    took = time.perf_counter() - start
    out = itk.array_from_image(step.GetOutput())
    return (out if name == "project" else out.transpose(1, 0, 2)[:, ::-1]), took


def plastimatch_fdk_seconds(grid: Grid, geometry: Geometry) -> float:
    """Its filtering and back projection as it times them itself, without its files, for views of a ball."""
    view, size = geometry[0], " ".join(map(str, grid.extent[::-1]))
    with tempfile.TemporaryDirectory() as folder:

        def run(*words: object) -> str:
            command = ["plastimatch", *map(str, words)]
            return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout

        run(
            "synth",
            "--pattern",
            "sphere",
            "--radius",
            80,
            "--dim",
            "64 64 64",
            "--volume-size",
            size,
            "--output",
            "ball.mha",
        )
        pixels, panel = (" ".join(map(str, each)) for each in (geometry.shape, geometry.panel_size))
        orbit = (
            "-a",
            geometry.views,
            "-N",
            360 / geometry.views,
            "--sad",
            view.source_to_axis,
            "--sid",
            view.source_to_detector,
        )
        run("drr", "-t", "pfm", *orbit, "-r", pixels, "-z", panel, "-O", "views/", "-I", "ball.mha")
        said = run(
            "fdk", "-I", "views", "-O", "image.mha", "-r", " ".join(map(str, grid.shape[::-1])), "-z", size
        )
    filtering, backprojecting = re.findall(r"(?:Filter|Backprojection) time = (\S+)", said)
    return float(filtering) + float(backprojecting)


def mbirjax_seconds(
    volume: np.ndarray, lines: np.ndarray, grid: Grid, geometry: Geometry
) -> dict[str, float]:
    import mbirjax

    pitch = geometry.pixel_size[1]
    model = mbirjax.ConeBeamModel(
        lines.shape,
        np.deg2rad(geometry.angles_deg),
        source_detector_dist=float(geometry.source_to_detector[0]),
        source_iso_dist=float(geometry.source_to_axis[0]),
    )
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(recon_shape=(*grid.shape[1:], grid.shape[0]), delta_voxel=grid.voxel_size[2])
    voxels, views = jnp.asarray(volume.transpose(1, 2, 0)), jnp.asarray(lines)
    return {
        "project": seconds(lambda: model.forward_project(voxels), 1)[1],
        "adjoint": seconds(lambda: model.back_project(views), 1)[1],
    }
