"""What a DICOM file's header says about each of its frames, wherever the standard lets it be said."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.damage import decoding

_RT_IMAGE_CLASS = "1.2.840.10008.5.1.4.1.1.481.1"


@dataclasses.dataclass(frozen=True)
class DicomFrame:
    """One image in a DICOM file.

    Attributes:
        path: The file.
        index: The image's place in the file, from 0.
        places: The data sets that describe it, from its own to the whole file's. The first one counts.
    """

    path: Path
    index: int
    places: tuple[Any, ...]

    @property
    def header(self) -> Any:
        """The whole file's data set."""
        return self.places[-1]

    @property
    def is_rt_image(self) -> bool:
        """Whether it is of the RT Image class, or states its angle as those do."""
        return self.get("SOPClassUID") == _RT_IMAGE_CLASS or self.get("GantryAngle") is not None

    def get(self, keyword: str) -> Any:
        """The value of an attribute, or None if it is absent or empty."""
        return values([self], keyword)[0]


def read_header(path: Path) -> tuple[Any, int]:
    """The attributes of the file at `path`, and the byte at which the element of its pixels starts."""
    import pydicom  # optional and slow to import, and most scans are not DICOM

    with decoding(path), path.open("rb") as file:
        header = pydicom.dcmread(file, stop_before_pixels=True)
        return header, file.tell()


def _data_sets_in(groups: Sequence[Any]) -> list[Any]:
    """A functional group holds sequences of one item each. Some writers put attributes beside them."""
    items = [
        element.value[0]
        for group in groups
        for element in group
        if element.VR == "SQ" and element.value and not element.is_private
    ]
    return [*items, *groups]


def _exposures_by_frame(items: list[Any], count: int, path: Path) -> list[list[Any]]:
    """Share the items of an RT Image's ExposureSequence among its `count` frames."""
    referenced = [np.atleast_1d(item.get("ReferencedFrameNumber") or []).astype(int) for item in items]
    if count == 1 or not any(len(frame_numbers) for frame_numbers in referenced):
        if len(items) == count:
            return [[item] for item in items]
        return [items for _ in range(count)]
    by_frame: list[list[Any]] = [[] for _ in range(count)]
    for item, frame_numbers in zip(items, referenced, strict=True):
        for number in frame_numbers:
            if not 1 <= number <= count:
                raise InputError(f"{path} lists an exposure for frame {number} of {count}; export it again")
            by_frame[number - 1].append(item)
    return by_frame


def _exposures(header: Any, count: int, path: Path) -> list[list[Any]]:
    """For each frame, the data sets that describe its exposure."""
    from pydicom import Dataset

    items = list(header.get("ExposureSequence") or ())
    by_frame = _exposures_by_frame(items, count, path)
    if all(item.get("GantryAngle") is None for item in items):
        return by_frame
    # A frame that the sequence gives no angle, or several, must not fall back on the file's own angle.
    no_angle = Dataset()
    no_angle.add_new("GantryAngle", "FD", np.nan)
    for index, exposures in enumerate(by_frame):
        angles = {item.get("GantryAngle") for item in exposures}
        if len(angles) != 1:
            by_frame[index] = [no_angle, *exposures]
    return by_frame


def frames_of(header: Any, path: Path) -> list[DicomFrame]:
    """The frames of the file at `path`, whose data set is `header`."""
    with decoding(path):
        count = int(header.get("NumberOfFrames") or 1)
        check_scan_size(count, 1, 1)
        groups = header.get("PerFrameFunctionalGroupsSequence") or ()
        if count < 1 or len(groups) not in (0, count):
            raise InputError(f"{path} declares {count} frames but describes {len(groups)}; export it again")
        shared = _data_sets_in(header.get("SharedFunctionalGroupsSequence") or ())
        frames = []
        for index, exposures in enumerate(_exposures(header, count, path)):
            own = _data_sets_in([groups[index]]) if groups else []
            frames.append(DicomFrame(path, index, (*exposures, *own, *shared, header)))
        return frames


def values(frames: Sequence[DicomFrame], *keywords: str) -> list[Any]:
    """For each frame, the first of these attributes that is there and not empty, or None."""
    from pydicom.datadict import tag_for_keyword

    tags = [tag_for_keyword(keyword) for keyword in keywords]
    found = []
    for frame in frames:
        # A data set's own `in` is several times slower than that of its keys.
        elements = (place[tag] for tag in tags for place in frame.places if tag in place.keys())  # noqa: SIM118
        stated = (element.value for element in elements if not element.is_empty)
        found.append(next(stated, None))
    return found


def numbers(frames: Sequence[DicomFrame], *keywords: str, size: int = 1) -> Float[np.ndarray, "frames *size"]:
    """Like `values`, for attributes of `size` numbers each, with NaN in place of None."""
    wanted = "a number" if size == 1 else f"{size} numbers"
    refusal = InputError(
        f"the images' {' or '.join(keywords)} is not {wanted}; "
        "repair the headers, or give the value as a flag"
    )
    try:
        stated = [np.full(size, np.nan) if value is None else value for value in values(frames, *keywords)]
        table = np.array([np.array(value, float).reshape(size) for value in stated])
    except (TypeError, ValueError):
        raise refusal from None
    if np.isinf(table).any():
        raise refusal
    return table[:, 0] if size == 1 else table


def positive(
    frames: Sequence[DicomFrame], *keywords: str, size: int = 1
) -> Float[np.ndarray, "frames *size"]:
    """Like `numbers`, for quantities that writers set to zero when they do not know them."""
    table = numbers(frames, *keywords, size=size)
    return np.where(table > 0, table, np.nan)


def known(table: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " stated"]:
    """The values of those frames that state one."""
    return table[~np.isnan(table)]
