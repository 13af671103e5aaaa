"""A volume in the patient's LPS axes, and the research formats that hold one: MHA, NRRD, NIfTI, TIFF.

Every byte goes through a Python file, which raises on a full disk. ITK's writers can report success there.
"""

import gzip
import struct
import warnings
from collections.abc import Iterator
from io import BufferedIOBase
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
import tifffile
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct.errors import DataWarning, InputError
from jdcbct.geometry import Frame, Grid

# The patient's superior, posterior and left directions along the room's axes.
POSITIONS = {
    "HFS": ("+z", "+y", "+x"),
    "HFP": ("+z", "-y", "-x"),
    "FFS": ("-z", "+y", "-x"),
    "FFP": ("-z", "-y", "+x"),
    "HFDR": ("+z", "+x", "-y"),
    "HFDL": ("+z", "-x", "+y"),
    "FFDR": ("-z", "-x", "-y"),
    "FFDL": ("-z", "+x", "+y"),
}


class Volume(NamedTuple):
    """Values whose z, y and x run as nearly as they can to the patient's head, back and left.

    The columns of `direction` are those of x, y and z in LPS, and `origin` is the first voxel's x, y and z.
    """

    values: Float[np.ndarray, "z y x"]
    spacing: Float[np.ndarray, " 3"]
    origin: Float[np.ndarray, " 3"]
    direction: Float[np.ndarray, "3 3"]
    quantity: str

    @property
    def oblique_deg(self) -> float:
        return float(np.rad2deg(Rotation.from_matrix(self.direction).magnitude()))


def to_patient(position: str, user_frame: Frame | None) -> Float[np.ndarray, "3 4"]:
    """From a result's (x, y, z, 1) to LPS. The user's frame, if there is one, stands for the room."""
    if position not in POSITIONS:
        raise InputError(f"the patient position must be one of {', '.join(POSITIONS)}, not {position!r}")
    lying = [int(f"{sign}1") * np.eye(3)["xyz".index(axis)] for sign, axis in map(tuple, POSITIONS[position])]
    return np.array(lying[::-1]) @ (user_frame or np.eye(3, 4))


def in_patient_axes(values: np.ndarray, grid: Grid, pose: Float[np.ndarray, "3 4"], quantity: str) -> Volume:
    """Reorder the voxels, without interpolation. What is left of the turn is the volume's direction."""
    square = max(Rotation.create_group("O").as_matrix().round(), key=lambda each: (each * pose[:, :3]).sum())
    order, signs = np.abs(square).argmax(1), square.sum(1).astype(int)
    values = values.transpose(2 - order[::-1])[:: signs[2], :: signs[1], :: signs[0]]
    spacing, direction = np.array(grid.voxel_size[::-1])[order], pose[:, :3] @ square.T + 0.0
    corner = square @ grid.center[::-1] - (np.array(values.shape[::-1]) - 1) / 2 * spacing
    return Volume(values, spacing, direction @ corner + pose[:, 3], direction, quantity)


def _listed(values: Any, separator: str = " ") -> str:
    return separator.join(map(str, np.ravel(values).tolist()))


def _planes(volume: Volume) -> Iterator[bytes]:
    return (np.asarray(plane, "<f4").tobytes() for plane in volume.values)


def write_mha(file: BufferedIOBase, volume: Volume) -> None:
    fields = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": _listed(volume.direction.T),
        "Offset": _listed(volume.origin),
        "AnatomicalOrientation": "RAI",  # MetaImage names where each axis comes from: this is LPS
        "ElementSpacing": _listed(volume.spacing),
        "Quantity": volume.quantity,
        "DimSize": _listed(volume.values.shape[::-1]),
        "ElementType": "MET_FLOAT",
        "ElementDataFile": "LOCAL",
    }
    file.write("".join(f"{name} = {value}\n" for name, value in fields.items()).encode())
    file.writelines(_planes(volume))


def write_nrrd(file: BufferedIOBase, volume: Volume) -> None:
    steps = (volume.direction * volume.spacing).T
    fields = {
        "type": "float",
        "dimension": 3,
        "space": "left-posterior-superior",
        "sizes": _listed(volume.values.shape[::-1]),
        "space directions": " ".join(f"({_listed(step, ',')})" for step in steps),
        "kinds": "domain domain domain",
        "endian": "little",
        "encoding": "raw",
        "space origin": f"({_listed(volume.origin, ',')})",
    }
    lines = "".join(f"{name}: {value}\n" for name, value in fields.items())
    file.write(f"NRRD0004\n{lines}Quantity:={volume.quantity}\n\n".encode())
    file.writelines(_planes(volume))


def write_nifti(file: BufferedIOBase, volume: Volume) -> None:
    """NIfTI-1, whose RAS axes are LPS turned by 180° about z."""
    if max(volume.values.shape) >= 2**15:
        raise InputError(f"NIfTI holds at most 32767 voxels a side, not {volume.values.shape}; export MHA")
    size = volume.spacing
    to_ras = np.column_stack([volume.direction * size, volume.origin]) * [[-1], [-1], [1]]
    quaternion = Rotation.from_matrix(to_ras[:, :3] / size).as_quat(canonical=True)[:3]
    header = bytearray(352)
    fields: tuple[tuple[Any, ...], ...] = (
        (0, "i", 348),  # sizeof_hdr
        (40, "8h", 3, *volume.values.shape[::-1], 1, 1, 1, 1),  # dim
        (70, "2h", 16, 32),  # datatype and bitpix: float32
        (76, "4f", 1, *size),  # pixdim, after the handedness
        (108, "2f", len(header), 1),  # vox_offset, scl_slope
        (123, "B", 2),  # xyzt_units: mm
        (148, "80s", volume.quantity.encode()),  # descrip
        (252, "2h", 1, 1),  # qform_code, sform_code: the scanner's axes
        (256, "18f", *quaternion, *to_ras[:, 3], *to_ras.ravel()),  # quatern, qoffset, srow
        (344, "4s", b"n+1"),  # magic
    )
    for offset, layout, *values in fields:
        struct.pack_into(f"<{layout}", header, offset, *values)
    file.write(header)
    file.writelines(_planes(volume))


def write_nifti_gz(file: BufferedIOBase, volume: Volume) -> None:
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
        write_nifti(packed, volume)


def write_tiff(file: BufferedIOBase, volume: Volume) -> None:
    """A float32 stack with ImageJ's calibration. TIFF has no origin that other software reads."""
    if volume.oblique_deg > 0.01:
        message = (
            f"TIFF cannot state that the volume is turned by {volume.oblique_deg:.2g}°; export MHA or NIfTI"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    (dx, dy, dz), origin = volume.spacing.tolist(), volume.origin / volume.spacing
    metadata = {"axes": "ZYX", "spacing": dz, "unit": "mm", "Info": volume.quantity}
    metadata |= {f"{axis}origin": float(-index) for axis, index in zip("xyz", origin, strict=True)}
    # As bytes, since an array would be written by NumPy, which does not say why a write failed.
    tifffile.imwrite(
        cast(BinaryIO, file), _planes(volume), shape=volume.values.shape, dtype="<f4", byteorder="<",
        imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata,
    )  # fmt: skip
