"""A volume as a derived DICOM CT series, one file a slice."""

import datetime
import io
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import config, uid
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.valuerep import format_number_as_ds

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct._version import __version__
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.result import Result
from jdcbct.io.dicom.identity import Identity, check_text, owner_of, spelt_in
from jdcbct.io.text.dates import stated_date
from jdcbct.io.volumes.quantity import Quantity
from jdcbct.io.volumes.volume import Volume, plain_text

_STORED = np.iinfo(np.int16)
_MOST_SERIES = 2**31 - 1
_FIRST_DAY, _DAYS, _PER_DAY = datetime.datetime(2000, 1, 1), 21_000, 100_000


class Series(NamedTuple):
    """How a series is filed. `owner` has the attributes of its patient, study and frame."""

    owner: dict[str, Any]
    number: int
    description: str
    scan_name: str
    taken: dict[str, str]
    """The scan's "Date" and "Time", as far as they are known."""


def _moment(when: datetime.datetime) -> dict[str, str]:
    return {"Date": f"{when:%Y%m%d}", "Time": f"{when:%H%M%S}"}


def _own_number(result: Result, label: str, when: datetime.datetime | None) -> int:
    """In order of the scans' days. A checksum keeps exports apart that know nothing of each other."""
    checksum = zlib.crc32(ascii((label, result.scan_name, result.scan_date)).encode())
    for plane in np.asarray(result.red):
        checksum = zlib.crc32(plane.tobytes(), checksum)
    day = (checksum // _PER_DAY if when is None else (when - _FIRST_DAY).days) % _DAYS + 1
    return day * _PER_DAY + checksum % _PER_DAY


def filed(
    result: Result,
    label: str,
    identity: Identity,
    ct: PlanningCt | None,
    number: Any = None,
    description: Any = None,
) -> Series:
    """Check what the user gives, and choose the rest. `label` says in short what the series holds."""
    header = ct.headers[0] if ct is not None and ct.headers else None
    stated = stated_date(result.scan_date, "the result's scan_date")
    when = datetime.datetime.fromisoformat(stated).replace(tzinfo=None) if stated else None
    has_time = "T" in stated
    taken = {} if when is None else {k: v for k, v in _moment(when).items() if has_time or k == "Date"}
    owner = owner_of(identity, header, taken or _moment(datetime.datetime.now()))
    ct_number = None if header is None else header.get("SeriesNumber")
    if number is None:
        number = _own_number(result, label, when)
        number += number == ct_number
    elif not isinstance(number, int | np.integer) or not 0 < number <= _MOST_SERIES:
        raise InputError(f"the series number must be a whole number from 1 to {_MOST_SERIES}, not {number!r}")
    elif number == ct_number:
        raise InputError(f"{number} is the CT's own series number; choose another, or leave it out")
    if description is None:
        date = "" if when is None else when.isoformat(" ", "minutes")[: 16 if has_time else 10]
        name = plain_text([result.scan_name.replace("\\", "/")])
        # Names in a course tend to differ at their ends.
        while len(f"WARNING {date} {name} jdcbct {label}".encode()) > 64:
            name = "~" + name[2:]
        description = " ".join(
            filter(None, [date, name, "jdcbct", label, "" if date or name else str(number)])
        )
    check_text(description, "series description")
    return Series(owner, int(number), description, result.scan_name, taken)


def decimals(*values: float) -> list[str]:
    return [format_number_as_ds(round(float(value), 8) + 0.0) for value in values]


def dataset(**attributes: Any) -> Any:
    """The values are checked beforehand, and a CT's flawed identifier is kept on purpose."""
    made = Dataset()
    for keyword, value in attributes.items():
        made.add(DataElement(keyword, dictionary_VR(keyword), value, validation_mode=config.IGNORE))
    return made


def new_series(series: Series, volume: Volume, syntax: str, **attributes: Any) -> Any:
    """What the images and the structure set have in common, with `attributes` on top."""
    common = {
        "Manufacturer": "jdcbct",
        "ManufacturerModelName": "jdcbct",
        "SoftwareVersions": __version__,
        "SeriesInstanceUID": uid.generate_uid(None),
        "SeriesNumber": series.number,
        "SeriesDescription": plain_text(["WARNING " * bool(volume.status.warnings) + series.description], 64),
    }
    common |= {f"InstanceCreation{part}": text for part, text in _moment(datetime.datetime.now()).items()}
    common |= {f"Series{part}": text for part, text in series.taken.items()}
    terms, given = series.owner["SpecificCharacterSet"], series.owner | common | attributes
    made = dataset(**{key: spelt_in(terms, v) if isinstance(v, str) else v for key, v in given.items()})
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = syntax
    return made


def save_instance(path: Path, instance: Any) -> str:
    """Under a new UID, which is returned."""
    instance.SOPInstanceUID = instance.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid(None)
    # In memory first: pydicom would bury a full disk's error in a traceback.
    instance.save_as(encoded := io.BytesIO(), enforce_file_format=True)
    path.write_bytes(encoded.getvalue())
    return instance.SOPInstanceUID


def write_series(
    folder: Path, volume: Volume, quantity: Quantity, position: str, series: Series, history: str
) -> tuple[str, list[str]]:
    """Returns the UIDs of the series and of its images. `history` says how the volume was made."""
    hounsfield, normal = quantity.table is not None, np.cross(*volume.direction.T[:2])
    scan = [f"scan: {series.scan_name}"] * bool(series.scan_name)
    image = new_series(
        series,
        volume,
        uid.ExplicitVRLittleEndian,
        SOPClassUID=uid.CTImageStorage,
        Modality="CT",
        ImageType=["DERIVED", "SECONDARY", "AXIAL"],
        DerivationDescription=plain_text([f"{volume.quantity}, {history}; {volume.status.trust()}"], 1024),
        ImageComments=plain_text([volume.doubts[0], *scan, *volume.doubts[1:]], 10240),
        PatientPosition=position,
        ImageOrientationPatient=decimals(*volume.direction.T[:2].ravel()),
        PixelSpacing=decimals(*volume.spacing[1::-1]),
        SliceThickness=decimals(abs(volume.to_mm[:, 2] @ normal))[0],
        RescaleIntercept="0",
        RescaleSlope="1" if hounsfield else "0.001",
        RescaleType=quantity.rescale_type,
        WindowCenter="40" if hounsfield else "1",
        WindowWidth="400" if hounsfield else "1",
        **dict.fromkeys(("KVP", "AcquisitionNumber", "Laterality")),
        **{event + part: text for event in ("Acquisition", "Content") for part, text in series.taken.items()},
    )
    images, clipped = [], 0
    for index, plane in enumerate(volume.values):
        stored = np.rint(plane / float(image.RescaleSlope))
        clipped += int((stored > _STORED.max).sum())
        image.set_pixel_data(
            np.clip(stored, _STORED.min, _STORED.max).astype("<i2", order="C"), "MONOCHROME2", 16,
            generate_instance_uid=False,
        )  # fmt: skip
        corner = volume.to_mm @ [0, 0, index, 1]
        image.InstanceNumber = index + 1
        image.ImagePositionPatient = decimals(*corner)
        image.SliceLocation = decimals(corner @ normal)[0]
        images.append(save_instance(folder / f"CT{index + 1:05d}.dcm", image))
    if clipped:
        warn_of_data(f"{clipped} voxels are above what 16 bits hold and are clipped; export MHA to keep them")
    return image.SeriesInstanceUID, images
