"""A planning CT from an MHA, MHD, NRRD or NIfTI file, by SimpleITK."""

import gzip
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_volume_size
from jdcbct._util.memory import require_memory
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.io.damage import decoding

_GZIP_SIGNATURE = b"\x1f\x8b"
# A CT that is given in cm has tiny voxels, and even the widest would measure only 70 across.
_LARGEST_VOXEL_IN_CM = 0.5
_WIDEST_CT_IN_CM = 75
_LARGEST_VOXEL_MM = 50


def _check_nifti_is_whole(path: Path, reader: Any) -> None:
    """ITK reads the missing end of a NIfTI file as zeros, which are water."""
    with decoding(path), path.open("rb") as file:
        is_compressed = file.read(2) == _GZIP_SIGNATURE
        file.seek(0)
        contents = gzip.GzipFile(fileobj=file) if is_compressed else file
        header_bytes = float(reader.GetMetaData("vox_offset"))
        voxel_bytes = float(reader.GetMetaData("bitpix")) / 8 * math.prod(reader.GetSize())
        if contents.seek(0, os.SEEK_END) < header_bytes + voxel_bytes:
            raise ValueError("it ends before its voxels do")


def _read_image(path: Path) -> Any:
    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    size = reader.GetSize()
    values_per_voxel = math.prod(size[3:]) * reader.GetNumberOfComponents()
    if len(size) < 3 or min(size[:3]) < 2 or values_per_voxel != 1:
        raise InputError(f"{path} must have three axes and one value in each voxel; save the CT so")
    check_volume_size(size[:3])
    require_memory(12 * math.prod(size), f"reading {path}", "crop the CT")
    if reader.HasMetaDataKey("vox_offset") and path.name.lower().endswith((".nii", ".nii.gz")):
        _check_nifti_is_whole(path, reader)
    return reader.Execute()


def _check_is_in_mm(voxel_mm: Float[np.ndarray, " 3"], size: tuple[int, ...], path: Path) -> None:
    looks_like_cm = voxel_mm.min() < _LARGEST_VOXEL_IN_CM and (voxel_mm * size).max() < _WIDEST_CT_IN_CM
    if looks_like_cm or voxel_mm.max() > _LARGEST_VOXEL_MM:
        raise InputError(
            f"the voxels of {path} measure {' × '.join(f'{mm:.3g}' for mm in voxel_mm)}, which cannot be a "
            "planning CT's in mm; save its spacing and origin in mm"
        )


def read_volume_file(path: Path) -> PlanningCt:
    """The CT in the file at `path`. Its values are not yet checked to be HU."""
    try:
        image = _read_image(path)
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"{path} is truncated, damaged or unreadable ({reason}); copy it again") from None
    size = image.GetSize()[:3]  # any further axis has a length of one
    direction = np.reshape(image.GetDirection(), (image.GetDimension(), -1))
    steps_mm = (direction * image.GetSpacing())[:3, :3]
    _check_is_in_mm(np.linalg.norm(steps_mm, axis=0), size, path)
    return PlanningCt(
        hu=SimpleITK.GetArrayFromImage(image).reshape(size[::-1]),
        to_patient=np.column_stack([steps_mm, image.GetOrigin()[:3]]),
    )
