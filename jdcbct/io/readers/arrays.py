"""Which arrays of a NumPy or MATLAB file are the views, flats, darks and angles, and how their axes lie.

An array's role is "views", "flat", "dark" or "angles".
"""

import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Real

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.listing import suffix_of
from jdcbct.io.readers.matlab import matlab_arrays
from jdcbct.io.readers.numpy_files import numpy_arrays
from jdcbct.io.readers.settings import NO_SETTINGS, Settings
from jdcbct.io.readers.stack import Stack
from jdcbct.io.readers.stated import Stated
from jdcbct.io.readers.stored_array import StoredArray
from jdcbct.io.text.decoding import existing_file

_MOST_VALUES = 2_000_000  # in an array that is read whole
_MOST_AXES = 32
_MOST_LISTED = 12  # arrays that a refusal names
_LARGEST_ANGLE = 1e9
_WIDEST_RADIANS = 4.1 * np.pi  # two turns; angles that span more must be degrees
_ROLE_NAMES = {
    "flat": r"(data)?(flat|white|bright|air|blank|openbeam|i0)(field|frame|image|scan)?s?",
    "dark": r"(data)?dark(field|frame|image|scan)?s?",
    "angles": r"(proj(ection)?|rotation|gantry)?(angle|theta)s?(deg(rees)?|rad(ians)?)?",
}
_ROLE_FLAGS = {"views": "--array", "flat": "--flat-array", "dark": "--dark-array"}


def _arrays_in(path: Path) -> list[StoredArray]:
    path = existing_file(path)
    arrays = matlab_arrays(path) if suffix_of(path) == ".mat" else numpy_arrays(path)
    if not arrays:
        raise InputError(
            f"{path} holds no array of real numbers; cells, pickled objects, text and complex numbers are "
            "not read, so save the values as a plain numeric array"
        )
    return arrays


def _listing(arrays: Sequence[StoredArray]) -> str:
    """The largest come first, since a structure may hold dozens of scalars."""
    by_size = sorted(arrays, key=lambda array: -math.prod(array.shape))
    names = [str(array) for array in by_size[:_MOST_LISTED]]
    if len(arrays) > _MOST_LISTED:
        names.append("…")
    return ", ".join(names)


def _field_name(array: StoredArray) -> str:
    """The array's name in lower case, without the structure around it."""
    return array.name.lower().rpartition(".")[2]


def _named(arrays: Sequence[StoredArray], names: Collection[str]) -> list[StoredArray]:
    """Those with exactly one of these names, or else those that match in another case or as a field."""
    exact = [array for array in arrays if array.name in names]
    if exact:
        return exact
    lower_case = {name.lower() for name in names}
    return [array for array in arrays if array.name.lower() in lower_case or _field_name(array) in lower_case]


def _role_by_name(array: StoredArray) -> str:
    letters = re.sub(r"[\W_]", "", _field_name(array))
    for role, pattern in _ROLE_NAMES.items():
        if re.fullmatch(pattern, letters):
            return role
    return "views"


def _given_names(settings: Settings) -> dict[str, str]:
    """The arrays that the user named, by role."""
    names = {"views": settings.array, "flat": settings.flat_array, "dark": settings.dark_array}
    return {role: name for role, name in names.items() if name is not None}


def _long_axes(array: StoredArray) -> int:
    return sum(size > 1 for size in array.shape)


def _read_whole(array: StoredArray) -> np.ndarray:
    if math.prod(array.shape) > _MOST_VALUES or len(array.shape) > _MOST_AXES:
        raise InputError(
            f"{array} in {array.path} is over the limit of {_MOST_VALUES} values; check that it is the "
            "right file"
        )
    return array.whole()


def read_array(path: Path, names: Collection[str]) -> Real[np.ndarray, "..."]:
    """Read one small array, in its NumPy or MATLAB shape.

    Args:
        path: The file.
        names: The names that the array may have, if the file holds several.
    """
    arrays = _arrays_in(path)
    matches = arrays if len(arrays) == 1 else _named(arrays, names)
    if len(matches) != 1:
        raise InputError(
            f"{path} holds {_listing(arrays)}; save the one that is meant alone, or let it alone have one of "
            f"the names {', '.join(names)}"
        )
    return _read_whole(matches[0])


def _candidates(arrays: Sequence[StoredArray], role: str, settings: Settings) -> list[StoredArray]:
    """The array that the user names for a role, or else the images whose names suit it."""
    given_names = _given_names(settings)
    if role in given_names:
        return _named(arrays, [given_names[role]])
    taken = _named(arrays, list(given_names.values()))
    images = [array for array in arrays if _long_axes(array) > 1 and array not in taken]
    suited = [array for array in images if _role_by_name(array) == role]
    stacks = [array for array in suited if len(array.shape) > 2]
    if role == "views" and stacks:
        return stacks
    return suited


