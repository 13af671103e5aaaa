"""The pixels of DICOM images: decoded, and made proportional to the signal where the header says how."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Integer

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.damage import decoding
from jdcbct.io.dicom.frames import DicomFrame, numbers, values
from jdcbct.io.readers.settings import NO_SETTINGS, Settings
from jdcbct.io.readers.stack import Stack, joined


def _jpeg_syntaxes(*last_numbers: int) -> list[str]:
    return [f"1.2.840.10008.1.2.4.{number}" for number in last_numbers]


# The decoder in imagecodecs, by transfer syntax. pydicom's own plugins for lossless JPEG are under the GPL,
# or end the process on a damaged file.
_DECODERS = {
    **dict.fromkeys(_jpeg_syntaxes(50, 51, 57, 70), "jpeg8_decode"),
    **dict.fromkeys(_jpeg_syntaxes(80, 81), "jpegls_decode"),
    **dict.fromkeys(_jpeg_syntaxes(90, 91, 201, 202, 203), "jpeg2k_decode"),
}
_LOSSY_SYNTAXES = set(_jpeg_syntaxes(50, 51, 81, 91, 203))
_END_OF_IMAGE = b"\xff\xd9"
# The tag, type and length that come before the pixels take 8 bytes or 12, and always 12 if compressed.
_SHORT_ELEMENT_HEADER_BYTES = 8
_LONG_ELEMENT_HEADER_BYTES = 12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scale:
    """What one frame's stored values stand for: signal = slope · stored + intercept, or a table's entry.

    Attributes:
        slope: DICOM's RescaleSlope.
        intercept: DICOM's RescaleIntercept.
        table: The signal for each stored value. If there is one, it replaces the slope and the intercept.
        table_start: The stored value of the table's first entry.
        padding: The lowest and highest stored value that mark a pixel which no ray reached.
        fault: Why the outcome is not proportional to the signal, if it is not.
    """

    slope: float = 1.0
    intercept: float = 0.0
    table: Float[np.ndarray, " entries"] | None = None
    table_start: int = 0
    padding: tuple[float, float] | None = None
    fault: str | None = None

    @property
    def changes_nothing(self) -> bool:
        """Whether the stored values are the signal already."""
        return self.slope == 1 and self.intercept == 0 and self.table is None and self.padding is None

    def __call__(self, stored: Integer[np.ndarray, "*pixels"]) -> Float[np.ndarray, "*pixels"]:
        """The signal for the `stored` values, with NaN for padding."""
        if self.table is None:
            signal = (stored * self.slope + self.intercept).astype(np.float32)
        else:
            signal = self.table.take(stored.astype(int) - self.table_start, mode="clip")
        if self.padding is not None:
            lowest, highest = self.padding
            signal[(stored >= lowest) & (stored <= highest)] = np.nan
        return signal


def _linearising_item(frame: DicomFrame) -> Any:
    """The item of a look-up table that makes the pixels linear in the signal, or None."""
    for item in frame.get("PixelIntensityRelationshipLUTSequence") or ():
        if item.get("LUTFunction") == "TO_LINEAR":
            return item
    # Only an angiogram's Modality LUT is bound to undo its logarithm.
    relationship = frame.get("PixelIntensityRelationship")
    if relationship is None or (relationship != "LIN" and not frame.is_rt_image):
        items = frame.get("ModalityLUTSequence")
        return items[0] if items else None
    return None


def _table(item: Any, frame: DicomFrame) -> Float[np.ndarray, " entries"]:
    count = item.LUTDescriptor[0] % 2**16
    if count == 0:  # DICOM's way to write 65,536
        count = 2**16
    entries = item.LUTData
    if isinstance(entries, bytes):
        byte_order = "<" if frame.header.file_meta.TransferSyntaxUID.is_little_endian else ">"
        has_byte_entries = item.LUTDescriptor[2] == 8 and len(entries) < 2 * count
        entries = np.frombuffer(entries, "u1" if has_byte_entries else f"{byte_order}u2")[:count]
    if np.size(entries) != count:
        raise InputError(
            f"a look-up table in {frame.path} has {np.size(entries)} of {count} entries; copy it again"
        )
    return np.array(entries, np.float32).ravel()


def _nonlinearity(frame: DicomFrame, slope: float, will_invert: bool) -> str | None:
    """Why rescaled values are not proportional to the signal, or None if they are."""
    relationship = frame.get("PixelIntensityRelationship")
    if relationship not in (None, "LIN"):
        return f"their PixelIntensityRelationship is {relationship}, with no look-up table to undo it"
    if frame.get("RescaleType") == "OD":
        return "their RescaleType is optical density"
    if will_invert:
        return None
    # The sign is that of the stored values. It does not say where zero signal lies, so the user must.
    sign = frame.get("PixelIntensityRelationshipSign")
    remedy = "--invert reads full scale as no signal"
    if sign and sign * slope < 0:
        return f"they are inverted (PixelIntensityRelationshipSign {sign}, RescaleSlope {slope:g}; {remedy})"
    if not sign and slope > 0 and frame.get("PhotometricInterpretation") == "MONOCHROME1":
        return f"they may be inverted (MONOCHROME1, with no PixelIntensityRelationshipSign; {remedy})"
    return None


def _paddings(frames: Sequence[DicomFrame]) -> list[tuple[float, float] | None]:
    pad_values = numbers(frames, "PixelPaddingValue")
    range_limits = numbers(frames, "PixelPaddingRangeLimit")
    return [
        None if np.isnan(value) else (float(np.fmin(value, limit)), float(np.fmax(value, limit)))
        for value, limit in zip(pad_values, range_limits, strict=True)
    ]


def scales_of(frames: Sequence[DicomFrame], settings: Settings = NO_SETTINGS) -> list[Scale]:
    """What the stored values of each frame stand for.

    Args:
        frames: The frames.
        settings: What the user gave. Look-up tables are not applied to what they call line integrals.
    """
    uses_tables = settings.values != "line-integrals" and settings.line_integral_scale is None
    slopes = np.nan_to_num(numbers(frames, "RescaleSlope"))
    slopes[slopes == 0] = 1  # some writers give zero for none
    intercepts = np.nan_to_num(numbers(frames, "RescaleIntercept"))
    paddings = _paddings(frames)
    tables = {}  # by the identity of their item, since frames may share one
    scales = []
    for frame, slope, intercept, padding in zip(
        frames, slopes.tolist(), intercepts.tolist(), paddings, strict=True
    ):
        item = _linearising_item(frame) if uses_tables else None
        if item is None:
            fault = _nonlinearity(frame, slope, will_invert=bool(settings.invert))
            scales.append(Scale(slope=slope, intercept=intercept, padding=padding, fault=fault))
            continue
        if id(item) not in tables:
            tables[id(item)] = _table(item, frame)
        scales.append(Scale(table=tables[id(item)], table_start=item.LUTDescriptor[1], padding=padding))
    return scales


def first_fault(scales: Sequence[Scale]) -> str | None:
    """Why some frame is not proportional to the signal, or None if all are."""
    return next((scale.fault for scale in scales if scale.fault), None)


def saturation(frames: Sequence[DicomFrame], scales: Sequence[Scale]) -> float | None:
    """The largest signal that the stored range can hold, if that is the same in every frame."""
    largest_signals = set()
    for frame, scale in zip(frames, scales, strict=True):
        levels = 2 ** (frame.header.get("BitsStored") or frame.header.BitsAllocated)
        lowest = -(levels // 2) if frame.header.PixelRepresentation else 0
        stored_range = np.array([lowest, lowest + levels - 1])
        unpadded = dataclasses.replace(scale, padding=None)
        largest_signals.add(float(unpadded(stored_range).max()))
    if len(largest_signals) != 1:
        return None
    [largest] = largest_signals
    return largest if largest > 0 else None


def _decompressed(
    frame: DicomFrame, start: int, indices: Sequence[int], dtype: np.dtype
) -> Iterator[np.ndarray]:
    """The images at `indices` in the file of `frame`, whose pixels' element starts at the byte `start`."""
    import imagecodecs
    from pydicom.encaps import generate_frames

    header = frame.header
    wanted = set(indices)
    decode = getattr(imagecodecs, _DECODERS[header.file_meta.TransferSyntaxUID])
    shape = (header.Rows, header.Columns)
    unused_bits = header.BitsAllocated - header.BitsStored
    with frame.path.open("rb") as file:
        file.seek(start + _LONG_ELEMENT_HEADER_BYTES)
        streams = generate_frames(file, number_of_frames=int(header.get("NumberOfFrames") or 1))
        for index, stream in enumerate(streams):
            if index not in wanted:
                continue
            if _END_OF_IMAGE not in stream[-8:] and not stream.rstrip(b"\0").endswith(_END_OF_IMAGE):
                raise ValueError(f"frame {index + 1} has no end")  # a decoder would make up the rest
            # The buffer bounds what a damaged stream can claim.
            image = decode(stream, out=bytearray(shape[0] * shape[1] * dtype.itemsize))
            if image.shape != shape:
                raise ValueError(f"frame {index + 1} is {image.shape} pixels, not {shape}")
            # JPEG knows nothing of signs, so the shifts extend the sign over the unused bits.
            yield image.astype(dtype) << unused_bits >> unused_bits


