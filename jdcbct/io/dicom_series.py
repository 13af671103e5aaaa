"""A volume as a derived DICOM CT series, one file a slice."""

import dataclasses
import datetime
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.valuerep import format_number_as_ds

from jdcbct._version import __version__
from jdcbct.errors import DataWarning, InputError
from jdcbct.io.volume import Volume
from jdcbct.result import Status

_STORED = np.iinfo(np.int16)
_UNKNOWN = (
    "PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber",
    "PositionReferenceIndicator", "KVP", "AcquisitionNumber", "Laterality",
)  # fmt: skip
# An ISO object identifier starts with 0, 1 or 2, and only 2 has more than 40 branches.
_OBJECT_IDENTIFIER = re.compile(r"([01]\.[1-3]?[0-9]|2\.(0|[1-9][0-9]*))(\.(0|[1-9][0-9]*))*")


def _check_uid(value: str, name: str) -> None:
    if not (isinstance(value, str) and len(value) <= 64 and _OBJECT_IDENTIFIER.fullmatch(value)):
        fault = (
            "up to 64 digits and dots, with no leading zeros, that start with 2, or with 0 or 1 and then a "
            "number under 40"
        )
    elif not value.strip("0.") or f"{value}.".startswith("1.2.840.10008."):
        fault = "one that is neither all zeros nor among the standard's own, under 1.2.840.10008"
    else:
        return
    raise InputError(
        f"the {name} must be a DICOM UID: {fault}. It is {value!r}; copy it again, or leave it out"
    )


@dataclasses.dataclass(frozen=True)
class Identity:
    """Whose series it is. A UID that is not given is made anew."""

    patient_id: str = "UNKNOWN"
    patient_name: str = "UNKNOWN^"
    frame_of_reference: str | None = None
    study_uid: str | None = None

    def __post_init__(self) -> None:
        for name, text in (("patient ID", self.patient_id), ("patient name", self.patient_name)):
            if not isinstance(text, str) or "\\" in text or not text.isprintable() or len(text.encode()) > 64:
                raise InputError(f"the {name} must be at most 64 bytes of printable text, with no backslash")
        spellings = self.patient_name.split("=")
        if len(spellings) > 3 or any(spelling.count("^") > 4 for spelling in spellings):
            raise InputError(
                f"the patient name {self.patient_name!r} has too many parts; write it as "
                "Family^Given^Middle^Prefix^Suffix, in at most three scripts with = between them"
            )
        for name, value in (("frame of reference", self.frame_of_reference), ("study UID", self.study_uid)):
            if value is not None:
                _check_uid(value, name)
        if self.study_uid is not None and self.study_uid == self.frame_of_reference:
            raise InputError(
                "the study UID and the frame of reference are the same, but a UID names one thing only; "
                "copy StudyInstanceUID and FrameOfReferenceUID, or leave one out"
            )


def _decimals(*values: float) -> list[str]:
    return [format_number_as_ds(round(float(value), 8) + 0.0) for value in values]


def _text(lines: list[str], most_bytes: int) -> str:
    """Free text with no control characters of its own, cut to what its attribute holds."""
    text = "\r\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines).encode()
    return (text if len(text) <= most_bytes else text[: most_bytes - 3] + b"...").decode(errors="ignore")


def _series(volume: Volume, position: str, identity: Identity, status: Status, hounsfield: bool) -> Dataset:
    origin = f"{volume.quantity}, computed from a cone-beam scan by jdcbct"
    doubts = [f"warning ({doubt.code}): {doubt.message}" for doubt in status.warnings]
    doubts += [f"not checked ({doubt.code}): {doubt.message}" for doubt in status.unchecked]
    now = datetime.datetime.now()
    series: Any = Dataset()  # pydicom takes keywords as keys, but its annotations do not say so
    series.update(dict.fromkeys(_UNKNOWN))
    for event in ("Study", "Series", "Content", "InstanceCreation"):
        series.update({f"{event}Date": f"{now:%Y%m%d}", f"{event}Time": f"{now:%H%M%S}"})
    series.update(
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
            "DerivationDescription": _text([f"{origin}; {status.trust()}"], 1024),
            "ImageComments": _text([status.trust(), *doubts], 10240),
            "SeriesDescription": f"jdcbct {volume.quantity}",
            "Manufacturer": "jdcbct",
            "ManufacturerModelName": "jdcbct",
            "SoftwareVersions": __version__,
            "PatientID": identity.patient_id,
            "PatientName": identity.patient_name,
            "PatientPosition": position,
            "StudyID": "1",
            "SeriesNumber": 1,
            "StudyInstanceUID": identity.study_uid or uid.generate_uid(None),
            "SeriesInstanceUID": uid.generate_uid(None),
            "FrameOfReferenceUID": identity.frame_of_reference or uid.generate_uid(None),
            "ImageOrientationPatient": _decimals(*volume.direction.T[:2].ravel()),
            "PixelSpacing": _decimals(*volume.spacing[1::-1]),
            "SliceThickness": _decimals(volume.spacing[2])[0],
            "RescaleIntercept": "0",
            "RescaleSlope": "1" if hounsfield else "0.001",
            "RescaleType": "HU"
            if hounsfield
            else "EDW",  # DICOM's term for electron density relative to water
            "WindowCenter": "40" if hounsfield else "1",
            "WindowWidth": "400" if hounsfield else "1",
        }
    )
    if identity.study_uid:  # the study's own date is not known here
        series.update(dict.fromkeys(("StudyDate", "StudyTime", "StudyID")))
    series.file_meta = FileMetaDataset()
    series.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return series


def write_series(
    folder: Path, volume: Volume, position: str, identity: Identity, status: Status, hounsfield: bool
) -> None:
    image, clipped = _series(volume, position, identity, status, hounsfield), 0
    for index, plane in enumerate(volume.values):
        stored = np.rint(plane / float(image.RescaleSlope))
        clipped += int((stored > _STORED.max).sum())
        image.set_pixel_data(
            np.clip(stored, _STORED.min, _STORED.max).astype("<i2", order="C"), "MONOCHROME2", 16,
            generate_instance_uid=False,
        )  # fmt: skip
        corner = volume.origin + index * volume.spacing[2] * volume.direction[:, 2]
        image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid(None)
        image.InstanceNumber = index + 1
        image.ImagePositionPatient = _decimals(*corner)
        image.SliceLocation = _decimals(corner @ volume.direction[:, 2])[0]
        # In memory first: pydicom would bury a full disk's error in a traceback.
        image.save_as(encoded := io.BytesIO(), enforce_file_format=True)
        (folder / f"CT{index + 1:05d}.dcm").write_bytes(encoded.getvalue())
    if clipped:
        message = f"{clipped} voxels are above what 16 bits hold and are clipped; export MHA to keep them"
        warnings.warn(message, DataWarning, stacklevel=2)