def _only_candidate(
    arrays: Sequence[StoredArray], candidates: Sequence[StoredArray], role: str
) -> StoredArray:
    path = arrays[0].path
    if len(candidates) != 1:
        wanted = "projections" if role == "views" else f"{role} field"
        raise InputError(f"{path} holds {_listing(arrays)}; name the {wanted} with {_ROLE_FLAGS[role]}")
    [array] = candidates
    if len(array.shape) not in (2, 3):
        raise InputError(f"{array} in {path} is not an image or a stack; save it with two or three axes")
    return array


def _main_array(arrays: Sequence[StoredArray], role: str, settings: Settings) -> StoredArray:
    """The array for whose sake the user named a file. A file of flats may call them as it would the views."""
    if suffix_of(arrays[0].path) == ".npy":
        return _only_candidate(arrays, arrays, role)
    candidates = _candidates(arrays, role, settings)
    if candidates or role in _given_names(settings):
        return _only_candidate(arrays, candidates, role)
    candidates = _candidates(arrays, "views", settings)
    if not candidates:
        candidates = _candidates(arrays, "views", NO_SETTINGS)
    if not candidates and len(arrays) == 1:
        candidates = list(arrays)
    return _only_candidate(arrays, candidates, role)


def _axis_order(array: StoredArray, settings: Settings, angle_count: int = 0) -> tuple[str, ...]:
    """The user's order, or the format's usual one unless the number of angles fits only another axis."""
    if settings.array_order is not None:
        return settings.array_order
    view_axis = 2 if suffix_of(array.path) == ".mat" else 0
    if array.shape.count(angle_count) == 1:
        view_axis = array.shape.index(angle_count)
    order = ["row", "column"]
    order.insert(view_axis, "view")
    if len(array.shape) == 3 and array.shape[view_axis] > 1:
        warn(
            "assumed",
            f"{array} is taken as {array.shape[view_axis]} images, with the axes {', '.join(order)}; "
            f"--array-order {','.join(order)} confirms it",
        )
    return tuple(order)


def open_array(path: Path, settings: Settings, role: str = "views") -> Stack:
    """Open the images of a file that is one of a series, or that holds flat or dark fields.

    Args:
        path: The file.
        settings: What the user gave.
        role: "views", "flat" or "dark".
    """
    array = _main_array(_arrays_in(path), role, settings)
    return array.images(_axis_order(array, settings))


def _angles(array: StoredArray, views: int, settings: Settings) -> Float[np.ndarray, " views"]:
    """The angles in degrees, unless the user gave their unit: that is applied later, to any reader's list."""
    with np.errstate(invalid="ignore"):
        angles = _read_whole(array).astype(float).ravel()
    if len(angles) != views or not (np.abs(angles) < _LARGEST_ANGLE).all():
        raise InputError(
            f"{array} in {array.path} must hold a finite angle for each of {views} views; check "
            "--array-order, or give --angles FILE or --angle-step"
        )
    if settings.angle_unit is not None:
        warn("assumed", f"{array} in {array.path} is taken as the angles")
        return angles
    named_unit = re.search(r"(deg|rad)[a-z]*$", array.name.lower())
    are_radians = named_unit[1] == "rad" if named_unit else np.ptp(angles) <= _WIDEST_RADIANS
    unit = "radians" if are_radians else "degrees"
    warn("assumed", f"{array} in {array.path} is taken as the angles, in {unit}")
    return np.rad2deg(angles) if are_radians else angles


def _field_beside(
    arrays: Sequence[StoredArray], views: StoredArray, role: str, order: tuple[str, ...], settings: Settings
) -> Stack | None:
    """The flat or dark fields in the views' own file, if it has any."""
    others = [array for array in arrays if array is not views]
    candidates = _candidates(others, role, settings)
    is_named = role in _given_names(settings)
    if not candidates and not is_named:
        return None
    array = _only_candidate(arrays, candidates, role)
    images = array.images(order)
    if not is_named:
        warn("assumed", f"{array} in {array.path} is taken as the {role} field")
    return images


def read_arrays(path: Path, settings: Settings, has_geometry_file: bool = False) -> InputScan:
    """Open a stack of projections, with any flat fields, dark fields and angles in the same file.

    Args:
        path: The `.npy`, `.npz` or `.mat` file.
        settings: What the user gave.
        has_geometry_file: Whether another file gives the angles.
    """
    arrays = _arrays_in(path)
    views = _main_array(arrays, "views", settings)
    if len(views.shape) == 2:
        raise InputError(
            f"{views} in {path} is one image; name the folder that has one for each view, or save a "
            "sinogram with three axes, one of them a single row"
        )
    lists = [array for array in arrays if array is not views and _long_axes(array) == 1]
    angle_lists = [array for array in lists if _role_by_name(array) == "angles"]
    angle_count = max(angle_lists[0].shape) if angle_lists else 0
    order = _axis_order(views, settings, angle_count)
    images = views.images(order)
    angles_deg = None
    if angle_lists and not has_geometry_file and not settings.gives_angles:
        angles_deg = _angles(angle_lists[0], images.count, settings)
    return InputScan(
        images=images,
        stated=Stated(angles_deg=angles_deg),
        flat=None if settings.gives_open_beam else _field_beside(arrays, views, "flat", order, settings),
        dark=None if settings.dark is not None else _field_beside(arrays, views, "dark", order, settings),
    )
