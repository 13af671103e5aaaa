"""Which arrays of a NumPy or MATLAB file are the views, flats, darks and angles, and how their axes lie."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.io.readers.matlab import matlab_arrays
from jdcbct.io.readers.numpy_files import numpy_arrays
from jdcbct.io.readers.settings import ANGLE_KEYS, flag
from jdcbct.io.readers.source import Source, Stack
from jdcbct.io.readers.stored_array import StoredArray
from jdcbct.io.text.decoding import existing_file

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
MAX_SMALL_VALUES = 2_000_000
_NAMES = {
    "flat": r"(data)?(flat|white|bright|air|blank|openbeam|i0)(field|frame|image|scan)?s?",
    "dark": r"(data)?dark(field|frame|image|scan)?s?",
    "angles": r"(proj(ection)?|rotation|gantry)?(angle|theta)s?(deg(rees)?|rad(ians)?)?",
}
_KEYS = {"views": "array", "flat": "flat_array", "dark": "dark_array"}


def _arrays(path: Path) -> list[StoredArray]:
    if not (
        arrays := (matlab_arrays if path.suffix.lower() == ".mat" else numpy_arrays)(existing_file(path))
    ):
        raise InputError(
            f"{path} holds no array of real numbers; cells, pickled objects, text and complex numbers are "
            "not read, so save the values as a plain numeric array"
        )
    return arrays


def _listing(arrays: Sequence[StoredArray]) -> str:
    """The largest first, since a structure may hold dozens of scalars."""
    largest = sorted(arrays, key=lambda array: -math.prod(array.shape))
    return ", ".join(map(str, largest[:12])) + ", …" * (len(arrays) > 12)


def _named(arrays: Sequence[StoredArray], names: Collection[str]) -> list[StoredArray]:
    """By the exact name, or else without regard to case or to the structure around it."""
    plain = {name.lower() for name in names}
    return [a for a in arrays if a.name in names] or [
        a for a in arrays if {a.name.lower(), a.name.lower().rpartition(".")[2]} & plain
    ]


def _role(array: StoredArray) -> str:
    name = re.sub(r"[\W_]", "", array.name.lower().rpartition(".")[2])
    return next((role for role, words in _NAMES.items() if re.fullmatch(words, name)), "views")


def _long_axes(array: StoredArray) -> int:
    return sum(size > 1 for size in array.shape)


def _small(array: StoredArray) -> np.ndarray:
    if math.prod(array.shape) > MAX_SMALL_VALUES or len(array.shape) > 32:
        raise InputError(
            f"{array} in {array.path} is over the limit of {MAX_SMALL_VALUES} values; check that it is the "
            "right file"
        )
    return array.whole()


def read_array(path: Path, names: Collection[str]) -> Real[np.ndarray, "..."]:
    """A file's only numeric array, or the one that has one of `names`, in its NumPy or MATLAB shape."""
    arrays = _arrays(path)
    if len(found := arrays if len(arrays) == 1 else _named(arrays, names)) != 1:
        raise InputError(
            f"{path} holds {_listing(arrays)}; save the one that is meant alone, or let it alone have one of "
            f"the names {', '.join(names)}"
        )
    return _small(found[0])


def _candidates(arrays: Sequence[StoredArray], role: str, settings: Mapping[str, Any]) -> list[StoredArray]:
    """The array that the user names for a role, or else the images whose names suit it."""
    if (name := settings.get(_KEYS[role])) is not None:
        return _named(arrays, [name])
    others = _named(arrays, [settings[key] for key in _KEYS.values() if key in settings])
    found = [a for a in arrays if _role(a) == role and _long_axes(a) > 1 and a not in others]
    return [a for a in found if len(a.shape) > 2] or found if role == "views" else found


def _chosen(arrays: Sequence[StoredArray], found: Sequence[StoredArray], role: str) -> StoredArray:
    path = arrays[0].path
    if len(found) != 1:
        what = "projections" if role == "views" else f"{role} field"
        raise InputError(f"{path} holds {_listing(arrays)}; name the {what} with {flag(_KEYS[role])}")
    if len(found[0].shape) not in (2, 3):
        raise InputError(f"{found[0]} in {path} is not an image or a stack; save it with two or three axes")
    return found[0]


