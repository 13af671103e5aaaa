"""The values that `convert` can be told. Each is a TOML key and, less its unit, a flag."""

import difflib
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jdcbct._util.errors import InputError
from jdcbct.data.scan import iso_date
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.decoding import number, read_text


class Setting(NamedTuple):
    """`kind` is the allowed words, or one of number, positive, count, pair, shape, four, switch, text, file,
    angles, layers, order and date.
    """

    group: str
    kind: str | tuple[str, ...]
    help: str


_RAW_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
SETTINGS = {
    "source_to_axis_mm": Setting("geometry", "positive", "distance from the source to the rotation axis"),
    "source_to_detector_mm": Setting("geometry", "positive", "distance from the source to the panel"),
    "pixel_size_mm": Setting(
        "geometry", "pair", "pitch on the panel: one value, or along and across the axis"
    ),
    "detector_offset_mm": Setting("geometry", "pair", "the panel's centre, along and across the axis"),
    "tilt_deg": Setting("geometry", "number", "lean of the axis towards higher columns as z rises"),
    "field_mm": Setting("geometry", "four", "collimated field on the panel: rows from, to, columns from, to"),
    "angles": Setting("geometry", "angles", "a text file with one angle for each view, or 'names'"),
    "angle_unit": Setting("geometry", ("deg", "rad"), "unit of listed angles (default: deg)"),
    "angle_step_deg": Setting("geometry", "number", "angle between views"),
    "angle_range_deg": Setting(
        "geometry", "number", "the step times the number of views: 360 for a full turn"
    ),
    "first_angle_deg": Setting("geometry", "number", "angle of the first view, with a step or a range"),
    "angle_offset_deg": Setting(
        "geometry", "number", "added to every angle: it turns the volume about the axis"
    ),
    "matrix_units": Setting("geometry", ("pixels", "mm"), "what the projection matrices of --geometry give"),
    "reverse": Setting("geometry", "switch", "negate the angles: the rotation runs the other way"),
    "find_axis": Setting(
        "geometry", "switch", "find the axis's offset, its tilt and the direction from the data"
    ),
    "axis": Setting(
        "images", ("vertical", "horizontal", "as-stored"), "how the rotation axis lies in the images"
    ),
    "flip_rows": Setting("images", "switch", "mirror the images along the axis"),
    "flip_columns": Setting("images", "switch", "mirror the images across the axis"),
    "values": Setting("images", ("intensities", "line-integrals"), "what the pixels hold"),
    "line_integral_scale": Setting("images", "positive", "the line integral that one grey level stands for"),
    "invert": Setting("images", "switch", "the pixels hold full scale less the value, as in a negative"),
    "flat": Setting("images", "file", "flat fields: a file, a folder or a quoted pattern"),
    "dark": Setting("images", "file", "dark fields, likewise"),
    "open_beam": Setting("images", "positive", "counts with no object, in place of a flat field"),
    "saturation": Setting("images", "positive", "counts at which the panel saturates"),
    "allow_gaps": Setting("images", "switch", "accept gaps in the images' numbering"),
    "keep_bad_pixels": Setting("images", "switch", "do not look for dead and hot pixels"),
    "date": Setting("images", "date", "when they were taken, as 2026-03-14 or 2026-03-14T09:30, or none"),
    "raw_shape": Setting("images", "shape", "rows and columns of an image in files with no header"),
    "raw_type": Setting("images", _RAW_TYPES, "the type of their pixels"),
    "byte_order": Setting("images", ("little", "big"), "their byte order (default: little)"),
    "skip_bytes": Setting("images", "count", "bytes before the pixels in each of those files"),
    "array": Setting("images", "text", "the projections' name in a .npz or .mat, or the NeXus entry's"),
    "flat_array": Setting("images", "text", "the flat fields' name, likewise"),
    "dark_array": Setting("images", "text", "the dark fields' name, likewise"),
    "array_order": Setting("images", "order", "the axes of a NumPy or MATLAB array, as row,view,column"),
    "spectrum": Setting("beam", "file", "a spectrum as text, or a beam file from `jdcbct calibrate`"),
    "spectrum_unit": Setting("beam", ("eV", "keV", "MeV"), "unit of that text's energies"),
    "spectrum_values": Setting("beam", ("per-bin", "per-kev"), "what it lists, if its bins are uneven"),
    "kvp": Setting("beam", "positive", "tube voltage"),
    "filters_mm": Setting("beam", "layers", "filtration, as Al=2.5 Cu=0.1, or none"),
    "anode": Setting("beam", "text", "anode material (default: W)"),
    "anode_angle_deg": Setting("beam", "positive", "anode angle (default: 12)"),
    "bowtie": Setting("beam", "file", "a text file with the bowtie's thickness in mm for each column"),
    "bowtie_material": Setting("beam", "text", "what the bowtie is made of"),
    "tube_output": Setting("beam", "file", "a text file with each view's exposure relative to the flat's"),
    "background_fraction": Setting("beam", "number", "share of the open signal that stays behind any object"),
    "preset": Setting(
        "panel", ("truebeam", "halcyon", "obi", "xvi", "none"), "the data sheet for a linac's export"
    ),
    "detector": Setting(
        "panel", "text", "integrating (default), counting, or a scintillator such as CsI=0.6"
    ),
    "glare_fraction": Setting("panel", "number", "share of the signal that the panel spreads as glare"),
    "glare_sigma_mm": Setting("panel", "positive", "Gaussian width of that glare"),
    "grid_ratio": Setting("panel", "positive", "anti-scatter grid: strip height over gap"),
    "grid_lines_per_cm": Setting("panel", "positive", "anti-scatter grid: strips in a centimetre"),
    "grid_strip_mm": Setting("panel", "positive", "anti-scatter grid: thickness of a strip (default: 0.036)"),
    "grid_strips_along": Setting("panel", ("z", "u"), "anti-scatter grid: z (default) is along the axis"),
}
ANGLE_KEYS = ("angles", "angle_step_deg", "angle_range_deg")
TUBE_KEYS = ("kvp", "filters_mm", "anode", "anode_angle_deg")
# The settings that make a header's value needless, where they are not only the one of its own name.
_REPLACED_BY = {
    "angles_deg": ANGLE_KEYS,
    "theta": ANGLE_KEYS,
    "source_offset_mm": ("detector_offset_mm",),
    "open_beam": ("open_beam", "flat"),
    "kvp": ("kvp", "spectrum"),
    "filters_mm": ("filters_mm", "spectrum"),
}


