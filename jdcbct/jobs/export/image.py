"""The voxels of an export before they are written, and the simplest case: the result's own grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import Registration, along_patient_axes
from jdcbct.data.result import Result
from jdcbct.io.volumes.volume import to_patient
from jdcbct.jobs.export.quantity import ELECTRON_DENSITY, Quantity
from jdcbct.jobs.planning_ct.placed import Affine, composed, voxels_to_mm
from jdcbct.physics.hounsfield import by_planes

HISTORY = "computed from a cone-beam scan by jdcbct"


class ExportImage(NamedTuple):
    """A result as it will be written.

    Attributes:
        values: The quantity.
        undetermined: The voxels that the scan does not determine.
        to_mm: The map from a voxel's indices (x, y, z, 1) to LPS.
        position: How the patient lay in the scan, such as "HFS".
        history: How the image was made, in words.
        registration: The result's pose in the CT, if the image is on a CT's grid.
        doubts: Those that placing it gave rise to.
    """

    values: Float[np.ndarray, "z y x"]
    undetermined: Bool[np.ndarray, "z y x"]
    to_mm: Affine
    position: str
    history: str
    registration: Registration | None = None
    doubts: tuple[Doubt, ...] = ()


def history_of(result: Result) -> str:
    """How the result was made, in words."""
    smoothing_mm = result.settings.get("smoothing_mm")
    return f"{HISTORY}, smoothed by {smoothing_mm} mm" if smoothing_mm else HISTORY


def determined_voxels(result: Result) -> Bool[np.ndarray, "z y x"]:
    """Those that the scan of `result` determines; all of them, if it does not record which."""
    if result.determined is None:
        return np.ones(result.grid.shape, bool)
    return np.asarray(result.determined)


def on_own_grid(result: Result, quantity: Quantity, position: str) -> ExportImage:
    """The result's own voxels, reordered to run along the patient's axes. Nothing is interpolated.

    Args:
        result: The reconstruction.
        quantity: What the voxels should hold.
        position: How the patient lay in the scan.
    """
    voxels_to_patient = composed(to_patient(position, result.user_frame), voxels_to_mm(result.grid))
    red, to_mm = along_patient_axes(np.asarray(result.red), voxels_to_patient)
    undetermined, _ = along_patient_axes(~determined_voxels(result), voxels_to_patient)
    values = red if quantity is ELECTRON_DENSITY else by_planes(quantity.from_red, red)  # RED needs no copy
    return ExportImage(
        values=values, undetermined=undetermined, to_mm=to_mm, position=position, history=history_of(result)
    )
