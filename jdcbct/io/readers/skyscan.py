"""Bruker SkyScan acquisition logs."""

import re
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.io.readers.folder import numbered_images, starts_a_name
from jdcbct.io.readers.settings import ANGLE_KEYS, header_values
from jdcbct.io.readers.source import Source, VendorHeader
from jdcbct.io.text.dates import stated_date
from jdcbct.io.text.decoding import read_text
from jdcbct.io.text.keyvalue import Header, parse_header

_LAYER = r"(?P<metal>Al|Cu|Ti|Mo|Sn)", r"(?P<size>\d+(?:[.,]\d+)?) *(?P<unit>mm|[uµ]m)?"
_DATE_FORMS = ("%d %b %Y %Hh:%Mm:%Ss", "%d %b %Y %H:%M:%S", "%b %d, %Y %H:%M:%S")


def _filters_mm(text: str) -> dict[str, float] | None:
    """Layers written as "Al 1mm", "0.5 mm Al" or "Al 0.5 + Cu 0.038"; None if a thickness is not given."""
    if text.lower() in ("no filter", "no", "none"):
        return {}
    layers: dict[str, float] = {}
    for part in map(str.strip, text.split("+")):
        forms = (re.fullmatch(" *".join(order), part, re.IGNORECASE) for order in (_LAYER, _LAYER[::-1]))
        if (layer := next(filter(None, forms), None)) is None:
            return None
        metal, scale = layer["metal"].title(), 1.0 if (layer["unit"] or "mm").lower() == "mm" else 1e-3
        layers[metal] = layers.get(metal, 0.0) + float(layer["size"].replace(",", ".")) * scale
    return layers


def _angles_deg(log: Header, views: int) -> Float[np.ndarray, " views"]:
    # The stage turns the object, so the source circles it the other way.
    sense = {"CW": 1, "CC": -1, "CCW": -1}.get(log.text("Rotation Direction", "CC").upper())
    if sense is None:
        raise InputError(f"Rotation Direction in {log.path} must be CW or CC")
    return sense * log.positive("Rotation Step (deg)") * np.arange(views)


def read_skyscan_header(
    path: Path, settings: Mapping[str, Any] = {}, folder: Path | None = None
) -> VendorHeader:
    log = parse_header(read_text(path), path, ("Acquisition",))
    if (orbit := log.text("Scanning Trajectory", "ROUND")).upper() != "ROUND":
        raise InputError(f"{path} has the trajectory {orbit}; only a circular (ROUND) scan is supported")
    views, rows, columns = (log.count(f"Number Of {what}") for what in ("Files", "Rows", "Columns"))
    check_scan_size(views, rows, columns)
    if "Rotation Direction" not in log and not any(key in settings for key in ANGLE_KEYS):
        message = f"{path} has no Rotation Direction, so CC is taken; check with --find-axis"
        warnings.warn(message, DataWarning, stacklevel=2)
    distances = {
        "source_to_axis_mm": partial(log.positive, "Object to Source (mm)"),
        "source_to_detector_mm": partial(log.positive, "Camera to Source (mm)"),
    }
    stated = header_values(distances, settings)
    stated |= {"axis": "vertical", "values": "intensities"}
    scale = stated["source_to_detector_mm"] / stated["source_to_axis_mm"] / 1000  # the log's is at the axis
    corrected = log.text("Flat Field Correction", "").upper().startswith("ON")
    readers: dict[str, Any] = {
        "pixel_size_mm": lambda: (log.positive("Image Pixel Size (um)") * scale,) * 2,
        "angles_deg": partial(_angles_deg, log, views),
        "open_beam": lambda: log.optional("Reference Intensity") if corrected else None,
        "kvp": partial(log.optional, "Source Voltage (kV)"),
        "filters_mm": lambda: _filters_mm(log.text("Filter", "")),
    }
    stated |= header_values(readers, settings)
    pitch = settings.get("pixel_size_mm", stated["pixel_size_mm"])[0]

    def offset_mm() -> tuple[float, float]:  # lines are counted from the bottom of the image
        return (rows / 2 - log.number("Optical Axis (line)", rows / 2)) * pitch, 0.0

    stated |= header_values({"detector_offset_mm": offset_mm}, settings)
    if log.number("Number of connected scans", 1) > 1:
        message = f"{path} is one of several connected scans; only its own part of the object is converted"
        warnings.warn(message, DataWarning, stacklevel=2)
    folder = folder or path.parent
    prefix = log.file_name("Filename Prefix", partial(starts_a_name, folder))
    date = stated_date(log.text("Study Date and Time", ""), f"the date in {path}", settings, _DATE_FORMS)
    return VendorHeader(stated, views, (rows, columns), folder, prefix, date)


def read_skyscan(path: Path, settings: Mapping[str, Any], folder: Path | None = None) -> Source:
    header = read_skyscan_header(path, settings, folder)
    images = numbered_images(header.folder, header.prefix, (header.views,), header.shape, path)
    return Source(images, header.stated, header_files=(path,), date=header.date)