def flag(key: str) -> str:
    return "--" + re.sub(r"_(mm|deg)$", "", key).replace("_", "-")


def header_values(readers: Mapping[str, Callable[[], Any]], settings: Mapping[str, Any]) -> dict[str, Any]:
    """What each reader finds, unless it is None. A bad or missing value is no fault if a setting gives it."""
    values = {}
    for key, read in readers.items():
        try:
            values[key] = read()
        except InputError as error:
            others = _REPLACED_BY.get(key, (key,))
            if not any(other in settings for other in others):
                raise InputError(f"{error} (or give {' or '.join(map(flag, others))})") from None
            values[key] = settings.get(key)
    return {key: value for key, value in values.items() if value is not None}


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} must be a number, not {str(value)[:40]}")
    return number(str(value), name)


def _whole(value: Any, name: str, least: int) -> int:
    if (value := _number(value, name)) % 1 or not least <= value < 2**53:
        raise InputError(f"{name} must be a whole number from {least} up, not {value:g}")
    return int(value)


def _order(value: Any, name: str) -> tuple[str, ...]:
    axes = tuple(word.removesuffix("s") for word in re.findall("[a-z]+", str(value).lower()))
    if sorted(axes) != ["column", "row", "view"]:
        raise InputError(f"{name} must be view, row and column in some order, not {str(value)[:40]!r}")
    return axes