def _check_decodable(header: Any, path: Path) -> None:
    from pydicom import uid

    syntax = header.file_meta.TransferSyntaxUID
    if syntax not in (*_DECODERS, *uid.UncompressedTransferSyntaxes, uid.RLELossless):
        raise InputError(
            f"{path} is stored as {syntax.name}, for which jdcbct has no decoder; export it uncompressed, or "
            "as lossless JPEG, JPEG-LS or JPEG 2000"
        )
    channels = header.get("SamplesPerPixel") or 1
    if channels != 1 or header.get("PhotometricInterpretation") == "PALETTE COLOR":
        raise InputError(f"{path} is a colour picture; projections must be the panel's grey values")


def _stored_stack(frames: Sequence[DicomFrame], start: int) -> Stack:
    """The stored values of one file's frames, whose pixels' element starts at the byte `start`."""
    from pydicom import dcmread
    from pydicom.pixels import iter_pixels

    header = frames[0].header
    path = frames[0].path
    with decoding(path):
        shape = (header.Rows, header.Columns)
        syntax = header.file_meta.TransferSyntaxUID
        kind = "i" if header.PixelRepresentation else "u"
        dtype = np.dtype(f"{kind}{header.BitsAllocated // 8}")
    _check_decodable(header, path)
    pixel_bytes = len(frames) * shape[0] * shape[1] * dtype.itemsize
    is_plain = not (syntax.is_compressed or syntax.is_deflated)
    if is_plain and path.stat().st_size < start + _SHORT_ELEMENT_HEADER_BYTES + pixel_bytes:
        raise InputError(f"{path} is truncated: it declares more pixels than it holds; copy it again")

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with decoding(path):
            if syntax in _DECODERS:
                images = _decompressed(frames[0], start, indices, dtype)
            else:
                images = iter_pixels(dcmread(path) if syntax.is_deflated else path, indices=indices)
        for index in indices:
            with decoding(path):
                image = next(images, None)
                if image is None:
                    raise ValueError(f"frame {index + 1} is missing")
            yield image.astype(dtype)

    return Stack(count=len(frames), shape=shape, dtype=dtype, read=read, files=(path,))


