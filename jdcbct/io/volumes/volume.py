"""A volume in the patient's LPS axes, and the research formats that hold one: MHA, NRRD, NIfTI, TIFF.

Every byte goes through a Python file, which raises on a full disk. ITK's writers can report success there.
"""

import gzip
import struct
from collections.abc import Iterator
from io import BufferedIOBase
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np
import tifffile
from jaxtyping import Float, Shaped
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.data.result import Status
from jdcbct.geometry.views import Frame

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
    """Values, or a mask, with their place in the patient and the reasons to doubt them.

    The columns of `direction` are those of x, y and z in LPS, and `origin` is the first voxel's x, y and z.
    On a CT's grid they may be left-handed, or sheared by a tilted gantry.
    """

    values: Shaped[np.ndarray, "z y x"]
    spacing: Float[np.ndarray, " 3"]
    origin: Float[np.ndarray, " 3"]
    direction: Float[np.ndarray, "3 3"]
    quantity: str
    status: Status

    @property
    def oblique_deg(self) -> float:
        return float(np.rad2deg(np.arccos(np.clip((self.direction.trace() - 1) / 2, -1, 1))))

    @property
    def is_mask(self) -> bool:
        return self.values.dtype == bool

    @property
    def to_mm(self) -> Float[np.ndarray, "3 4"]:
        """From a voxel's indices (x, y, z, 1) to LPS."""
        return np.column_stack([self.direction * self.spacing, self.origin])

    @property
    def doubts(self) -> list[str]:
        """A line on how far to trust it, then one for each warning and each check that could not run."""
        kinds = {"warning": self.status.warnings, "not checked": self.status.unchecked}
        lines = [f"{kind} ({doubt.code}): {doubt.message}" for kind in kinds for doubt in kinds[kind]]
        return [self.status.trust(), *lines]


def plain_text(lines: list[str], most_bytes: int = 2**20) -> str:
    """Free text with no control characters of its own, cut to what a header's field holds."""
    text = "\r\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines).encode()
    return (text if len(text) <= most_bytes else text[: most_bytes - 3] + b"...").decode(errors="ignore")


def to_patient(position: str, user_frame: Frame | None) -> Float[np.ndarray, "3 4"]:
    """From a result's (x, y, z, 1) to LPS. The user's frame, if there is one, stands for the room."""
    if position not in POSITIONS:
        raise InputError(f"the patient position must be one of {', '.join(POSITIONS)}, not {position!r}")
    lying = [int(f"{sign}1") * np.eye(3)["xyz".index(axis)] for sign, axis in map(tuple, POSITIONS[position])]
    return np.array(lying[::-1]) @ (user_frame or np.eye(3, 4))


def position_in(pose: Float[np.ndarray, "3 4"], user_frame: Frame | None) -> str:
    """How the patient lay in a scan that has this pose in a CT."""
    return max(POSITIONS, key=lambda position: (to_patient(position, user_frame) * pose)[:, :3].sum())


def volume_at(values: np.ndarray, to_mm: Float[np.ndarray, "3 4"], quantity: str, status: Status) -> Volume:
    spacing = np.linalg.norm(to_mm[:, :3], axis=0)
    return Volume(values, spacing, to_mm[:, 3], to_mm[:, :3] / spacing + 0.0, quantity, status)


def _listed(values: Any, separator: str = " ") -> str:
    return separator.join(map(str, np.ravel(values).tolist()))


def _planes(volume: Volume) -> Iterator[bytes]:
    return (np.asarray(plane, "u1" if volume.is_mask else "<f4").tobytes() for plane in volume.values)


def _notes(volume: Volume, most_bytes: int) -> dict[str, str]:
    """The quantity and the doubts, as a header's own fields of one line each."""
    trust, *doubts = (plain_text([line], most_bytes) for line in volume.doubts)
    return {"Quantity": volume.quantity, "Trust": trust} | {f"Doubt{n}": d for n, d in enumerate(doubts, 1)}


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
        **_notes(volume, 499),  # ITK reads no more of a line
        "DimSize": _listed(volume.values.shape[::-1]),
        "ElementType": "MET_UCHAR" if volume.is_mask else "MET_FLOAT",
        "ElementDataFile": "LOCAL",
    }
    file.write("".join(f"{name} = {value}\n" for name, value in fields.items()).encode())
    file.writelines(_planes(volume))


