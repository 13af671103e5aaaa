"""The HND export of a Varian Clinac's or Trilogy's On-Board Imager."""

import dataclasses
import functools
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.readers.linacs.differences import coded_bytes, decoded
from jdcbct.io.readers.linacs.frames import (
    Frame,
    above,
    check_frame_size,
    column,
    damaged,
    exposed,
    in_order,
    one_image,
    own_flat,
    stack_of,
    with_air,
)
from jdcbct.io.readers.linacs.presets import with_presets
from jdcbct.io.readers.settings import header_values
from jdcbct.io.readers.source import Source
from jdcbct.io.text.dates import stated_date
from jdcbct.io.text.xml_file import number_in, read_xml, text_in

_HEADER_BYTES, _DATE_BYTES = 1024, slice(44, 52)
# Where the header holds each float64. Its patient ID is never read.
_FIELDS = {
    "PitchX": 352, "PitchY": 360, "KVKiloVolts": 400, "KVMilliAmperes": 408, "KVMilliSeconds": 416,
    "CTProjectionAngle": 432, "KVNormChamber": 440,
}  # fmt: skip


def open_hnd(path: Path) -> Frame:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES or not header.startswith(b"VARIAN_VA_INTERNAL_HND"):
            raise damaged(path, "it does not start with an HND header")
        columns, rows = struct.unpack_from("<2I", header, 120)
        check_frame_size(path, rows, columns)
        table = file.read(((rows - 1) * columns + 2) // 4)  # a code for each difference
    start, shape = _HEADER_BYTES + len(table), (rows, columns)
    if path.stat().st_size < start + coded_bytes(table, shape, path)[0]:
        raise damaged(path, "it ends within its pixels")
    values = {name: struct.unpack_from("<d", header, at)[0] for name, at in _FIELDS.items()}
    return Frame(
        path,
        one_image(path, shape, "i4", functools.partial(decoded, path, _HEADER_BYTES, start, shape)),
        values,
    )


def _creation_date(path: Path) -> str:
    with path.open("rb") as file:
        return file.read(_HEADER_BYTES)[_DATE_BYTES].decode("latin-1").strip("\0 ")


def read_obi(files: Sequence[Path], settings: Mapping[str, Any]) -> Source:
    folder = files[0].parent
    if (header := above(folder, "ProjectionInfo.xml", 1)) is None:
        raise InputError(f"ProjectionInfo.xml is missing beside {folder}; copy the whole export")
    info = functools.partial(number_in, document := read_xml(header), header)
    frames, notes = exposed([open_hnd(file) for file in in_order(files, settings)], folder)

    def offset_mm() -> tuple[float, float]:
        half_fan = text_in(document, "FanType").lower().replace(" ", "") == "halffan"
        across = info("CalibratedDetectorOffsetX") + (info("DetectorPosLat") if half_fan else 0.0)
        return 0.0 - info("CalibratedDetectorOffsetY"), across

    pitch = tuple(float(column(frames[:1], name)[0]) for name in ("PitchY", "PitchX"))
    readers: dict[str, Any] = {
        "angles_deg": lambda: np.unwrap(column(frames, "CTProjectionAngle"), period=360),
        "source_to_axis_mm": lambda: info("CalibratedSAD"),
        "source_to_detector_mm": lambda: info("CalibratedSID"),
        "detector_offset_mm": offset_mm,
        "pixel_size_mm": lambda: pitch if min(pitch) > 0 else None,
        "kvp": lambda: float(column(frames[:1], "KVKiloVolts")[0]) or None,
    }
    stated = header_values(readers, settings) | {"axis": "vertical", "values": "intensities"}
    if "flat" not in settings and "open_beam" not in settings:
        raise InputError(
            f"the export in {header.parent} holds no air scan; give one with the scan's bowtie and voltage "
            "as --flat, in HND, TIFF or NumPy files. Without a bowtie, --open-beam will do"
        )
    source = Source(stack_of(frames), stated, header_files=(header, *files), notes=tuple(notes))
    air = [open_hnd(file) for file in own_flat(settings, ".hnd")]
    angles = column(air, "CTProjectionAngle", None)
    if len(air) > 36:  # a whole scan of air: one every 10° follows the bowtie's sag
        air, angles = air[:: len(air) // 36], angles[:: len(air) // 36]
    source = with_presets(with_air(source, frames, air, angles), "obi", settings)
    date = stated_date(_creation_date(frames[0].path), f"the date in {frames[0].path}", settings)
    return dataclasses.replace(source, linac="Varian HND", date=date)
