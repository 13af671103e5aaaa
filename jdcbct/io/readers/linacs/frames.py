"""What the exports share: numbered frames, a file each, and air scans at an exposure of their own."""

import dataclasses
import fnmatch
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct._util.memory import require_memory
from jdcbct.data.scan import FlatFields
from jdcbct.io.readers.folder import listed
from jdcbct.io.readers.source import Source, Stack, joined

_SAME_VOLTAGE = 0.03


class Frame(NamedTuple):
    """One file's image, not yet read, or None if it is empty; and its numbers, by XIM's names."""

    path: Path
    image: Stack | None
    values: Mapping[str, float]


def damaged(path: Path, fault: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {fault}; copy or export it again")


def one_image(path: Path, shape: tuple[int, int], dtype: str, read: Callable[[], np.ndarray]) -> Stack:
    return Stack(1, shape, np.dtype(dtype), lambda indices: (read() for _ in indices), (path,))


def check_frame_size(path: Path, rows: int, columns: int) -> None:
    try:
        check_scan_size(1, rows, columns)
    except InputError as error:
        raise damaged(path, str(error).partition(";")[0]) from None
    if min(rows, columns) < 1:
        raise damaged(path, f"it declares {rows} × {columns} pixels")


def below(folder: Path, pattern: str) -> list[Path]:
    """What matches a pattern with / between its levels, in any case, and is not hidden."""
    found = [folder]
    for part in pattern.lower().split("/"):
        entries = (entry for each in found if each.is_dir() for entry in _entries(each))
        found = [e for e in entries if fnmatch.fnmatchcase(e.name.lower(), part) and e.name[0] != "."]
    return sorted(found)


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except PermissionError:  # such as lost+found
        return []


def above(folder: Path, name: str, levels: int) -> Path | None:
    """The nearest file of that name in the folder or so many levels above it."""
    places = (folder, *folder.resolve().parents[:levels])
    return next((file for place in places for file in below(place, name)), None)


def by_number(files: Sequence[Path]) -> dict[int, Path]:
    check_scan_size(len(files), 1, 1)
    numbered: dict[int, Path] = {}
    for file in files:
        if not (digits := re.search(r"\d{1,9}", file.stem)):
            raise InputError(f"{file} has no frame number in its name; move it away")
        if (other := numbered.setdefault(int(digits[0]), file)) != file:
            raise InputError(f"{other} and {file.name} carry the same number; move one away")
    return dict(sorted(numbered.items()))


def renumbered(file: Path, number: int) -> Path:
    return file.with_name(re.sub(r"\d+", lambda digits: f"{number:0{len(digits[0])}d}", file.name, count=1))


def in_order(files: Sequence[Path], settings: Mapping[str, Any]) -> list[Path]:
    """Frames that count up from 0 or 1, with none missing."""
    numbered = by_number(files)
    for number, (found, file) in enumerate(numbered.items(), min(*numbered, 1)):
        if found != number and not settings.get("allow_gaps"):
            raise InputError(
                f"{renumbered(file, number)} is missing; copy the export again, or give --allow-gaps"
            )
    return list(numbered.values())


def column(frames: Sequence[Frame], name: str, default: Any = ...) -> Any:
    """One number of each frame. The default stands in only if no frame has it."""
    lacking = [frame.path for frame in frames if not abs(frame.values.get(name, np.nan)) < 1e12]
    if len(lacking) == len(frames) and default is not ...:
        return default
    if lacking:
        raise damaged(lacking[0], f"it has no usable {name}")
    return np.array([frame.values[name] for frame in frames], float)


def stack_of(frames: Sequence[Frame]) -> Stack:
    if empty := [frame.path for frame in frames if frame.image is None]:
        raise damaged(empty[0], "it holds no image")
    return joined([frame.image for frame in frames if frame.image is not None])


def exposed(frames: Sequence[Frame], folder: Path) -> tuple[list[Frame], list[str]]:
    """The frames that hold an image taken with the beam on, and a note of the others."""
    filled = [frame for frame in frames if frame.image is not None]
    if not filled:
        raise InputError(f"every frame in {folder} is empty; export the scan again")
    lit = [frame for frame in filled if frame.values.get("KVNormChamber") != 0]
    lit = lit if len(lit) > len(filled) / 2 else filled  # else it is the chamber that is off
    if len(lit) == len(frames):
        return lit, []
    dark = f", and {len(filled) - len(lit)} with the beam off" if len(lit) < len(filled) else ""
    return lit, [f"frames: {len(lit)}, less {len(frames) - len(filled)} empty{dark}"]


def own_flat(settings: Mapping[str, Any], suffix: str) -> list[Path]:
    """The files of --flat, if they are in the linac's format."""
    return [f for f in listed(settings["flat"]) if f.suffix.lower() == suffix] if "flat" in settings else []


def _exposures(frames: Sequence[Frame]) -> tuple[Float[np.ndarray, " n"] | None, str]:
    for names, meaning in (
        (["KVNormChamber"], "monitor chamber"),
        (["KVMilliAmperes", "KVMilliSeconds"], "mA · ms"),
    ):
        values = np.array([[frame.values.get(name, 0) for name in names] for frame in frames], float)
        if ((values > 1e-9) & (values < 1e12)).all():
            return values.prod(1), meaning
    return None, ""


def with_air(
    source: Source, views: Sequence[Frame], air: Sequence[Frame], angles_deg: Float[np.ndarray, " k"] | None
) -> Source:
    """The air scans at the views' usual exposure as the flat fields, and each view's share of that."""
    exposures, meaning = _exposures([*views, *air])
    if exposures is None:
        warnings.warn(
            "the frames do not all state their exposure, so it is measured beside the object; if it cannot "
            "be, give --tube-output",
            DataWarning,
            stacklevel=2,
        )
    else:
        exposures = exposures / np.median(exposures[: len(views)])
        source = dataclasses.replace(source, tube_output=exposures[: len(views)])
    if not air:
        note = f"exposure: by the {meaning}; the open beam is taken to be for the views' median"
        return dataclasses.replace(source, notes=(*source.notes, *[note] * bool(meaning)))

    for frame in air:
        kvp = frame.values.get("KVKiloVolts")
        if kvp and abs(kvp / source.stated.get("kvp", kvp) - 1) > _SAME_VOLTAGE:
            raise InputError(
                f"the air scan {frame.path} is at {kvp:g} kV and the scan at {source.stated['kvp']:g}; give "
                "one at the scan's voltage with --flat"
            )
    stored, shares = stack_of(air), np.ones(len(air)) if exposures is None else exposures[len(views) :]
    require_memory(
        16 * len(air) * int(np.prod(stored.shape)), "reading the air scans", "give fewer with --flat"
    )
    images = np.array([np.float32(image / share) for image, share in zip(stored, shares, strict=True)])
    flat = Stack(len(air), stored.shape, images.dtype, lambda at: (images[i] for i in at), stored.files)
    turning, note = None, f"air scans: {len(air)} in {air[0].path.parent}"
    if angles_deg is not None and np.ptp(angles_deg) > 1:
        ratio = images / np.maximum(images.mean(0), np.float32(1e-9))
        turning = FlatFields(angles_deg % 360, np.where((ratio > 0.5) & (ratio < 2), ratio, np.float32(1)))
        note += ", by angle"
    note += f", at {np.median(shares):.3g} times the views' exposure by the {meaning}" * bool(meaning)
    return dataclasses.replace(source, flat=flat, flats_by_angle=turning, notes=(*source.notes, note))
