"""A planning CT from a DICOM series or a volume file, checked to be in HU and mm."""

import dataclasses
import gzip
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int16, Real

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_volume_size
from jdcbct._util.memory import require_memory
from jdcbct._util.validation import validated
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.io.atomic import PathLike
from jdcbct.io.ct.table import read_ct_table
from jdcbct.io.damage import decoding
from jdcbct.physics.hounsfield import TOP_HU

_VOLUME_ENDINGS = (".mha", ".mhd", ".nrrd", ".nhdr", ".nii", ".nii.gz")
_LOWEST_HU = -1024


def _check_whole_nifti(path: Path, reader: Any) -> None:
    """ITK reads what is missing as zeros, which are water."""
    with decoding(path), path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        start, bits = (float(reader.GetMetaData(key)) for key in ("vox_offset", "bitpix"))
        held = (gzip.GzipFile(fileobj=file) if packed else file).seek(0, os.SEEK_END)
        if held < start + bits / 8 * math.prod(reader.GetSize()):
            raise ValueError("it ends before its voxels do")


def _read_volume(path: Path) -> PlanningCt:
    import SimpleITK  # slow to import

    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        size = reader.GetSize()
        if len(size) < 3 or min(size[:3]) < 2 or math.prod(size[3:]) * reader.GetNumberOfComponents() != 1:
            raise InputError(f"{path} must have three axes and one value in each voxel; save the CT so")
        check_volume_size(size[:3])
        require_memory(12 * math.prod(size), f"reading {path}", "crop the CT")
        if reader.HasMetaDataKey("vox_offset") and path.name.lower().endswith((".nii", ".nii.gz")):
            _check_whole_nifti(path, reader)
        image = reader.Execute()
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"{path} is truncated, damaged or unreadable ({reason}); copy it again") from None
    steps = (np.reshape(image.GetDirection(), (len(size), -1)) * image.GetSpacing())[:3, :3]
    voxel_mm = np.linalg.norm(steps, axis=0)
    # The widest CT, if it were given in cm, would be 70 across.
    if (voxel_mm.min() < 0.5 and (voxel_mm * size[:3]).max() < 75) or voxel_mm.max() > 50:
        raise InputError(
            f"the voxels of {path} measure {' × '.join(f'{mm:.3g}' for mm in voxel_mm)}, which cannot be a "
            "planning CT's in mm; save its spacing and origin in mm"
        )
    hu = SimpleITK.GetArrayFromImage(image).reshape(size[2::-1])
    return PlanningCt(hu, np.column_stack([steps, image.GetOrigin()[:3]]))


def _whole_hounsfield(values: Real[np.ndarray, "z y x"], path: Path) -> Int16[np.ndarray, "z y x"]:
    """Padding, whether NaN or far below air, becomes air."""
    hu, counts = np.empty(values.shape, np.int16), np.zeros(6)
    for index, plane in enumerate(values):
        plane = np.nan_to_num(plane.astype(np.float32), nan=-2000, posinf=TOP_HU)
        hu[index] = np.rint(plane.clip(_LOWEST_HU, TOP_HU))
        counts += np.histogram(plane[::2, ::2], [-np.inf, -1100, -700, -300, 800, 1300, np.inf])[0]
    padding, air, _, tissue, bone, _ = counts
    # With no air at −1000, all must be padding around tissue: 1024 added would make the body bone.
    if not (hu.max() > -700 and (air > 1e-3 * counts.sum() or (padding and bone < 0.1 * tissue))):
        raise InputError(
            f"{path} is not in HU, with air near −1000 and water near 0: its values run from "
            f"{np.fmin.reduce(values, None):.4g} to {np.fmax.reduce(values, None):.4g}. Give the CT itself, "
            "not a density; if air is near 0, subtract the offset of 1000 or 1024"
        )
    return hu


@validated
def read_ct(path: PathLike, table: Any = None) -> PlanningCt:
    """Read a planning CT.

    Args:
        path: A DICOM folder, one file of a DICOM series, or an MHA, MHD, NRRD or NIfTI file, in HU and mm.
        table: The scanner's HU and RED, as a text file's path or as rows of two numbers. Without it, HU are
            taken as those of human tissues at 70 keV.

    Returns:
        The CT in whole HU, with its padding set to −1024.
    """
    path, rows = Path(path), None if table is None else read_ct_table(table)
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"cannot read the CT {path}: no such file or folder")
    if path.is_file() and path.name.lower().endswith(_VOLUME_ENDINGS):
        ct = _read_volume(path)
    else:
        from jdcbct.io.ct.series import read_series  # pydicom is slow to import

        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", module="pydicom"
            )  # of flaws in attributes that we check or skip
            ct = read_series(path)
    return dataclasses.replace(ct, hu=_whole_hounsfield(ct.hu, path), table=rows, name=path.resolve().name)
