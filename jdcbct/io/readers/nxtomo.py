"""NeXus NXtomo: one stack of frames, which `image_key` sorts into views, flats and darks."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float, Int

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.io.native import hdf5
from jdcbct.io.native.scan_file import angles_in_degrees
from jdcbct.io.readers.exchange import hdf5_stack
from jdcbct.io.readers.settings import header_values
from jdcbct.io.readers.source import Source, Stack
from jdcbct.io.text.dates import stated_date

_VIEW, _FLAT, _DARK, _INVALID = range(4)
_MM = {
    "m": 1e3, "meter": 1e3, "cm": 10.0, "centimeter": 10.0, "mm": 1.0, "millimeter": 1.0, "um": 1e-3,
    "μm": 1e-3, "micron": 1e-3, "micrometer": 1e-3, "nm": 1e-6, "nanometer": 1e-6,
}  # fmt: skip


def _groups(file: h5py.File, parents: list[str], *kinds: str) -> Iterator[str]:
    """Paths from the root, which hold across links. NeXus fixes a group's class; its name is only usual."""
    for parent in parents:
        for name, item in file[parent or "/"].items():
            if isinstance(item, h5py.Group) and (
                hdf5.text(item.attrs.get("NX_class", "")).removeprefix("NX") in kinds or name in kinds
            ):
                yield f"{parent}/{name}"


def _field(file: h5py.File, entry: str, kind: str, name: str) -> str | None:
    """In a group of its kind, or else among the links in the entry's NXdata."""
    groups = [*_groups(file, [entry, *_groups(file, [entry], "instrument")], kind)]
    groups.sort(key=lambda group: "image_key" not in file[group])  # other detectors may stand beside ours
    if name in ("data", "image_key", "rotation_angle"):
        groups += _groups(file, [entry], "data")
    return next((f"{group}/{name}" for group in groups if name in file[group]), None)


def _entries(file: h5py.File) -> list[str]:
    tops = [f"/{name}" for name, item in file.items() if isinstance(item, h5py.Group)]
    found = [e for e in (*tops, *_groups(file, tops, "subentry")) if _field(file, e, "detector", "image_key")]
    # A subentry is the standard view of the entry around it, and a link may give one entry two names.
    return list({file[e]: e for e in found if not any(other.startswith(e + "/") for other in found)}.values())


def is_nxtomo(path: Path) -> bool:
    with hdf5.opened(path) as file:
        return "exchange/data" not in file and bool(_entries(file))


def _frames(file: h5py.File, entry: str, path: Path) -> Stack:
    if (name := _field(file, entry, "detector", "data")) is None:
        raise InputError(f"{entry} has an image_key but no data; name the images' own file instead")
    if not isinstance(data := file.get(name), h5py.Dataset):
        target = getattr(file.get(name, getlink=True), "filename", "nothing")
        raise InputError(f"{name} links to {target}, which cannot be read; keep the files together")
    files = {path: None, (home := Path(data.file.filename)): None}
    # HDF5 gives zeros for the part of a virtual dataset whose source is missing.
    for source, inner in (
        {(s.file_name, s.dset_name) for s in data.virtual_sources()} if data.is_virtual else ()
    ):
        places = [home] if source == "." else [home.parent / source, home.parent / Path(source).name]
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"{name} takes frames from {source}, which is missing; keep the files together")
        with hdf5.opened(found) as other:
            hdf5.dataset(other, inner)
        files[found] = None
    return dataclasses.replace(hdf5_stack(file, name, path), files=tuple(files))


def _keys(file: h5py.File, entry: str, count: int) -> Int[np.ndarray, " frames"]:
    keys = np.atleast_1d(hdf5.numbers(file, name := str(_field(file, entry, "detector", "image_key"))))
    if keys.shape != (count,) or not np.isin(keys, range(4)).all():
        raise InputError(f"{name} must hold 0, 1, 2 or 3 for each of the {count} frames; write it again")
    # The ESRF marks the views that it takes again for alignment only here.
    control = hdf5.numbers(file, name + "_control", keys)
    return np.where(control == -1 if control.shape == keys.shape else False, _INVALID, keys).astype(int)


def _part(frames: Stack, keys: Int[np.ndarray, " frames"], key: int) -> Stack | None:
    if not (at := np.flatnonzero(keys == key).tolist()):
        return None
    return dataclasses.replace(
        frames, count=len(at), read=lambda wanted: frames.read([at[i] for i in wanted])
    )


