"""A small planning CT, and DICOM series of it as clinics save them."""

import warnings

import numpy as np
import pydicom
import SimpleITK
from pydicom import uid

SPACING, ORIGIN = np.array([4.0, 3.0, 5.0]), np.array([-40.0, 100.5, -300.0])  # x, y, z
HU = np.full((7, 18, 22), -1000, np.int16)
HU[:, 3:-3, 3:-3] = np.random.default_rng(1).integers(-50, 600, (7, 12, 16)) * 2
TABLE = np.array([[-1000, 0], [-100, 0.951], [0, 1], [45, 1.04], [1400, 1.78], [3000, 2.66]])
HEADER = {
    "SOPClassUID": uid.CTImageStorage, "Modality": "CT", "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
    "SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Zoë", "PatientID": "P 7",
    "PatientBirthDate": "19500102", "PatientSex": "F", "PatientPosition": "HFS", "StudyID": "4",
    "StudyDate": "20260302", "StudyTime": "101500", "StudyInstanceUID": "2.25.1", "SeriesNumber": 2,
    "SeriesInstanceUID": "2.25.2", "FrameOfReferenceUID": "2.25.3", "RescaleSlope": 1,
    "RescaleIntercept": -1024, "ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "AccessionNumber": "",
    "ReferringPhysicianName": "", "PositionReferenceIndicator": "",
}  # fmt: skip


def dataset(**attributes):
    made = pydicom.Dataset()
    made.update({key: value for key, value in attributes.items() if value is not None})
    return made


def series(folder, hu=HU, each=lambda k: {}, spacing=SPACING, origin=ORIGIN, finish=None, **changes):
    """A file for each slice, with no ending and named out of order. None leaves an attribute out."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"IM{k * 37 % 1009}" for k in range(len(hu))]
    for k, path in enumerate(paths):
        own = {
            "SOPInstanceUID": uid.generate_uid(),
            "InstanceNumber": k + 1,
            "PixelSpacing": list(spacing[1::-1]),
            "ImagePositionPatient": list(np.add(origin, [0, 0, k * spacing[2]])),
        }
        with warnings.catch_warnings(action="ignore"):
            image = dataset(**HEADER | own | changes | each(k))
            stored = (hu[k] - image.get("RescaleIntercept", 0)) / image.get("RescaleSlope", 1)
            image.set_pixel_data(
                np.rint(stored).astype(np.int16), "MONOCHROME2", 16, generate_instance_uid=False
            )
            if finish:
                finish(image)
            image.save_as(path, enforce_file_format=True)
    return paths


def volume(path, hu=HU, spacing=SPACING, origin=ORIGIN, direction=(1, 0, 0, 0, 1, 0, 0, 0, 1)):
    image = SimpleITK.GetImageFromArray(hu)
    image.SetSpacing(list(spacing))
    image.SetOrigin(list(origin))
    image.SetDirection(np.ravel(direction).astype(float).tolist())
    SimpleITK.WriteImage(image, path)
    return path


def read(path):
    names = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames
    return SimpleITK.ReadImage(names(str(path)) if path.is_dir() else path)