def write_nrrd(file: BufferedIOBase, volume: Volume) -> None:
    steps = (volume.direction * volume.spacing).T
    fields = {
        "type": "uchar" if volume.is_mask else "float",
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
    notes = "".join(f"{name}:={text}\n" for name, text in _notes(volume, 10240).items())
    # A backslash starts an escape.
    file.write(("NRRD0004\n" + lines + notes.replace("\\", "\\\\") + "\n").encode())
    file.writelines(_planes(volume))


def write_nifti(file: BufferedIOBase, volume: Volume) -> None:
    """NIfTI-1, whose RAS axes are LPS turned by 180° about z."""
    if max(volume.values.shape) >= 2**15:
        raise InputError(f"NIfTI holds at most 32767 voxels a side, not {volume.values.shape}; export MHA")
    if not np.allclose(volume.direction.T @ volume.direction, np.eye(3), atol=1e-3):
        raise InputError(
            "NIfTI cannot hold the sheared grid of a CT with a tilted gantry; export MHA or NRRD"
        )
    size, handedness = volume.spacing, np.sign(np.linalg.det(volume.direction))
    to_ras = volume.to_mm * [[-1], [-1], [1]]
    quaternion = Rotation.from_matrix(to_ras[:, :3] / size * [1, 1, handedness]).as_quat(canonical=True)[:3]
    codes = ", ".join(doubt.code for doubt in volume.status.warnings)
    summary = plain_text([volume.quantity + f"; warnings: {codes}" * bool(codes)], 79)
    # Some readers take the voxels from byte 352 whatever the header says, so only a warning moves them.
    comment = plain_text(volume.doubts).encode() if codes else b""
    extension = (len(comment) + 24) // 16 * 16 if comment else 0
    header = bytearray(352 + extension)
    fields: tuple[tuple[Any, ...], ...] = (
        (0, "i", 348),  # sizeof_hdr
        (40, "8h", 3, *volume.values.shape[::-1], 1, 1, 1, 1),  # dim
        (70, "2h", *((2, 8) if volume.is_mask else (16, 32))),  # datatype and bitpix: uint8 or float32
        (76, "4f", handedness, *size),  # pixdim
        (108, "2f", len(header), 1),  # vox_offset, scl_slope
        (123, "B", 2),  # xyzt_units: mm
        (148, "80s", summary.encode()),  # descrip
        (252, "2h", 1, 1),  # qform_code, sform_code: the scanner's axes
        (256, "18f", *quaternion, *to_ras[:, 3], *to_ras.ravel()),  # quatern, qoffset, srow
        (344, "4s", b"n+1"),  # magic
    )
    if comment:
        fields += ((348, f"B3x2i{len(comment)}s", 1, extension, 6, comment),)  # extender, esize, ecode
    for offset, layout, *values in fields:
        struct.pack_into(f"<{layout}", header, offset, *values)
    file.write(header)
    file.writelines(_planes(volume))


def write_nifti_gz(file: BufferedIOBase, volume: Volume) -> None:
    with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
        write_nifti(packed, volume)


def write_tiff(file: BufferedIOBase, volume: Volume) -> None:
    """A stack with ImageJ's calibration. TIFF has no origin that other software reads."""
    if volume.oblique_deg > 0.01:
        warn_of_data(
            f"TIFF cannot state that the volume is turned by {volume.oblique_deg:.3g}°; export MHA or NRRD"
        )
    (dx, dy, dz), origin = volume.spacing.tolist(), volume.origin / volume.spacing
    metadata = {
        "axes": "ZYX",
        "spacing": dz,
        "unit": "mm",
        "Info": plain_text([volume.quantity, *volume.doubts]),
    }
    metadata |= {f"{axis}origin": float(-index) for axis, index in zip("xyz", origin, strict=True)}
    # As bytes, since an array would be written by NumPy, which does not say why a write failed.
    tifffile.imwrite(
        cast(BinaryIO, file), _planes(volume), shape=volume.values.shape, byteorder="<", imagej=True,
        dtype="u1" if volume.is_mask else "<f4", resolution=(1 / dx, 1 / dy), metadata=metadata,
    )  # fmt: skip
