"""Nikon (X-Tek) `.xtekct` headers. Signs follow those of the Core Imaging Library's reader."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.readers.folder import listed, numbered_images, starts_a_name
from jdcbct.io.readers.settings import ANGLE_KEYS, header_values
from jdcbct.io.readers.source import Source, VendorHeader
from jdcbct.io.text.column import ANGLE_NAMES, read_column
from jdcbct.io.text.decoding import read_text
from jdcbct.io.text.keyvalue import Header, parse_header

_MM = {"mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "µm": 1e-3}
_FILTERS = {"tin": "Sn", "silver": "Ag", "lead": "Pb", "iron": "Fe"}
_ANGLE_FILES = ("_ctdata.txt", ".ang")


def _filters_mm(header: Header) -> dict[str, float] | None:
    if "Filter_ThicknessMM" not in header:
        return None
    thickness, name = header.number("Filter_ThicknessMM"), header.text("Filter_Material", "").lower()
    if thickness == 0 or name == "none":
        return {}
    return {_FILTERS.get(name, name): thickness} if name else None


def _placed(header: Header, rows: int, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The source, the panel and the axis's lean."""
    if (mm := _MM.get(header.text("Units", "mm").lower())) is None:
        raise InputError(f"{header.path} has Units={header.text('Units')}; only mm, cm, m and um are read")
    sizes: dict[str, Any] = {
        "source_to_axis_mm": lambda: mm * header.positive("SrcToObject"),
        "source_to_detector_mm": lambda: mm * header.positive("SrcToDetector"),
        "pixel_size_mm": lambda: tuple(mm * header.positive(f"DetectorPixelSize{axis}") for axis in "YX"),
    }
    stated = header_values(sizes, settings)

    def length(key: str) -> float:
        return mm * header.number(key, 0.0)

    def roll_deg() -> float:
        if "ObjectRoll" in header:
            return header.number("ObjectRoll")
        lean = length("CentreOfRotationBottom") - length("CentreOfRotationTop")
        return float(np.rad2deg(np.arctan2(lean, rows * stated["pixel_size_mm"][0])))

    def from_axis(row: float, column: float) -> tuple[float, float]:
        """The header measures from the central ray, and we from the axis, which may lean."""
        if "ObjectOffsetX" in header:
            column += length("ObjectOffsetX")
        else:  # older headers give the axis's shadow on the panel
            shadow = (length("CentreOfRotationTop") + length("CentreOfRotationBottom")) / 2
            column += shadow * stated["source_to_axis_mm"] / stated["source_to_detector_mm"]
        roll = np.deg2rad(settings.get("tilt_deg", stated["tilt_deg"]))
        return row * np.cos(roll) + column * np.sin(roll), column * np.cos(roll) - row * np.sin(roll)

    stated |= header_values({"tilt_deg": roll_deg}, settings)
    if "detector_offset_mm" in settings:  # it says all there is about the axis's place
        return stated
    offsets: dict[str, Any] = {
        "detector_offset_mm": lambda: from_axis(length("DetectorOffsetY"), -length("DetectorOffsetX")),
        "source_offset_mm": lambda: from_axis(0.0, 0.0),
    }
    return stated | header_values(offsets, settings)


def _angle_files(header: Header, folder: Path) -> list[Path]:
    """The lists beside the header or the images, unless they belong to another header there."""
    files = [file for place in dict.fromkeys((header.path.parent, folder)) for file in listed(place)]
    alone = sum(file.suffix.lower() == ".xtekct" for file in files) <= 1
    stems = ("", header.path.stem.lower(), header.text("Name", "").lower())
    lists = [(file, end) for end in _ANGLE_FILES for file in files if file.name.lower().endswith(end)]
    own = [file for file, end in lists if file.name.lower().removesuffix(end) in stems]
    return own or [file for file, _ in lists if alone]


def _half_turn(angles_deg: Any) -> Any:
    return (angles_deg + 180) % 360 - 180


