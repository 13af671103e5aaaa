"""`jdcbct export`: a result as a volume file or a DICOM series."""

import argparse
from pathlib import Path

from jdcbct.checks.marker import find_marker
from jdcbct.io.atomic import check_output
from jdcbct.io.export import DEFAULT_ENERGY_KEV, TABLE_NAME, export, volume_ending
from jdcbct.io.result_file import read_result
from jdcbct.io.volume import POSITIONS, to_patient
from jdcbct.report.summary import printable

_SIDES = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))
_IDENTITY = {
    "patient_id": "default: UNKNOWN",
    "patient_name": "as Family^Given (default: UNKNOWN)",
    "frame_of_reference": "UID of a frame whose origin is this scan's isocentre (default: a new one)",
    "study_uid": "UID of the study to join (default: a new one)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5")
    parser.add_argument(
        "-o", "--output", required=True, metavar="VOLUME",
        help="a .mha, .nrrd, .nii, .nii.gz or .tif file, or a new folder for a DICOM CT series",
    )  # fmt: skip
    parser.add_argument(
        "--values", type=str.lower, choices=("red", "hu"), help="default: hu for DICOM, else red"
    )
    parser.add_argument(
        "--energy",
        type=float,
        metavar="KEV",
        help=f"write HU at this energy (default: {DEFAULT_ENERGY_KEV:g})",
    )
    parser.add_argument(
        "--patient-position", type=str.upper, choices=POSITIONS, default="HFS",
        help="how the patient lay (default: HFS, head first and supine)",
    )  # fmt: skip
    dicom = parser.add_argument_group("DICOM")
    for name, text in _IDENTITY.items():
        dicom.add_argument(
            "--" + name.replace("_", "-"), metavar="UID" if "UID" in text else "TEXT", help=text
        )


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output
    check_output(output, [arguments.result], folder=Path(output).is_dir() or not Path(output).exists())
    dicom = volume_ending(output) is None
    result = read_result(arguments.result)
    quantity = export(
        output,
        result,
        values=arguments.values,
        energy_kev=arguments.energy,
        patient_position=arguments.patient_position,
        **{name: value for name in _IDENTITY if (value := getattr(arguments, name)) is not None},
    )
    print(printable(f"wrote {output}: {quantity}, for a patient lying {arguments.patient_position}"))
    if (marker := find_marker(result)) is not None:
        place = to_patient(arguments.patient_position, result.user_frame) @ [*marker, 1]
        words = (
            f"{abs(mm):.1f} mm {sides[mm > 0]}" for mm, sides in zip(place.tolist(), _SIDES, strict=True)
        )
        print(f"marker: the one small dense spot is {', '.join(words)}")
    if dicom and quantity.startswith("HU"):
        print(printable(f"its HU-to-RED table is {Path(output) / TABLE_NAME}"))
    print(printable(result.status.trust()))