def layers_mm(value: Any, name: str) -> dict[str, float]:
    """Materials with thicknesses, from a table or from words such as Al=2.5."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
        pattern = r"\s*([^=:]+?)\s*[=:]\s*([-+\d.eE]+(?:,\d+)?)\s*(?:mm)?\s*(?:[,;+]|\s|$)"
        pairs = re.findall(pattern, text[:1000])
        if re.sub(pattern, "", text[:1000]).strip().lower() not in ("", "none"):
            raise InputError(f"{name} must be materials with thicknesses in mm, as Al=2.5, not {text[:40]!r}")
    layers: dict[str, float] = {}
    for substance, thickness in pairs:
        layers[substance] = layers.get(substance, 0.0) + _number(thickness, name)
    return layers


def _checked(key: str, value: Any, name: str, folder: Path) -> Any:
    kind = SETTINGS[key].kind
    if kind in ("number", "positive"):
        if (value := _number(value, name)) <= 0 and kind == "positive":
            raise InputError(f"{name} must be positive, not {value:g}")
        return value
    if kind in ("pair", "shape", "four") or (kind == "angles" and isinstance(value, list | tuple)):
        values = tuple(_number(v, name) for v in (value if isinstance(value, list | tuple) else [value]))
        values *= 2 if key == "pixel_size_mm" and len(values) == 1 else 1
        if len(values) != (count := {"pair": 2, "shape": 2, "four": 4}.get(str(kind), len(values))):
            raise InputError(f"{name} needs {count} numbers ({SETTINGS[key].help}), not {len(values)}")
        return tuple(_whole(v, name, 1) for v in values) if kind == "shape" else values
    if kind == "count":
        return _whole(value, name, 0)
    if kind == "order":
        return _order(value, name)
    if kind == "date":
        return "" if str(value).lower() == "none" else iso_date(str(value), name)
    if kind == "layers":
        return layers_mm(value, name)
    if kind == "switch":
        if str(value).lower() not in ("true", "false"):
            raise InputError(f"{name} must be true or false, not {str(value)[:40]!r}")
        return str(value).lower() == "true"
    if not isinstance(value, str | Path) or not (text := str(value).strip()) or "\0" in text:
        raise InputError(f"{name} must be a word or a file name in quotes, not {str(value)[:40]!r}")
    if isinstance(kind, tuple):
        words = {word.lower(): word for word in kind}
        if (word := words.get(text.lower().replace("_", "-").replace(" ", "-"))) is None:
            raise InputError(f"{name} must be one of {', '.join(kind)}, not {text[:40]!r}")
        return word
    if kind == "angles" and text.lower() == "names":
        return "names"
    return text if kind == "text" else folder / (Path.home() / text[2:] if text.startswith("~/") else text)


def checked_settings(values: Mapping[str, Any], file: Path | None = None) -> dict[str, Any]:
    """Settings in their proper types. Paths in a file are relative to that file."""
    settings: dict[str, Any] = {}
    spellings = {flag(key)[2:].replace("-", "_"): key for key in SETTINGS} | {key: key for key in SETTINGS}
    for written, value in values.items():
        key = spellings.get(plain := written.lower().replace("-", "_"))
        if key is None or key in settings:
            close = difflib.get_close_matches(plain, SETTINGS, 1)
            hint = f"did you mean {close[0]}?" if close else "docs/import-export.md lists the keys"
            problem = "is given twice" if key else f"is not a setting; {hint}"
            raise InputError(f"{f'{file}: ' if file else ''}{written[:60]} {problem}")
        name = f"{written} in {file}" if file else flag(key)
        settings[key] = _checked(key, value, name, file.parent if file else Path())
    return settings


def read_settings(path: PathLike) -> dict[str, Any]:
    """A TOML file of settings. The tables [geometry], [images], [beam] and [panel] only group keys."""
    try:
        document = tomllib.loads(read_text(path).translate(str.maketrans("“”‘’", "\"\"''")))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Words need quotes, decimals a point, and Windows paths "
            "single quotes"
        ) from None
    groups, values = {setting.group for setting in SETTINGS.values()}, {}
    for name, value in document.items():
        for key, entry in (
            value.items() if name.lower() in groups and isinstance(value, dict) else [(name, value)]
        ):
            if key in values:
                raise InputError(f"{path}: {key} is given twice")
            values[key] = entry
    return checked_settings(values, Path(path))