def _listed_deg(file: Path, header: Header, views: int) -> tuple[Float[np.ndarray, " views"], bool]:
    """The stage's angles from a list, in the header's sense, and whether the list ran against that sense."""
    values = read_column(file, ANGLE_NAMES, views)[0]
    if len(values) not in (views, views + 1):
        raise InputError(f"{file} has {len(values)} angles but {header.path} declares {views} images")
    if views > 1 and not np.ptp(values):
        raise InputError(f"all the angles in {file} are the same")
    values, initial = values[:views], header.number("InitialAngle", 0.0)
    step = 0.0
    with contextlib.suppress(InputError):
        step = header.number("AngularStep")
    if views > 1 and abs(np.median(_half_turn(np.diff(values))) + step) < 0.2 * abs(step):
        return initial + values[0] - np.unwrap(values, period=360), True
    # A list counts from the initial angle, unless it starts there.
    return values + (0.0 if abs(_half_turn(values[0] - initial)) < 0.01 else initial), False


def _angles(header: Header, views: int, folder: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A list of angles is what the stage did, so it goes before the header's even steps."""

    def even() -> Float[np.ndarray, " views"]:
        return header.number("InitialAngle", 0.0) - 180 + header.number("AngularStep") * np.arange(views)

    named = settings.get("angles")
    if isinstance(named, Path) and named.name.lower().endswith(_ANGLE_FILES):
        return {"angles_deg": _listed_deg(named, header, views)[0] - 180, "angle_file": named}
    if any(key in settings for key in ANGLE_KEYS):
        return {}
    lists = {}
    for file in _angle_files(header, folder):
        try:
            lists[file] = _listed_deg(file, header, views)
        except InputError as error:
            warnings.warn(f"{error}, so that list is not used", DataWarning, stacklevel=2)
    if not lists:
        return header_values({"angles_deg": even}, settings)
    file, (stage, backwards) = next(iter(lists.items()))
    others = {other.name: angles - 180 for other, (angles, _) in lists.items()}
    with contextlib.suppress(InputError):
        others["the header"] = even()
    apart = {name: np.abs(_half_turn(stage - 180 - angles)).max() for name, angles in others.items()}
    if backwards:
        message = (
            f"{file} counts against the header's AngularStep, whose sense is kept; check with --find-axis"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    if apart[worst := max(apart, key=apart.__getitem__)] > 0.5:
        warnings.warn(
            f"the angles are those of {file}, up to {apart[worst]:.3g}° from those of {worst}; move that "
            "list away if it is wrong",
            DataWarning,
            stacklevel=2,
        )
    return {"angles_deg": stage - 180, "angle_file": file}


def read_nikon_header(
    path: Path, settings: Mapping[str, Any] = {}, folder: Path | None = None
) -> VendorHeader:
    header = parse_header(read_text(path), path, ("XTekCT", "CTPro", "Xrays"))
    views, rows, columns = map(header.count, ("Projections", "DetectorPixelsY", "DetectorPixelsX"))
    check_scan_size(views, rows, columns)
    if abs(lean := header.number("ObjectTilt", 0.0)) > 1:
        raise InputError(
            f"{path} has ObjectTilt={lean:g}; an axis that leans towards the source is not supported"
        )
    if lean:
        warnings.warn(f"ObjectTilt in {path}, {lean:g}°, is not used", DataWarning, stacklevel=2)

    def beside(name: str) -> Path:  # the folder may be named as on the scanner's own computer
        inner = path.parent / PureWindowsPath(name).name
        return inner if os.path.isdir(inner) else path.parent

    if folder is None and "InputFolderName" in header:
        folder = beside(header.file_name("InputFolderName", lambda name: beside(name) != path.parent))
    folder = folder or path.parent
    exposure: dict[str, Any] = {
        "open_beam": partial(header.positive, "WhiteLevel"),
        "kvp": partial(header.optional, "XraykV"),
        "filters_mm": partial(_filters_mm, header),
    }
    stated = {
        "axis": "vertical",
        "flip_columns": True,
        "values": "intensities",
        **_placed(header, rows, settings),
        **_angles(header, views, folder, settings),
        **header_values(exposure, settings),
    }
    name = header.file_name("InputName" if "InputName" in header else "Name", partial(starts_a_name, folder))
    return VendorHeader(stated, views, (rows, columns), folder, name + header.text("InputSeparator", ""))


def read_nikon(path: Path, settings: Mapping[str, Any], folder: Path | None = None) -> Source:
    header = read_nikon_header(path, settings, folder)
    counts = (header.views, header.views + 1)  # some scans end by repeating the first view
    images = numbered_images(header.folder, header.prefix, counts, header.shape, path)
    files = (path, header.stated.get("angle_file", path))
    return Source(dataclasses.replace(images, count=header.views), header.stated, header_files=files)