def _rescaled(stored: Stack, scales: Sequence[Scale]) -> Stack:
    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        for index, image in zip(indices, stored.read(indices), strict=True):
            yield scales[index](image)

    return dataclasses.replace(stored, dtype=np.dtype(np.float32), read=read)


def _warn_if_altered(frames: Sequence[DicomFrame]) -> None:
    syntaxes = {frame.header.file_meta.TransferSyntaxUID for frame in frames}
    if syntaxes & _LOSSY_SYNTAXES or "01" in values(frames, "LossyImageCompression"):
        warn(
            "values", "the images' compression is lossy, which can shift densities; export them without loss"
        )
    steps: set[str] = set()
    for applied in values(frames, "ImageProcessingApplied"):
        if applied:
            steps.update(map(str, np.atleast_1d(applied)))
    steps.discard("NONE")
    if steps:
        warn(
            "values",
            f"the images were processed ({', '.join(sorted(steps))}); densities need raw projections",
        )


def stack_of(files: Sequence[tuple[Sequence[DicomFrame], int]], scales: Sequence[Scale]) -> Stack:
    """The images of several files. They keep their stored type unless some scale changes them.

    Args:
        files: For each file, its frames and the byte at which its pixels' element starts.
        scales: One for each frame of each file, in order.
    """
    needs_scaling = not all(scale.changes_nothing for scale in scales)
    stacks = []
    all_frames: list[DicomFrame] = []
    for frames, start in files:
        stack = _stored_stack(frames, start)
        if needs_scaling:
            first = len(all_frames)
            stack = _rescaled(stack, scales[first : first + len(frames)])
        stacks.append(stack)
        all_frames.extend(frames)
    _warn_if_altered(all_frames)
    return joined(stacks)
