"""One file of an export, which holds one image and the numbers that were recorded with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.readers.stack import Stack, joined

LARGEST_READING = 1e12  # a larger number in a frame is damage


class FrameFile(NamedTuple):
    """One frame's file.

    Attributes:
        path: The file.
        image: Its image, not yet read, or None if the frame is empty.
        readings: Its numbers, under the names that XIM gives them.
    """

    path: Path
    image: Stack | None
    readings: Mapping[str, float]


def damaged(path: Path, fault: str) -> InputError:
    """The refusal of the file at `path`, for this `fault`."""
    return InputError(f"{path} is truncated or damaged: {fault}; copy or export it again")


def one_image(path: Path, shape: tuple[int, int], dtype: str, read_image: Callable[[], np.ndarray]) -> Stack:
    """A stack of the one image in `path`, of this `shape` and `dtype`, which `read_image` returns."""

    def read(indices: Sequence[int]) -> Iterator[np.ndarray]:
        for _ in indices:
            yield read_image()

    return Stack(count=1, shape=shape, dtype=np.dtype(dtype), read=read, files=(path,))


def check_frame_size(path: Path, rows: int, columns: int) -> None:
    """Refuse the file at `path` as damaged if no panel has so many `rows` and `columns`."""
    try:
        check_scan_size(1, rows, columns)
    except InputError as error:
        raise damaged(path, str(error).partition(";")[0]) from None
    if min(rows, columns) < 1:
        raise damaged(path, f"it declares {rows} × {columns} pixels")


def _has_reading(frame: FrameFile, name: str) -> bool:
    return abs(frame.readings.get(name, np.nan)) < LARGEST_READING


def readings(frames: Sequence[FrameFile], name: str) -> Float[np.ndarray, " frames"]:
    """The number called `name` in each of the `frames`. A frame without it is refused."""
    for frame in frames:
        if not _has_reading(frame, name):
            raise damaged(frame.path, f"it has no usable {name}")
    return np.array([frame.readings[name] for frame in frames], float)


def optional_readings(frames: Sequence[FrameFile], name: str) -> Float[np.ndarray, " frames"] | None:
    """Like `readings`, but None if no frame has the number."""
    if not any(_has_reading(frame, name) for frame in frames):
        return None
    return readings(frames, name)


def images_of(frames: Sequence[FrameFile]) -> Stack:
    """The images of the `frames`, none of which may be empty."""
    images = []
    for frame in frames:
        if frame.image is None:
            raise damaged(frame.path, "it holds no image")
        images.append(frame.image)
    return joined(images)


def exposed_frames(frames: Sequence[FrameFile], folder: Path) -> tuple[list[FrameFile], tuple[str, ...]]:
    """The frames that hold an image taken with the beam on, and a note if there are others.

    Args:
        frames: All the frames of a scan.
        folder: Where they lie, which a refusal names.
    """
    filled = [frame for frame in frames if frame.image is not None]
    if not filled:
        raise InputError(f"every frame in {folder} is empty; export the scan again")
    exposed = [frame for frame in filled if frame.readings.get("KVNormChamber") != 0]
    if len(exposed) <= len(filled) / 2:  # then it is the monitor chamber that is off, and not the beam
        exposed = filled
    if len(exposed) == len(frames):
        return exposed, ()
    note = f"frames: {len(exposed)}, less {len(frames) - len(filled)} empty"
    if len(exposed) < len(filled):
        note += f", and {len(filled) - len(exposed)} with the beam off"
    return exposed, (note,)
