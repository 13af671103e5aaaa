"""A result on a planning CT's grid, with the CT itself where the scan does not determine the image."""

import numpy as np

from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.data.result import Result
from jdcbct.data.tolerances import ExportTolerances
from jdcbct.io.volumes.volume import position_in, to_patient
from jdcbct.jobs.export.image import ExportImage, determined_voxels, history_of
from jdcbct.jobs.export.quantity import Quantity
from jdcbct.jobs.export.resampling import resampled_slices
from jdcbct.jobs.planning_ct.density import converted, doubts_about_table
from jdcbct.jobs.planning_ct.placed import composed, inverted, voxels_to_mm
from jdcbct.jobs.planning_ct.registration import find_pose
from jdcbct.physics.hounsfield import continued, table_of

# A voxel is missed if the CT has matter there and the export is empty.
_CT_MATTER_RED = 0.5
_EMPTY_RED = 0.1


def _registered(result: Result, ct: PlanningCt, position: str) -> tuple[Registration, list[Doubt]]:
    """The result's own pose if it was reconstructed with this very CT, and else a new one."""
    if result.registration is not None and result.registration.ct_fingerprint == ct.fingerprint():
        return result.registration, []
    expected = to_patient(position, result.user_frame)
    return find_pose(np.asarray(result.red), result.grid, determined_voxels(result), converted(ct), expected)


def _doubts_about_missed_matter(missed_voxels: int, matter_voxels: int, ct: PlanningCt) -> list[Doubt]:
    if missed_voxels <= ExportTolerances.max_missed_share * matter_voxels:
        return []
    voxel_cm3 = abs(np.linalg.det(ct.to_patient[:, :3])) / 1000
    message = (
        f"the scan misses {missed_voxels * voxel_cm3:.0f} cm³ ({missed_voxels / matter_voxels:.1%}) of the "
        "body and couch in the CT, and the export is empty there, so a dose computed on it may be wrong; "
        "--fill takes them from the CT"
    )
    return [Doubt("cut-body", message)]


def on_ct_grid(result: Result, quantity: Quantity, position: str, ct: PlanningCt, fill: bool) -> ExportImage:
    """Register a result to a CT, and resample it onto the CT's voxels.

    A voxel is undetermined if the scan determines a share s of under half of it. With `fill` it holds
    RED = (the determined part of the result) + (1 − s) × (the CT's RED).

    Args:
        result: The reconstruction.
        quantity: What the voxels should hold.
        position: How the patient should have lain in the scan. The registration has the last word.
        ct: The planning CT.
        fill: Whether to take from the CT what the scan does not determine.
    """
    registration, doubts = _registered(result, ct, position)
    result_to_ct = composed(registration.pose, voxels_to_mm(result.grid))
    to_source = composed(inverted(result_to_ct), ct.to_patient)
    determined = determined_voxels(result)
    scan_red = result.red * determined if fill else np.asarray(result.red)
    red_slices = resampled_slices(scan_red, to_source, ct.hu.shape)
    share_slices = resampled_slices(determined.astype(np.float32), to_source, ct.hu.shape)

    table_hu, table_red = table_of(ct)
    has_ct_scale = quantity.table is not None and np.array_equal(
        quantity.table.T, continued(table_hu, table_red)
    )
    matter_hu = np.interp(_CT_MATTER_RED, table_red, table_hu)
    values = np.empty(ct.hu.shape, np.float32)
    undetermined = np.empty(ct.hu.shape, bool)
    matter_voxels = 0
    missed_voxels = 0
    for index, (red, determined_share, hu) in enumerate(zip(red_slices, share_slices, ct.hu, strict=True)):
        undetermined[index] = determined_share < 0.5
        if fill:
            red += (1 - determined_share).clip(0) * np.interp(hu, table_hu, table_red)
        values[index] = quantity.from_red(red)
        if fill and has_ct_scale:  # by way of RED, the HU beyond the table's ends would be lost
            np.copyto(values[index], hu, where=determined_share == 0)
        matter = hu > matter_hu
        matter_voxels += int(matter.sum())
        missed_voxels += int((matter & undetermined[index] & (red < _EMPTY_RED)).sum())

    doubts += _doubts_about_missed_matter(missed_voxels, matter_voxels, ct)
    history = f"{history_of(result)}, registered to a CT with an agreement of {registration.agreement:.2f}"
    if fill:
        doubts += doubts_about_table(ct)
        history += " and filled from it where the scan does not determine the image"
    return ExportImage(
        values=values,
        undetermined=undetermined,
        to_mm=ct.to_patient,
        position=position_in(registration.pose, result.user_frame),
        history=history,
        registration=registration,
        doubts=tuple(doubts),
    )
