"""DICOM projection images: XA, Enhanced XA and RT Image, as single frames or multi-frame."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.damage import decoding
from jdcbct.io.dicom.frames import Frame, frames_of, known, positive, read_header
from jdcbct.io.readers.dicom_pixels import saturation, scales_of, stack_of
from jdcbct.io.readers.dicom_placement import placement, stored_pitch_mm
from jdcbct.io.readers.source import Source, Stack
from jdcbct.io.text.dates import stated_date

# Each quantity under all its names and in all its units, the finest first.
_CURRENT = ("XRayTubeCurrentInmA", "XRayTubeCurrentInuA", "XRayTubeCurrent")
_TIME = (
    "FrameAcquisitionDuration",
    "ExposureTimeInms",
    "ExposureTimeInuS",
    "ExposureTime",
    "AveragePulseWidth",
)
_CHARGE = ("ExposureInmAs", "ExposureInuAs", "Exposure", "MetersetExposure")
_STEADY = 0.02


def is_dicom(path: Path) -> bool:
    if path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() == ".dcm"


def open_dicom(path: Path) -> Stack:
    """The images of one file, such as a flat field, without their geometry."""
    header, start = read_header(path)
    with decoding(path):
        scales = scales_of(frames := frames_of(header, path), {})
        if fault := next((scale.fault for scale in scales if scale.fault), None):
            message = (
                f"the images in {path} must be on the same scale as the views; their header says {fault}"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return stack_of([(frames, start)], scales)


def _relative(frames: Sequence[Frame], keywords: Sequence[str]) -> Float[np.ndarray, " views"]:
    """A quantity over its mean, by the first of its names under which it varies: others may be averages."""
    for keyword in keywords:
        table = positive(frames, keyword)
        if len(stated := known(table)) and np.ptp(stated):
            return table / stated.mean()
    return np.ones(len(frames))


def _check_exposure(frames: Sequence[Frame]) -> None:
    """Not stored as the tube output, which is relative to the flat's and is measured unless stated."""
    for exposure in (_relative(frames, _CURRENT) * _relative(frames, _TIME), _relative(frames, _CHARGE)):
        if len(stated := known(exposure)) and np.ptp(stated) > _STEADY:
            message = (
                f"the exposure varies between views, from {stated.min():.0%} to {stated.max():.0%} of its "
                "mean; give each view's, relative to the flat's, with --tube-output"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
            return


def _kvp(frames: Sequence[Frame], beam_given: bool) -> float | None:
    # One frame may sum several exposures.
    exposures = [
        Frame(frame.path, 0, (item,))
        for frame in frames
        if frame.index == 0
        for item in frame.get("ExposureSequence") or ()
    ]
    try:
        kvp = known(positive([*frames, *exposures], "KVP"))
    except InputError:
        if beam_given:
            return None
        raise
    if len(kvp) and np.ptp(kvp) > _STEADY * kvp.mean():
        fault = f"the tube voltage varies from {kvp.min():g} to {kvp.max():g} kV"
        if not beam_given:
            raise InputError(f"{fault}; it must be fixed. If the header is wrong, give --kvp or --spectrum")
        warnings.warn(f"{fault} in the header, but one beam is used for all views", DataWarning, stacklevel=2)
    return float(kvp.mean()) if len(kvp) else None


def _taken(frame: Frame) -> str:
    """Not the study's date: one study may hold a whole course."""
    moments = [frame.get("AcquisitionDateTime") or "", frame.get("FrameAcquisitionDateTime") or ""]
    for kind in ("Acquisition", "Content", "Series"):
        if day := frame.get(f"{kind}Date"):
            moments.append(f"{day}{frame.get(f'{kind}Time') or ''}")
    text = str(next(filter(None, moments), "")).strip()
    return f"{text[:8]}T{text[8:]}".removesuffix("T")


def _ordered(headers: Mapping[Path, Any], allow_gaps: bool) -> list[Path]:
    """The files of images, by their number. A plan or a report beside them is left out."""

    kinds = {file: header.get("SOPClassUID") for file, header in headers.items()}
    files = [
        file for file, kind in kinds.items() if "Rows" in headers[file] or not kind or "Image" in kind.name
    ]
    if not files:
        raise InputError(f"{next(iter(headers))} is DICOM, but holds no image; export the raw views")
    if len({headers[file].get("SeriesInstanceUID") for file in files}) > 1:
        raise InputError(f"{files[0].parent} holds several DICOM series; keep one in a folder of its own")
    numbers = {file: int(headers[file].get("InstanceNumber") or 0) for file in files}
    files = sorted(files, key=numbers.__getitem__)
    steps = np.diff([numbers[file] for file in files])
    if (steps == 0).any():
        raise InputError(f"the InstanceNumber of {files[np.argmin(steps)]} is missing or repeated")
    if (steps > steps.min(initial=2**31)).any() and not allow_gaps:
        raise InputError(
            f"an image is missing after {files[np.argmax(steps)]}; restore it, or give --allow-gaps"
        )
    return files


def read_dicom_projections(
    files: Sequence[Path],
    allow_gaps: bool = False,
    settings: Mapping[str, Any] | None = None,
    placed: bool = False,
) -> Source:
    """One series of projections.

    Args:
        files: Its files, in any order.
        allow_gaps: Whether numbers may be missing from the series.
        settings: The user's settings. A header's value that they replace is not refused.
        placed: Whether a geometry file places the views, so that the header need not.
    """
    check_scan_size(len(files), 1, 1)
    settings, read = settings or {}, {file: read_header(file) for file in files}
    with decoding(files[0].parent if len(files) > 1 else files[0]):
        files = _ordered({file: header for file, (header, _) in read.items()}, allow_gaps)
        parts = [(frames_of(read[file][0], file), read[file][1]) for file in files]
        frames = [frame for own, _ in parts for frame in own]
        if frames[0].get("ImagePositionPatient") is not None and (
            frames[0].get("Modality") in ("CT", "MR", "PT", "RTDOSE") or frames[0].get("VolumetricProperties")
        ):
            raise InputError(f"{files[0]} is a reconstructed slice, not a projection; export the raw views")
        scales = scales_of(frames, settings)
        images = stack_of(parts, scales)
        if not placed:
            stated, panel_axes = placement(frames, images.shape, settings)
        else:
            pitch = stored_pitch_mm(frames, settings)
            stated, panel_axes = {} if np.isnan(pitch).any() else {"pixel_size_mm": tuple(pitch)}, None
        if "tube_output" not in settings:
            _check_exposure(frames)
        signal = {
            "kvp": _kvp(frames, "kvp" in settings or "spectrum" in settings),
            "saturation": saturation(frames, scales),
            "nonlinear": next((scale.fault for scale in scales if scale.fault), None),
        }
        stated |= {key: value for key, value in signal.items() if value is not None}
        date = stated_date(_taken(frames[0]), f"the date in {files[0]}", settings)
        return Source(images, stated, panel_axes=panel_axes, date=date)
