"""Truth files, and the RED volumes that a simulation can take as its truth. See docs/simulation.md."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_volume_size
from jdcbct._util.memory import require_memory
from jdcbct._util.optional import optional_libraries
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.hdf5_writer import created
from jdcbct.io.native.result_file import read_result
from jdcbct.simulate.truth import Truth

_SIGNAL_PARTS = ("primary", "compton", "rayleigh", "multiple")
_DATASET_TYPES = {
    "red": np.float32,
    "mask": bool,
    "views": np.int64,
    "flat": np.float32,
    **dict.fromkeys(_SIGNAL_PARTS, np.float32),
}
_ITK_ENDINGS = (".mha", ".mhd", ".nrrd", ".nii", ".nii.gz")


def truth_path(scan_path: PathLike) -> Path:
    """Where the truth of the scan file at `scan_path` is kept: `scan.h5` has `scan_truth.h5` beside it."""
    path = Path(scan_path)
    return path.parent / f"{path.stem}_truth{path.suffix}"


def write_truth(path: PathLike, truth: Truth) -> None:
    """Write a truth file atomically.

    Args:
        path: The HDF5 file to write or replace.
        truth: What a scan was made from. Its grid must be centred on the isocentre.
    """
    if any(truth.grid.center):
        raise InputError("a truth file's grid is centred on the isocentre; resample the volume onto one")
    with created(path, "jdcbct-truth") as file:
        file.attrs["description"] = truth.description
        file["views"] = np.asarray(truth.views, np.int64)
        file.create_dataset("mask", data=np.asarray(truth.mask, bool), compression_opts=4)
        for name in ("red", "flat", *_SIGNAL_PARTS):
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
        missing = [name for name in _DATASET_TYPES if name not in file]
        if missing:
            raise InputError(f"not a truth file: it lacks {', '.join(missing)}; `jdcbct simulate` writes one")
        datasets = {name: hdf5.dataset(file, name) for name in _DATASET_TYPES}
        red = datasets["red"]
        if "voxel_size_mm" not in red.attrs:
            raise InputError("the dataset red needs a voxel_size_mm attribute")
        grid = Grid(red.shape, red.attrs["voxel_size_mm"])
        stack_shape = (*datasets["views"].shape, *datasets["flat"].shape)
        expected_shapes = {"mask": grid.shape, **dict.fromkeys(_SIGNAL_PARTS, stack_shape)}
        for name, shape in expected_shapes.items():
            if datasets[name].shape != shape:
                raise InputError(f"the dataset {name} has shape {datasets[name].shape}; it must be {shape}")
        values = sum(dataset.size for dataset in datasets.values())
        require_memory(4 * values, "reading it", "use a machine with more")
        arrays = {name: np.asarray(datasets[name][()], dtype) for name, dtype in _DATASET_TYPES.items()}
        return Truth(grid=grid, description=hdf5.attribute(file, "description"), **arrays)


def read_red_volume(path: PathLike) -> tuple[Float[np.ndarray, "z y x"], Grid]:
    """Read a volume of RED, and the grid that places it in the scanner.

    Args:
        path: A result file, which keeps its own place; or an MHA, NRRD or NIfTI volume, which is laid head
            first and supine, with its centre at the isocentre.
    """
    if str(path).lower().endswith(_ITK_ENDINGS):
        return _read_with_itk(path)
    result = read_result(path)
    return result.red, result.grid


def _read_with_itk(path: PathLike) -> tuple[Float[np.ndarray, "z y x"], Grid]:
    with optional_libraries():
        import SimpleITK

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
