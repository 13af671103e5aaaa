"""A result as a volume for other software: on its own grid or a planning CT's, with its doubts."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.memory import require_memory
from jdcbct._util.validation import validated
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt, Registration, along_patient_axes
from jdcbct.data.result import Result, Status
from jdcbct.io.atomic import PathLike, atomic_output, together
from jdcbct.io.ct.reading import read_ct
from jdcbct.io.ct.table import read_ct_table
from jdcbct.io.volumes.quantity import ELECTRON_DENSITY, Quantity, hounsfield_units, stopping_power
from jdcbct.io.volumes.volume import Volume, position_in, to_patient, volume_at, write_tiff
from jdcbct.jobs.export.onto_ct import onto_ct
from jdcbct.jobs.export.request import WRITERS, Request, volume_ending
from jdcbct.jobs.planning_ct.placed import composed, voxels_to_mm
from jdcbct.physics.hounsfield import DEFAULT_ENERGY_KEV as DEFAULT_ENERGY_KEV
from jdcbct.physics.hounsfield import by_planes
from jdcbct.physics.hounsfield import hounsfield_table as hounsfield_table

TABLE_NAME = "hu_to_red.csv"
_MASK = "1 where the scan does not determine the image"


class Exported(NamedTuple):
    """`position` is how the patient was taken to lie in the scan."""

    quantity: Quantity
    position: str
    registration: Registration | None
    status: Status


def _ct_and_table(request: Request) -> tuple[PlanningCt | None, np.ndarray | None]:
    table = None if request.ct_table is None else read_ct_table(request.ct_table)
    if request.like is None:
        return None, table
    ct = request.like if isinstance(request.like, PlanningCt) else read_ct(request.like)
    ct = ct if table is None else dataclasses.replace(ct, table=table)
    folders = {Path(header.filename).resolve().parent for header in ct.headers}
    if (path := request.structure) and Path(path).exists() and Path(path).resolve().parent in folders:
        raise InputError(f"{path} is one of the files beside the CT, which is an input; choose a new name")
    # Planning systems want axial slices, and TIFF cannot state any other order.
    reorder = not ct.headers if request.dicom else WRITERS[volume_ending(request.path) or ""] is write_tiff
    return ct.in_patient_axes() if reorder else ct, ct.table


def _quantity(request: Request, result: Result, table: np.ndarray | None) -> Quantity:
    if request.kind == "spr":
        return stopping_power(request.proton_energy_mev, result.settings)
    if request.kind == "red":
        return ELECTRON_DENSITY
    if request.energy_kev is not None and request.ct_table is not None:
        raise InputError("HU are either those of an energy or those of the CT's table; leave one out")
    return hounsfield_units(request.energy_kev, table if request.energy_kev is None else None)


def _doubts_of(
    request: Request, result: Result, quantity: Quantity, table: np.ndarray | None
) -> Iterator[Doubt]:
    if result.determined is None and (request.fill or request.mask or request.structure):
        yield Doubt(
            "coverage",
            "the result does not record which voxels the scan determines, so all of its grid is taken as "
            "determined; reconstruct it again",
        )
    if request.fill and table is None:
        yield Doubt(
            "ct-table",
            f"the CT's HU are taken as those of tissue at {DEFAULT_ENERGY_KEV:g} keV where it fills the "
            "image; give its own calibration with --ct-table",
        )
    on_table = table is not None and quantity.table is not None and request.energy_kev is None
    if table is not None and on_table and (above := np.count_nonzero(result.red > table[-1, 1] + 0.01)):
        yield Doubt(
            "ct-table",
            f"{above} voxels are denser than the end of the CT's table, at a RED of {table[-1, 1]:g}; "
            f"their HU follow its last segment, so extend the planning system's table as {TABLE_NAME} does",
        )


def _registered(result: Result, ct: PlanningCt, lying: np.ndarray) -> tuple[Registration, list[Doubt]]:
    if result.registration is not None and result.registration.ct_fingerprint == ct.fingerprint():
        return result.registration, []
    from jdcbct.jobs.planning_ct.registration import find_pose  # SimpleITK is slow to import

    return find_pose(np.asarray(result.red), result.grid, result.determined, ct, lying)


def _seen(result: Result) -> Bool[np.ndarray, "z y x"]:
    return np.ones(result.grid.shape, bool) if result.determined is None else np.asarray(result.determined)


def _write_volume(draft: Path, volume: Volume) -> None:
    with draft.open("wb") as file:
        WRITERS[volume_ending(draft) or ""](file, volume)


def deliver(request: Request, result: Result) -> Exported:
    """All that can be refused at once is, before the registration and the resampling."""
    request.check_paths()
    if not np.isfinite(result.red).all():
        raise InputError("the volume holds NaN or infinite values; reconstruct it again")
    ct, table = _ct_and_table(request)
    quantity, ct_position = _quantity(request, result, table), None if ct is None else ct.position
    found = result.registration and position_in(result.registration.pose, result.user_frame)
    position = (request.patient_position or found or ct_position or "HFS").upper()
    lying = to_patient(position, result.user_frame)
    if request.dicom:
        from jdcbct.io.dicom.identity import Identity  # pydicom is slow to import
        from jdcbct.io.dicom.series import filed, write_series
        from jdcbct.io.dicom.structure import write_structure

        label, identity = quantity.label + "+CT" * request.fill, Identity(**request.identity)
        series = filed(result, label, identity, ct, request.series_number, request.series_description)
    needed = 7 * result.red.size if ct is None else 18 * result.red.size + 6 * ct.hu.size
    require_memory(needed, "this export", "use a machine with more")

    doubts, registration = list(_doubts_of(request, result, quantity, table)), None
    history = "computed from a cone-beam scan by jdcbct"
    if ct is None:
        placed = composed(lying, voxels_to_mm(result.grid))
        red, to_mm = along_patient_axes(np.asarray(result.red), placed)
        values = red if quantity is ELECTRON_DENSITY else by_planes(quantity.from_red, red)
        unseen = along_patient_axes(~_seen(result), placed)[0]
    else:
        registration, of_pose = _registered(result, ct, lying)
        position = position_in(registration.pose, result.user_frame)
        values, unseen, of_body = onto_ct(
            result, _seen(result), ct, registration.pose, quantity, request.fill
        )
        to_mm, doubts = ct.to_patient, of_pose + of_body + doubts
        history += f", registered to a CT with an agreement of {registration.agreement:.2f}"
        history += " and filled from it where the scan does not determine the image" * request.fill
    told = [f"the reconstruction warned: {doubt.message}" for doubt in result.status.warnings]
    for message in told + [doubt.message for doubt in doubts]:
        warnings.warn(message, DataWarning, stacklevel=4)
    status = dataclasses.replace(result.status, warnings=(*result.status.warnings, *doubts))
    volume = volume_at(values, to_mm, quantity.name, status)
    mask = volume._replace(values=unseen, quantity=_MASK)

    with together(), atomic_output(request.path, folder=request.dicom) as draft:

        def beside(path: PathLike) -> contextlib.AbstractContextManager[Path]:
            return (
                contextlib.nullcontext(draft / Path(path).name)
                if request.in_series(path)
                else atomic_output(path)
            )

        if not request.dicom:
            _write_volume(draft, volume)
        else:
            uids = write_series(draft, volume, quantity, ct_position or position, series, history)
            if quantity.table is not None:
                np.savetxt(
                    draft / TABLE_NAME,
                    quantity.table,
                    "%.2f,%.5f",
                    header=f"{quantity.name},RED",
                    comments="",
                )
            if request.structure is not None:
                with beside(request.structure) as file:
                    write_structure(file, mask, series, *uids)
        if request.mask is not None:
            with beside(request.mask) as file:
                _write_volume(file, mask)
    return Exported(quantity, position, registration, status)


@validated
def export(
    path: PathLike,
    result: Result,
    *,
    values: str | None = None,
    energy_kev: float | None = None,
    proton_energy_mev: float | None = None,
    patient_position: str | None = None,
    like: PathLike | PlanningCt | None = None,
    ct_table: Any = None,
    fill: bool = False,
    mask: PathLike | None = None,
    structure: PathLike | None = None,
    series_number: int | None = None,
    series_description: str | None = None,
    **identity: str,
) -> str:
    """Write a result in the patient's LPS axes, for other software.

    If the scan's geometry came from matrices or vectors, the volume lands in their frame. The result's
    warnings are issued again as a `DataWarning` each. The file's header holds them too, with whether the
    scanner was commissioned and which checks could not run. All the outputs appear together, or none does.

    Args:
        path: A name ending in .mha, .nrrd, .nii, .nii.gz, .tif or .tiff, or a new or empty folder for a DICOM
            CT series.
        result: The reconstruction.
        values: "red", "hu" or "spr", the proton stopping power relative to water. The default is the one
            whose energy is given, else HU for DICOM and RED for a file.
        energy_kev: The energy of the HU, from 30 to 800 keV. By default they are on the CT's table if there
            is one, and otherwise at 70 keV.
        proton_energy_mev: The energy of the stopping power; by default 100 MeV.
        patient_position: How the patient lay in the scan, in DICOM's terms: HFS, HFP, FFS, FFP, HFDR, HFDL,
            FFDR or FFDL. The default is the one found by registration to a CT, else HFS.
        like: A planning CT, or its path. The result is registered to it, unless it was reconstructed with it,
            and written on its grid and in its frame. A series joins a DICOM CT's patient and study.
        ct_table: The CT scanner's HU and RED, as for `read_ct`.
        fill: Whether to take from the CT what the scan does not determine. Otherwise, beyond the result's
            grid is vacuum.
        mask: A volume file to write too, on the same grid: 1 where the scan does not determine the image.
        structure: For DICOM only: a .dcm file to write too, with those voxels as an RT structure.
        series_number, series_description: For DICOM only. By default they tell scans apart by date and name.
        **identity: For DICOM only: `patient_id`, `patient_name`, `frame_of_reference` and `study_uid`.

    Returns:
        The name of the quantity written, such as "HU at 70 keV".
    """
    request = Request(
        path, values, energy_kev, proton_energy_mev, patient_position, like, ct_table, fill, mask, structure,
        series_number, series_description, identity,
    )  # fmt: skip
    return deliver(request, result).quantity.name