def _own(arrays: Sequence[StoredArray], role: str, settings: Mapping[str, Any]) -> StoredArray:
    """The array that a file was named for. A file of flats may call them what the views are called."""
    if arrays[0].path.suffix.lower() == ".npy":
        return _chosen(arrays, arrays, role)
    found = _candidates(arrays, role, settings)
    if not found and _KEYS[role] not in settings:
        found = _candidates(arrays, "views", settings) or _candidates(arrays, "views", {})
    return _chosen(arrays, found or ([] if _KEYS[role] in settings or arrays[1:] else arrays), role)


def _order(array: StoredArray, settings: Mapping[str, Any], angles: int = 0) -> tuple[str, ...]:
    """The user's; or the format's usual one, unless the number of angles fits only another axis."""
    if "array_order" in settings:
        return settings["array_order"]
    along = 2 if array.path.suffix.lower() == ".mat" else 0
    if array.shape.count(angles) == 1:
        along = array.shape.index(angles)
    order = (*("row", "column")[:along], "view", *("row", "column")[along:])
    if len(array.shape) == 3 and array.shape[along] > 1:
        warn_of_data(
            f"{array} is taken as {array.shape[along]} images, with the axes {', '.join(order)}; "
            f"--array-order {','.join(order)} confirms it"
        )
    return order


def open_array(path: Path, settings: Mapping[str, Any], role: str = "views") -> Stack:
    array = _own(_arrays(path), role, settings)
    return array.images(_order(array, settings))


def _angles(array: StoredArray, views: int, settings: Mapping[str, Any]) -> Float[np.ndarray, " views"]:
    """In degrees, unless `angle_unit` is given: that is applied later, to any source's list."""
    with np.errstate(invalid="ignore"):
        values = _small(array).astype(float).ravel()
    if len(values) != views or not (np.abs(values) < 1e9).all():
        raise InputError(
            f"{array} in {array.path} must hold a finite angle for each of {views} views; check "
            "--array-order, or give --angles FILE or --angle-step"
        )
    if "angle_unit" in settings:
        warn_of_data(f"{array} in {array.path} is taken as the angles")
        return values
    written = re.search(r"(deg|rad)[a-z]*$", array.name.lower())
    radians = written[1] == "rad" if written else np.ptp(values) <= 4.1 * np.pi
    warn_of_data(f"{array} in {array.path} is taken as the angles, in {'radians' if radians else 'degrees'}")
    return np.rad2deg(values) if radians else values


def read_arrays(path: Path, settings: Mapping[str, Any], placed: bool = False) -> Source:
    """A stack, with the flats, darks and angles beside it. With `placed`, another file has the angles."""
    arrays = _arrays(path)
    if len((views := _own(arrays, "views", settings)).shape) == 2:
        raise InputError(
            f"{views} in {path} is one image; name the folder that has one for each view, or save a "
            "sinogram with three axes, one of them a single row"
        )
    others = [array for array in arrays if array is not views]
    lists = [array for array in others if _role(array) == "angles" and _long_axes(array) == 1]
    order = _order(views, settings, max(lists[0].shape) if lists else 0)
    images, stated, frames = views.images(order), {}, {}
    if lists and not placed and not any(key in settings for key in ANGLE_KEYS):
        stated["angles_deg"] = _angles(lists[0], images.count, settings)
    for role, given in (("flat", {"flat", "open_beam"}), ("dark", {"dark"})):
        found = _candidates(others, role, settings)
        if not given & settings.keys() and (found or _KEYS[role] in settings):
            frames[role] = _chosen(arrays, found, role).images(order)
            if _KEYS[role] not in settings:
                warn_of_data(f"{found[0]} in {path} is taken as the {role} field")
    return Source(images, stated, frames.get("flat"), frames.get("dark"))