def _opened(file: h5py.File, path: Path, wanted: str | None) -> tuple[str, Stack, Int[np.ndarray, " frames"]]:
    chosen = entries = _entries(file)
    if len(entries) > 1:
        chosen = [entry for entry in entries if wanted and f"{entry}/".startswith(f"/{wanted.strip('/')}/")]
    if len(chosen) != 1:
        raise InputError(
            f"it holds the entries {', '.join(e[1:] for e in entries[:12])}; name one with --array"
        )
    frames = _frames(file, chosen[0], path)
    return chosen[0], frames, _keys(file, chosen[0], frames.count)


def open_nxtomo_frames(path: Path, role: str, settings: Mapping[str, Any]) -> Stack:
    """The flat or dark frames of a file; its views if it has none."""
    with hdf5.opened(path) as file:
        _, frames, keys = _opened(file, path, settings.get(f"{role}_array", settings.get("array")))
    if found := _part(frames, keys, _FLAT if role == "flat" else _DARK) or _part(frames, keys, _VIEW):
        return found
    raise InputError(f"the image_key of {path} marks no {role} field; give another file as --{role}")


def _of_views(file: h5py.File, name: str, keys: Int[np.ndarray, " frames"]) -> Float[np.ndarray, " views"]:
    """From one value for all frames or one for each. Those of flats and darks may be NaN."""
    if (data := hdf5.dataset(file, name)).size not in (1, len(keys)):
        raise InputError(f"{name} has {data.size} values for {len(keys)} frames")
    values = np.broadcast_to(np.ravel(data[()]), keys.shape)[keys == _VIEW].astype(float)
    if not (np.abs(values) < 1e15).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return values


def _stated(
    file: h5py.File, entry: str, keys: Int[np.ndarray, " frames"], settings: Mapping[str, Any]
) -> dict[str, Any]:
    def unit(name: str) -> str:
        return hdf5.text(file[name].attrs.get("units", file[name].attrs.get("unit", "")))

    def length(kind: str, field: str) -> Any:
        if (name := _field(file, entry, kind, field)) is None:
            return None
        values = np.abs(_of_views(file, name, keys))  # NeXus counts upstream of the sample as negative
        if (scale := _MM.get(unit(name).casefold().removesuffix("s").replace("metre", "meter"))) is None:
            raise InputError(f"{name} needs `units` of length, such as mm, not {unit(name)[:20] or 'none'}")
        return values * scale if np.ptp(values) else float(values[0] * scale) or None

    def angles() -> Any:
        if (name := _field(file, entry, "sample", "rotation_angle")) is None:
            return None
        values = _of_views(file, name, keys)
        if "angle_unit" in settings:  # applied later, to any source's list
            return values
        try:
            return angles_in_degrees(values, unit(name) or "deg", name)
        except InputError as error:
            raise InputError(f"{error} (--angle-unit)") from None

    def pixel_size() -> Any:
        y, x = (length("detector", f"{axis}_pixel_size") for axis in "yx")
        if y is None or x is None:
            return None
        return (float(np.mean(y)), float(np.mean(x)))[:: -1 if settings.get("axis") == "horizontal" else 1]

    def to_axis() -> Any:
        return length("source", "distance")

    def to_detector() -> Any:
        """The detector's `distance` is from the sample."""
        beyond, before = length("detector", "distance"), stated.get("source_to_axis_mm")
        before = settings.get("source_to_axis_mm") if before is None else before
        return None if beyond is None or before is None else before + beyond

    readers = {"angles_deg": angles, "pixel_size_mm": pixel_size, "source_to_axis_mm": to_axis}
    stated = header_values(readers, settings)
    return stated | header_values({"source_to_detector_mm": to_detector}, settings)


def read_nxtomo(path: Path, settings: Mapping[str, Any]) -> Source:
    with hdf5.opened(path) as file:
        entry, frames, keys = _opened(file, path, settings.get("array"))
        if (views := _part(frames, keys, _VIEW)) is None:
            raise InputError("its image_key marks no projections; give such a file as --flat or --dark")
        for name in filter(None, (_field(file, entry, "sample", f"{axis}_translation") for axis in "xyz")):
            moves = file.get(name)
            if getattr(moves, "shape", None) == keys.shape and len(np.unique(moves[()][keys == _VIEW])) > 1:
                message = f"{name} in {path} changes between views, but the sample is taken to stay in place"
                warnings.warn(message, DataWarning, stacklevel=2)
        stated = _stated(file, entry, keys, settings)
        start = file[entry].get("start_time")
        text = hdf5.text(start[()]) if getattr(start, "size", 0) == 1 else ""
    date = stated_date(text, f"start_time in {path}", settings)
    return Source(views, stated, _part(frames, keys, _FLAT), _part(frames, keys, _DARK), date=date)
