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


@dataclasses.dataclass(frozen=True)
class Frame:
    """One image. `places` are the data sets that describe it, from its own to the whole file's."""

    path: Path
    index: int
    places: tuple[Any, ...]

    @property
    def header(self) -> Any:
        return self.places[-1]

    @property
    def is_rt_image(self) -> bool:
        return (
            self.get("SOPClassUID") == "1.2.840.10008.5.1.4.1.1.481.1" or self.get("GantryAngle") is not None
        )

    def get(self, keyword: str) -> Any:
        return values([self], keyword)[0]


def read_header(path: Path) -> tuple[Any, int]:
    """The attributes, and the byte at which the pixels' element starts."""
    import pydicom  # slow to import, and most scans are not DICOM

    with decoding(path), path.open("rb") as file:
        return pydicom.dcmread(file, stop_before_pixels=True), file.tell()


def _macros(groups: Sequence[Any]) -> list[Any]:
    """A functional group holds one-item sequences. Some writers put attributes beside them."""
    nested = [m.value[0] for group in groups for m in group if m.VR == "SQ" and m.value and not m.is_private]
    return [*nested, *groups]


def _exposures(header: Any, count: int, path: Path) -> list[list[Any]]:
    """The items of an RT Image's ExposureSequence that belong to each frame."""
    from pydicom import Dataset

    items = list(header.get("ExposureSequence") or ())
    named = [np.atleast_1d(item.get("ReferencedFrameNumber") or []).astype(int) for item in items]
    if count == 1 or not any(map(len, named)):
        found = [[item] for item in items] if len(items) == count else [items] * count
    else:
        found = [[] for _ in range(count)]
        for item, frame_numbers in zip(items, named, strict=True):
            for number in frame_numbers:
                if not 1 <= number <= count:
                    raise InputError(
                        f"{path} lists an exposure for frame {number} of {count}; export it again"
                    )
                found[number - 1].append(item)
    # The file's own angle is not that of a frame which the sequence leaves out, or gives several.
    no_angle = Dataset()
    no_angle.add_new("GantryAngle", "FD", np.nan)
    listed = any(item.get("GantryAngle") is not None for item in items)
    return [
        [no_angle, *own] if listed and len({i.get("GantryAngle") for i in own}) != 1 else own for own in found
    ]


def frames_of(header: Any, path: Path) -> list[Frame]:
    with decoding(path):
        count = int(header.get("NumberOfFrames") or 1)
        check_scan_size(count, 1, 1)
        groups = header.get("PerFrameFunctionalGroupsSequence") or ()
        if count < 1 or len(groups) not in (0, count):
            raise InputError(f"{path} declares {count} frames but describes {len(groups)}; export it again")
        shared = _macros(header.get("SharedFunctionalGroupsSequence") or ())
        return [
            Frame(path, index, (*exposures, *_macros([groups[index]] if groups else []), *shared, header))
            for index, exposures in enumerate(_exposures(header, count, path))
        ]


def values(frames: Sequence[Frame], *keywords: str) -> list[Any]:
    """For each frame, the first of these attributes that is there and not empty, or None."""
    from pydicom.datadict import tag_for_keyword

    tags, found = [tag_for_keyword(keyword) for keyword in keywords], []
    for frame in frames:
        # A data set's own `in` is several times slower.
        held = (place[tag] for tag in tags for place in frame.places if tag in place.keys())  # noqa: SIM118
        found.append(next((element.value for element in held if not element.is_empty), None))
    return found


def numbers(frames: Sequence[Frame], *keywords: str, size: int = 1) -> Float[np.ndarray, "frames *size"]:
    """Like `values`, with NaN for None."""
    try:
        found = [np.full(size, np.nan) if value is None else value for value in values(frames, *keywords)]
        table = np.array([np.array(value, float).reshape(size) for value in found])
        if not np.isinf(table).any():
            return table[:, 0] if size == 1 else table
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"the images' {' or '.join(keywords)} is not {'a number' if size == 1 else f'{size} numbers'}; "
        "repair the headers, or give the value as a flag"
    )


def positive(frames: Sequence[Frame], *keywords: str, size: int = 1) -> Float[np.ndarray, "frames *size"]:
    """Like `numbers`, for quantities that writers set to zero when they do not know them."""
    table = numbers(frames, *keywords, size=size)
    return np.where(table > 0, table, np.nan)


def known(table: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " stated"]:
    return table[~np.isnan(table)]
