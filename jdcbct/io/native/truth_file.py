"""Truth files, and the RED volumes that a simulation can take as its truth. See docs/simulation.md."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_volume_size
from jdcbct._util.memory import require_memory
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.hdf5_writer import created
from jdcbct.io.native.result_file import read_result
from jdcbct.simulate.truth import Truth

_PARTS = ("primary", "compton", "rayleigh", "multiple")
_ITK_ENDINGS = (".mha", ".mhd", ".nrrd", ".nii", ".nii.gz")


def truth_path(scan_path: PathLike) -> Path:
    """Where a scan file's truth is kept: beside it."""
    path = Path(scan_path)
    return path.parent / f"{path.stem}_truth{path.suffix}"


def write_truth(path: PathLike, truth: Truth) -> None:
    if any(truth.grid.center):
        raise InputError("a truth file's grid is centred on the isocentre; resample the volume onto one")
    with created(path, "jdcbct-truth") as file:
        file.attrs["description"] = truth.description
        file["views"] = np.asarray(truth.views, np.int64)
        file.create_dataset("mask", data=np.asarray(truth.mask, bool), compression_opts=4)
        for name in ("red", "flat", *_PARTS):
            file[name] = np.asarray(getattr(truth, name), np.float32)
        file["red"].attrs["voxel_size_mm"] = truth.grid.voxel_size


@validated
def read_truth(path: PathLike) -> Truth:
    """Read a truth file, as `jdcbct simulate` writes beside a scan.

    Args:
        path: The truth file. It needs no `format` attribute, so other programs' files serve too.

    Returns:
        What the scan was made from, for `score`.
    """
    with hdf5.opened(path) as file:
        names = ("red", "mask", "views", "flat", *_PARTS)
        if missing := [name for name in names if name not in file]:
            raise InputError(f"not a truth file: it lacks {', '.join(missing)}; `jdcbct simulate` writes one")
        found = {name: hdf5.dataset(file, name) for name in names}
        if "voxel_size_mm" not in found["red"].attrs:
            raise InputError("the dataset red needs a voxel_size_mm attribute")
        grid = Grid(found["red"].shape, found["red"].attrs["voxel_size_mm"])
        stack = (*found["views"].shape, *found["flat"].shape)
        for name, shape in ({"mask": grid.shape} | dict.fromkeys(_PARTS, stack)).items():
            if found[name].shape != shape:
                raise InputError(f"the dataset {name} has shape {found[name].shape}; it must be {shape}")
        require_memory(4 * sum(d.size for d in found.values()), "reading it", "use a machine with more")
        types = {"mask": bool, "views": np.int64}
        return Truth(
            grid=grid,
            description=hdf5.text(file.attrs.get("description", "")),
            **{name: np.asarray(d[()], types.get(name, np.float32)) for name, d in found.items()},
        )


def read_red_volume(path: PathLike) -> tuple[Float[np.ndarray, "z y x"], Grid]:
    """A result file in its own place, or an MHA, NRRD or NIfTI volume head first, supine and centred."""
    if not str(path).lower().endswith(_ITK_ENDINGS):
        result = read_result(path)
        return result.red, result.grid
    import SimpleITK  # slow to import

    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        if reader.GetDimension() != 3 or reader.GetNumberOfComponents() != 1:
            raise InputError(f"{path} must have three axes and one value in each voxel; save it so")
        check_volume_size(reader.GetSize())
        require_memory(16 * math.prod(reader.GetSize()), f"reading {path}", "resample it to larger voxels")
        image = SimpleITK.DICOMOrient(reader.Execute(), "LPS")
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"cannot read {path} ({reason}); give an MHA, NRRD or NIfTI volume") from None
    if not np.allclose(image.GetDirection(), np.eye(3).ravel(), atol=1e-3):
        raise InputError(f"the axes of {path} are oblique; resample it onto the patient's axes")
    red = SimpleITK.GetArrayFromImage(image).astype(np.float32)
    return red, Grid(red.shape, image.GetSpacing()[::-1])
