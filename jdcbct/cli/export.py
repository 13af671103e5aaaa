"""`jdcbct export`: a result as a volume file or a DICOM series."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.data.result import Result
from jdcbct.io.atomic import check_output
from jdcbct.io.native.result_file import read_result
from jdcbct.io.volumes.quantity import DEFAULT_PROTON_MEV
from jdcbct.io.volumes.volume import POSITIONS, to_patient
from jdcbct.jobs.export.job import DEFAULT_ENERGY_KEV, TABLE_NAME, Exported, deliver
from jdcbct.jobs.export.marker import find_marker
from jdcbct.jobs.export.request import VALUES, Request
from jdcbct.report.summary import describe_pose, printable

_SIDES = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))
_IDENTITY = {
    "patient_id": "default: the CT's, else UNKNOWN",
    "patient_name": "as Family^Given (default: the CT's, else UNKNOWN)",
    "frame_of_reference": "UID of the frame that its coordinates are in (default: the CT's, else a new one)",
    "study_uid": "UID of the study to join (default: the CT's, else a new one)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5")
    parser.add_argument(
        "-o", "--output", required=True, metavar="VOLUME",
        help="a .mha, .nrrd, .nii, .nii.gz or .tif file, or a new folder for a DICOM CT series",
    )  # fmt: skip
    parser.add_argument(
        "--values", type=str.lower, choices=VALUES,
        help="spr is proton stopping power relative to water (default: hu for DICOM, else red)",
    )  # fmt: skip
    parser.add_argument(
        "--energy", type=float, metavar="KEV",
        help=f"write HU at this energy (default: {DEFAULT_ENERGY_KEV:g}); with spr, the protons' in MeV",
    )  # fmt: skip
    parser.add_argument(
        "--proton-energy", type=float, metavar="MEV",
        help=f"write stopping power at this energy (default: {DEFAULT_PROTON_MEV:g})",
    )  # fmt: skip
    parser.add_argument(
        "--patient-position", type=str.upper, choices=POSITIONS,
        help="how the patient lay (default: as registered to a CT, else HFS, head first supine)",
    )  # fmt: skip
    parser.add_argument(
        "--mask", metavar="FILE", help="also write 1 where the scan does not determine the image"
    )
    ct = parser.add_argument_group("planning CT")
    ct.add_argument(
        "--like", metavar="CT",
        help="write on the grid and in the frame of this DICOM folder, or MHA, NRRD or NIfTI file, in HU",
    )  # fmt: skip
    ct.add_argument("--fill", action="store_true", help="take from the CT what the scan does not determine")
    ct.add_argument(
        "--ct-table", metavar="TABLE", help="its scanner's HU and RED; HU are written on this table"
    )
    dicom = parser.add_argument_group("DICOM")
    dicom.add_argument(
        "--structure",
        metavar="FILE.dcm",
        help="also write what the scan does not determine as an RT structure",
    )
    dicom.add_argument("--series-number", type=int, metavar="N", help="default: its own, in order of the day")
    dicom.add_argument("--series-description", metavar="TEXT", help="default: the scan's date and name")
    for name, text in _IDENTITY.items():
        dicom.add_argument(
            "--" + name.replace("_", "-"), metavar="UID" if "UID" in text else "TEXT", help=text
        )


def _request(arguments: argparse.Namespace) -> Request:
    energy_kev, proton_mev = arguments.energy, arguments.proton_energy
    if arguments.values == "spr" and energy_kev is not None:
        if proton_mev not in (None, energy_kev):
            raise InputError("with spr, --energy and --proton-energy are the same thing; give one of them")
        energy_kev, proton_mev = None, energy_kev
    names = "values patient_position like ct_table fill mask structure series_number series_description"
    return Request(
        arguments.output,
        energy_kev=energy_kev,
        proton_energy_mev=proton_mev,
        identity={name: value for name in _IDENTITY if (value := getattr(arguments, name)) is not None},
        **{name: getattr(arguments, name) for name in names.split()},
    )


def _summary(request: Request, result: Result, done: Exported) -> Iterator[str]:
    yield f"wrote {request.path}: {done.quantity.name}, for a patient lying {done.position}"
    for path in filter(None, (request.mask, request.structure)):
        yield f"wrote {path}: the voxels that the scan does not determine"
    if (found := done.registration) is not None:
        source = ", from the reconstruction" * (found is result.registration)
        yield f"pose in the CT{source}: {describe_pose(found, result.user_frame)}"
        yield (
            "what the scan does not determine is taken from the CT"
            if request.fill
            else "beyond the result's grid is vacuum; --fill would take it from the CT"
        )
    if (marker := find_marker(result)) is not None:
        place = (to_patient(done.position, result.user_frame) @ np.append(marker, 1)).tolist()
        words = (f"{abs(mm):.1f} mm {sides[mm > 0]}" for mm, sides in zip(place, _SIDES, strict=True))
        yield f"marker: the one small dense spot is {', '.join(words)}{' of the isocentre' * bool(found)}"
    if request.dicom and done.quantity.table is not None:
        advice = ", not the CT's; --ct-table would put them on that" * bool(found and not request.ct_table)
        yield f"its HU-to-RED table is {Path(request.path) / TABLE_NAME}{advice}"
    yield done.status.trust()


def run(arguments: argparse.Namespace) -> None:
    check_output(output := arguments.output, [arguments.result], folder=not Path(output).is_file())
    request = _request(arguments)
    request.check_paths(arguments.result)
    result = read_result(arguments.result)
    for line in _summary(request, result, deliver(request, result)):
        print(printable(line))
