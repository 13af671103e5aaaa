"""The pixels of DICOM projections: decoded, and made proportional to the signal where the header says how."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Integer

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.io.damage import decoding
from jdcbct.io.dicom.frames import Frame, numbers, values
from jdcbct.io.readers.source import Stack, joined

_JPEG = "1.2.840.10008.1.2.4."
# pydicom's own plugins for lossless JPEG are under the GPL, or end the process on a damaged file.
_CODECS = {
    f"{_JPEG}{number}": codec
    for codec, family in (
        ("jpeg8", (50, 51, 57, 70)),
        ("jpegls", (80, 81)),
        ("jpeg2k", (90, 91, 201, 202, 203)),
    )
    for number in family
}
_LOSSY = {f"{_JPEG}{number}" for number in (50, 51, 81, 91, 203)}


@dataclasses.dataclass(frozen=True)
class Scale:
    """What one frame's stored values stand for.

    With a `table`, `first` is the stored value of its first entry. `padding` is the range of stored values
    that no ray made. `fault` says why the outcome is not proportional to the signal.
    """

    slope: float
    intercept: float
    table: Float[np.ndarray, " entries"] | None
    first: int
    padding: tuple[float, float] | None
    fault: str | None

    @property
    def changes_nothing(self) -> bool:
        return (self.slope, self.intercept) == (1, 0) and self.table is None and self.padding is None

    def __call__(self, stored: Integer[np.ndarray, "*pixels"]) -> Float[np.ndarray, "*pixels"]:
        if self.table is None:
            signal = (stored * self.slope + self.intercept).astype(np.float32)
        else:
            signal = self.table.take(stored.astype(int) - self.first, mode="clip")
        if self.padding is not None:
            signal[(stored >= self.padding[0]) & (stored <= self.padding[1])] = np.nan
        return signal


def _linearising_item(frame: Frame, relation: str | None) -> Any:
    for item in frame.get("PixelIntensityRelationshipLUTSequence") or ():
        if item.get("LUTFunction") == "TO_LINEAR":
            return item
    # Only an angiogram's Modality LUT is bound to undo its logarithm.
    if relation is None or (relation != "LIN" and not frame.is_rt_image):
        return (frame.get("ModalityLUTSequence") or [None])[0]
    return None


def _table(item: Any, frame: Frame) -> Float[np.ndarray, " entries"]:
    count, data = item.LUTDescriptor[0] % 2**16 or 2**16, item.LUTData
    if isinstance(data, bytes):
        order = "<" if frame.header.file_meta.TransferSyntaxUID.is_little_endian else ">"
        packed = item.LUTDescriptor[2] == 8 and len(data) < 2 * count
        data = np.frombuffer(data, "u1" if packed else f"{order}u2")[:count]
    if np.size(data) != count:
        raise InputError(
            f"a look-up table in {frame.path} has {np.size(data)} of {count} entries; copy it again"
        )
    return np.array(data, np.float32).ravel()


def _fault(frame: Frame, relation: str | None, slope: float, inverted: bool) -> str | None:
    if relation not in (None, "LIN"):
        return f"their PixelIntensityRelationship is {relation}, with no look-up table to undo it"
    if frame.get("RescaleType") == "OD":
        return "their RescaleType is optical density"
    if inverted:
        return None
    # The sign is that of the stored values. It does not say where zero signal lies, so the user must.
    sign, remedy = frame.get("PixelIntensityRelationshipSign"), "--invert reads full scale as no signal"
    if sign and sign * slope < 0:
        return f"they are inverted (PixelIntensityRelationshipSign {sign}, RescaleSlope {slope:g}; {remedy})"
    if not sign and slope > 0 and frame.get("PhotometricInterpretation") == "MONOCHROME1":
        return f"they may be inverted (MONOCHROME1, with no PixelIntensityRelationshipSign; {remedy})"
    return None


def scales_of(frames: Sequence[Frame], settings: Mapping[str, Any]) -> list[Scale]:
    use_tables = settings.get("values") != "line-integrals" and "line_integral_scale" not in settings
    slopes, intercepts, pads, limits = (
        numbers(frames, keyword).tolist()
        for keyword in ("RescaleSlope", "RescaleIntercept", "PixelPaddingValue", "PixelPaddingRangeLimit")
    )
    scales, tables = [], {}
    for frame, slope, intercept, pad, limit in zip(frames, slopes, intercepts, pads, limits, strict=True):
        slope, intercept = float(np.nan_to_num(slope)) or 1.0, float(np.nan_to_num(intercept))
        padding = None if np.isnan(pad) else (float(np.fmin(pad, limit)), float(np.fmax(pad, limit)))
        relation = frame.get("PixelIntensityRelationship")
        if use_tables and (item := _linearising_item(frame, relation)) is not None:
            if id(item) not in tables:  # frames may share one
                tables[id(item)] = _table(item, frame)
            scales.append(Scale(1.0, 0.0, tables[id(item)], item.LUTDescriptor[1], padding, None))
        else:
            fault = _fault(frame, relation, slope, settings.get("invert", False))
            scales.append(Scale(slope, intercept, None, 0, padding, fault))
    return scales


def saturation(frames: Sequence[Frame], scales: Sequence[Scale]) -> float | None:
    """The signal at the end of the stored range, if it is the same in every frame."""
    tops = set()
    for frame, scale in zip(frames, scales, strict=True):
        levels = 2 ** (frame.header.get("BitsStored") or frame.header.BitsAllocated)
        ends = np.array([0, levels - 1]) - levels // 2 * frame.header.PixelRepresentation
        tops.add(float(dataclasses.replace(scale, padding=None)(ends).max()))
    return top if len(tops) == 1 and (top := tops.pop()) > 0 else None


def _decompressed(frame: Frame, start: int, indices: Sequence[int], dtype: np.dtype) -> Iterator[np.ndarray]:
    import imagecodecs
    from pydicom.encaps import generate_frames

    header, wanted = frame.header, set(indices)
    decode = getattr(imagecodecs, f"{_CODECS[header.file_meta.TransferSyntaxUID]}_decode")
    shape, unused = (header.Rows, header.Columns), header.BitsAllocated - header.BitsStored
    with frame.path.open("rb") as file:
        file.seek(start + 12)  # past the element's tag, type and length
        streams = generate_frames(file, number_of_frames=int(header.get("NumberOfFrames") or 1))
        for index, stream in enumerate(streams):
            if index in wanted:
                if b"\xff\xd9" not in stream[-8:] and not stream.rstrip(b"\0").endswith(b"\xff\xd9"):
                    raise ValueError(f"frame {index + 1} has no end")  # a decoder would make up the rest
                # The buffer bounds what a damaged stream can claim.
                image = decode(stream, out=bytearray(shape[0] * shape[1] * dtype.itemsize))
                if image.shape != shape:
                    raise ValueError(f"frame {index + 1} is {image.shape} pixels, not {shape}")
                yield image.astype(dtype) << unused >> unused  # JPEG does not know of signs


def _stack(frames: Sequence[Frame], start: int, scales: Sequence[Scale] | None) -> Stack:
    """The frames of one file."""
    from pydicom import dcmread, uid
    from pydicom.pixels import iter_pixels

    header, path = frames[0].header, frames[0].path
    with decoding(path):
        shape, syntax = (header.Rows, header.Columns), header.file_meta.TransferSyntaxUID
        dtype = np.dtype(f"{'i' if header.PixelRepresentation else 'u'}{header.BitsAllocated // 8}")
    if syntax not in (*_CODECS, *uid.UncompressedTransferSyntaxes, uid.RLELossless):
        raise InputError(
            f"{path} is stored as {syntax.name}, for which jdcbct has no decoder; export it uncompressed, or "
            "as lossless JPEG, JPEG-LS or JPEG 2000"
        )
    if (header.get("SamplesPerPixel") or 1) != 1 or header.get(
        "PhotometricInterpretation"
    ) == "PALETTE COLOR":
        raise InputError(f"{path} is a colour picture; projections must be the panel's grey values")
    needed = start + 8 + len(frames) * shape[0] * shape[1] * dtype.itemsize
    if not (syntax.is_compressed or syntax.is_deflated) and path.stat().st_size < needed:
        raise InputError(f"{path} is truncated: it declares more pixels than it holds; copy it again")

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(path):
            if syntax in _CODECS:
                images = _decompressed(frames[0], start, indices, dtype)
            else:
                images = iter_pixels(dcmread(path) if syntax.is_deflated else path, indices=indices)
        for index in indices:
            with decoding(path):
                if (image := next(images, None)) is None:
                    raise ValueError(f"frame {index + 1} is missing")
            yield image.astype(dtype) if scales is None else scales[index](image)

    return Stack(len(frames), shape, dtype if scales is None else np.dtype(np.float32), read, (path,))


def stack_of(files: Sequence[tuple[Sequence[Frame], int]], scales: Sequence[Scale]) -> Stack:
    """The images of files, each given as its frames and the byte where its pixels start."""
    plain, stacks, done = all(scale.changes_nothing for scale in scales), [], 0
    for own, start in files:
        stacks.append(_stack(own, start, None if plain else scales[done : done + len(own)]))
        done += len(own)
    frames = [frame for own, _ in files for frame in own]
    syntaxes = {frame.header.file_meta.TransferSyntaxUID for frame in frames}
    if syntaxes & _LOSSY or "01" in values(frames, "LossyImageCompression"):
        message = "the images' compression is lossy, which can shift densities; export them without loss"
        warnings.warn(message, DataWarning, stacklevel=2)
    steps = {str(s) for v in values(frames, "ImageProcessingApplied") if v for s in np.atleast_1d(v)} - {
        "NONE"
    }
    if steps:
        message = f"the images were processed ({', '.join(sorted(steps))}); densities need raw projections"
        warnings.warn(message, DataWarning, stacklevel=2)
    return joined(stacks)
