"""A DICOM CT series, found among whatever else a clinic's folder holds, and put in order."""

import collections
import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from jaxtyping import Float
from pydicom import uid

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct._util.limits import check_volume_size
from jdcbct._util.memory import require_memory
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.io.damage import decoding
from jdcbct.io.dicom.frames import Frame, frames_of, values
from jdcbct.io.readers.dicom_pixels import Scale, scales_of, stack_of
from jdcbct.io.volumes.volume import POSITIONS

_CT_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
_MOST_FILES = 20_000
_ROUNDING_MM = 0.11  # some writers keep one decimal of a position
_THICKEST_MM = 10.0

Starts = dict[Path, int]
"""The byte at which each file's pixels start."""


def _files(folder: Path, deep: bool) -> Iterator[Path]:
    count = 0
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if deep and not name.startswith("."))
        if (count := count + len(names)) > _MOST_FILES:
            raise InputError(f"{folder} holds over {_MOST_FILES} files; name the folder of the CT itself")
        yield from filter(Path.is_file, (Path(parent, n) for n in sorted(names) if not n.startswith(".")))


def _slices_in(path: Path, starts: Starts) -> list[Frame]:
    """Nothing for a plan, a dose, a scout or a file that is not DICOM."""
    with decoding(path), path.open("rb") as file:
        start = file.read(132)
        if start[128:] != b"DICM" and start[:2] not in (b"\2\0", b"\b\0"):  # older files have no preamble
            if path.suffix.lower() == ".dcm":
                raise ValueError("it does not start as DICOM does")
            if len(start) < 132 and not any(start):
                warn_of_data(
                    f"{path} is empty; if it was the CT's first or last slice, copy the series again"
                )
            return []
        file.seek(0)
        header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if start[128:] == b"DICM" and not (kind and len(header)):
            raise ValueError("it ends in its header")
        if kind not in _CT_CLASSES or "LOCALIZER" in (header.get("ImageType") or ()):
            return []
        if "BitsAllocated" not in header:
            raise ValueError("it ends before its pixels")
        starts[path] = file.tell()
    return frames_of(header, path)


def _series_in(folder: Path, deep: bool, starts: Starts) -> dict[str, list[Frame]]:
    """The slices of each series. A second copy of a file is passed over."""
    found: dict[str, dict] = collections.defaultdict(dict)
    for frame in (frame for path in _files(folder, deep) for frame in _slices_in(path, starts)):
        image = frame.get("SOPInstanceUID") or frame.path, frame.index, str(frame.get("ImagePositionPatient"))
        found[frame.get("SeriesInstanceUID")].setdefault(image, frame)
    return {series: list(frames.values()) for series, frames in found.items() if len(frames) > 1}


def _chosen(path: Path, starts: Starts) -> list[Frame]:
    if path.is_dir() or path.name.upper() == "DICOMDIR":
        folder = path if path.is_dir() else path.parent
        found = list((_series_in(folder, False, starts) or _series_in(folder, True, starts)).values())
    elif len(own := _slices_in(path, starts)) == 1:
        beside = _series_in(path.parent, False, starts)
        found = [frames for series, frames in beside.items() if series == own[0].get("SeriesInstanceUID")]
    else:
        found = [own] if own else []
    if not found:
        raise InputError(
            f"found no CT of two or more slices in {path}; give a DICOM CT's folder or one of its slices, or "
            "an MHA, NRRD or NIfTI file"
        )
    if len(found) > 1:
        listed = "; ".join(
            f"{str(f[0].path)!r} (series {f[0].get('SeriesNumber')}, "
            f"{str(f[0].get('SeriesDescription') or '')!r}, {len(f)} slices)"
            for f in found[:12]
        )
        raise InputError(f"{path} holds {len(found)} CT series; name one file of the one to use: {listed}")
    return found[0]


def _stated(frames: Sequence[Frame], keyword: str, size: int) -> Float[np.ndarray, "frames size"]:
    table = np.full((len(frames), size), np.nan)
    for row, frame in zip(table, frames, strict=True):
        with decoding(frame.path):
            stated = np.array(frame.get(keyword), float).ravel()
        if len(stated) != size or not np.isfinite(stated).all():
            raise InputError(f"{frame.path} has no valid {keyword}; export the CT again")
        row[:] = stated
    return table


def _stacked(frames: list[Frame], path: Path) -> tuple[list[Frame], np.ndarray, Float[np.ndarray, "3 2"]]:
    """The slices in order along their normal, their corners, and the steps to the next column and row."""
    axes = _stated(frames, "ImageOrientationPatient", 6)
    # A reformatted series may start with one picture of where its slices lie.
    if len(across := np.flatnonzero(np.abs(axes - np.median(axes, 0)).max(1) > 0.5)) == 1:
        frames, axes = frames[: across[0]] + frames[across[0] + 1 :], np.delete(axes, across, 0)
    pitch = _stated(frames, "PixelSpacing", 2)
    shared = {"orientation": np.ptp(axes, 0).max() < 1e-3, "pixel size": np.ptp(pitch, 0).max() < 1e-4}
    shared |= {key: len(set(values(frames, key))) == 1 for key in ("Rows", "Columns", "FrameOfReferenceUID")}
    if differing := [key for key, same in shared.items() if not same]:
        raise InputError(f"the slices of {path} differ in {differing[0]}; export the CT as one even stack")
    directions = axes[0].reshape(2, 3)
    if not np.allclose(directions @ directions.T, np.eye(2), atol=1e-2) or pitch.min() <= 0:
        raise InputError(f"{frames[0].path} has no valid orientation or pixel size; export the CT again")
    corners = _stated(frames, "ImagePositionPatient", 3)
    order = np.argsort(corners @ np.cross(*directions))
    steps = directions.T / np.linalg.norm(directions, axis=1) * pitch[0, ::-1]
    return [frames[k] for k in order], corners[order], steps


def _even_places(frames: Sequence[Frame], corners: Float[np.ndarray, "z 3"]) -> Float[np.ndarray, " even"]:
    """Where the slices of an even stack lie among these, as indices: whole ones, unless they are uneven."""
    gaps_mm, indices = np.linalg.norm(np.diff(corners, axis=0), axis=1), np.arange(len(frames), dtype=float)
    if gaps_mm.min() < 0.01:
        first, second = (frame.path for frame in frames[gaps_mm.argmin() :][:2])
        raise InputError(
            f"{first} and {second} are different slices at one place; keep one phase or acquisition of the CT"
        )
    along_mm = np.append(0, gaps_mm.cumsum())
    if np.abs(corners[0] + np.outer(along_mm / along_mm[-1], corners[-1] - corners[0]) - corners).max() > 0.2:
        raise InputError(f"the slices beside {frames[0].path} do not lie along one line; export the CT again")
    if np.abs(along_mm - np.linspace(0, along_mm[-1], len(frames))).max() <= _ROUNDING_MM:
        return indices
    # A scan of several thicknesses numbers its slices without a gap, and none is thinner than its step.
    counted = np.abs(np.diff([int(f.get("InstanceNumber") or 0) + f.index for f in frames])) == 1
    thick_mm = np.array([float(frame.get("SliceThickness") or 0) for frame in frames])
    widest_mm = np.maximum(thick_mm[1:], thick_mm[:-1]).clip(gaps_mm.min(), _THICKEST_MM)
    if (missing := (gaps_mm > 1.5 * widest_mm) | (~counted & (gaps_mm > 1.5 * gaps_mm.min()))).any():
        at = missing.argmax()
        raise InputError(
            f"a slice is missing in the {gaps_mm[at]:g} mm between {frames[at].path} and "
            f"{frames[at + 1].path}; copy the whole series again"
        )
    count = min(round(along_mm[-1] / gaps_mm.min()), 10 * len(frames))
    warn_of_data(
        f"the CT's slices are from {gaps_mm.min():g} to {gaps_mm.max():g} mm apart; they are interpolated "
        f"to a grid with steps of {along_mm[-1] / count:.3g} mm"
    )
    return np.interp(np.linspace(0, along_mm[-1], count + 1), along_mm, indices)


def _scales(frames: Sequence[Frame]) -> list[Scale]:
    for kind in values(frames, "RescaleType"):
        if kind and not str(kind).upper().startswith(("HU", "HOUNS", "US")):  # US is "unspecified"
            raise InputError(f"{frames[0].path} holds {kind!r}, not HU; give the CT itself")
    # A padding value that tissue can have is a writer's mistake, and would make holes in the body.
    return [
        dataclasses.replace(s, padding=None)
        if s.padding and -1000 < s.padding[0] * s.slope + s.intercept < 3000
        else s
        for s in scales_of(frames, {})
    ]


def _hounsfield(frames: Sequence[Frame], starts: Starts) -> Float[np.ndarray, "z y x"]:
    """Padding is NaN."""
    hu = np.empty((len(frames), frames[0].header.Rows, frames[0].header.Columns), np.float32)
    place = {(frame.path, frame.index): k for k, frame in enumerate(frames)}
    files = {frame.path: frames_of(frame.header, frame.path) for frame in frames if frame.index == 0}
    stored = [frame for own in files.values() for frame in own]
    planes: Any
    if all("TransferSyntaxUID" in frame.header.file_meta for frame in stored):
        stack = stack_of([(own, starts[path]) for path, own in files.items()], _scales(stored))
        planes = stack.read(range(len(stored)))
    else:
        planes = (scale(_bare_pixels(f.path)) for f, scale in zip(stored, _scales(stored), strict=True))
    for frame, plane in zip(stored, planes, strict=True):
        if (frame.path, frame.index) in place:
            hu[place[frame.path, frame.index]] = plane
    return hu


def _bare_pixels(path: Path) -> np.ndarray:
    """Of a file that does not name its transfer syntax, and so is not compressed."""
    with decoding(path):
        image = pydicom.dcmread(path, force=True)
        image.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian)
        return image.pixel_array


def read_series(path: Path) -> PlanningCt:
    """From a folder, a DICOMDIR or one file of the series. The CT numbers are not yet checked."""
    starts: Starts = {}
    with decoding(path):
        frames, corners, steps = _stacked(_chosen(path, starts), path)
        places = _even_places(frames, corners)
        check_volume_size(shape := (len(places), frames[0].header.Rows, frames[0].header.Columns))
        require_memory(8.0 * np.prod(shape), f"reading {path}", "crop the CT")
        hu = _hounsfield(frames, starts)
        position = str(frames[0].get("PatientPosition")).strip().upper()
    if not np.array_equal(places, np.arange(len(frames))):
        lower = places.astype(int).clip(max=len(frames) - 2)
        hu = np.stack(
            [hu[k] + (hu[k + 1] - hu[k]) * np.float32(at - k) for k, at in zip(lower, places, strict=True)]
        )
    return PlanningCt(
        hu,
        np.column_stack([steps, (corners[-1] - corners[0]) / (len(places) - 1), corners[0]]),
        position=position if position in POSITIONS else None,
        headers=tuple(frames[round(at)].header for at in places),
    )
